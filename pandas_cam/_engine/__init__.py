"""How rows are stored and summed. It holds speed, and no statistics.

Start with ``rows.py``. ``sufficient.py`` is its shortcut.
"""
