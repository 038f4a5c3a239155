"""Rows in chunks, sufficient statistics and matrix tools. Start with `rows.py`."""
