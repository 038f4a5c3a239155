"""The kernel sums behind the curves.

Start with ``smoother.py``, which adds up the kernel terms of ``terms.py``.
"""
