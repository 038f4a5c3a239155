"""Linear and generalised linear models.

Start with ``statistic.py``. ``controls.py`` has the estimating function, and ``complete_fit.py``
the fit to the complete rows.
"""
