"""Numerical tools that know nothing of missing data.

Start with ``summaries.py``, whose sums let every step run on a part of the rows at a time.
"""
