"""The outcome model: what a row's observed values say about its missing ones.

Start with ``conditional.py``, which rests on ``regressions.py``.
"""
