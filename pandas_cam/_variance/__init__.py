"""From influences and a design to standard errors. Start with `uncertainty.py`."""
