"""Formulas, read as statsmodels reads them. Start with ``formula.py``."""
