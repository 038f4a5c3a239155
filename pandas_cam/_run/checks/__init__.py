"""The warnings that a result calls for.

Start with ``warnings.py``. ``support.py`` and ``dependence.py`` look at the rows for more.
"""
