"""Takes a statistic through the groups or grid cells of a call.

Start with ``cells.py``. ``joint.py`` then works out the covariance between the cells.
"""
