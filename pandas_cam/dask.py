"""Import this module to register ``.cam`` on Dask DataFrames.

Examples
--------
>>> import dask.dataframe as dd
>>> import pandas_cam.dask
>>> ddf = dd.from_pandas(pandas_cam.datasets.cohort(), npartitions=4)
>>> bool(ddf.cam.mean("bmi", aux=["wgt", "sex"]).efficiency > 1)
True
"""

try:
    from dask.dataframe.extensions import register_dataframe_accessor as _register
except ImportError as error:
    raise ImportError(
        'pandas_cam.dask needs Dask. Install the extra "dask", or: pip install "dask[dataframe]"'
    ) from error

from pandas_cam._accessors.partitioned import DaskAccessor as _DaskAccessor

__all__: list[str] = []

_register("cam")(_DaskAccessor)
