"""The plot that suits a result. Start with ``choose.py``."""
