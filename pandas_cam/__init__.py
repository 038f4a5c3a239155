"""Estimates that learn from incomplete rows.

Importing this package registers ``.cam`` on pandas DataFrames and xarray objects. The method is
the correlation-assisted missing data (CAM) estimator of Cannings and Fan.

Examples
--------
>>> import pandas_cam
>>> df = pandas_cam.datasets.cohort()
>>> bool(df.cam.mean("bmi", aux=["wgt", "sex"]).efficiency > 1)
True
"""

from pandas_cam import datasets
from pandas_cam._accessors import dataset as _dataset  # noqa: F401
from pandas_cam._accessors import frame as _frame  # noqa: F401
from pandas_cam._errors import CamError, CamWarning, MissingnessWarning

__all__ = ["CamError", "CamWarning", "MissingnessWarning", "datasets"]
__version__ = "0.4.0"
