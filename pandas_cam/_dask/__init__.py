"""Dask DataFrames, whose partitions must all be read with the same levels, groups and design.

Start with ``rows.py``.
"""
