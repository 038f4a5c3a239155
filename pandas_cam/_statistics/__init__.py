"""Each statistic: its complete-case estimate, its influence and its controls.

Start with ``base.py`` for the contract, and then ``means.py``.
"""
