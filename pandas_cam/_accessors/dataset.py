"""``.cam`` on xarray objects: estimators for Datasets, and tables and plots for results."""

from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.gridded import GriddedSource
from pandas_cam._accessors.source import Source
from pandas_cam._results.plots import plot
from pandas_cam._results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@xr.register_dataarray_accessor("cam")
class ResultAccessor:
    """Tables and pictures of a result."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def summary(self) -> pd.DataFrame:
        """Lay a result out as a tidy table.

        Returns
        -------
        pandas.DataFrame
            One row for each estimate (or pattern), indexed by the result's dims.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.mean("bmi", aux="wgt").cam.summary().columns[:4].tolist()
        ['estimate', 'se', 'ci_low', 'ci_high']
        """
        return summarise(self._data)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a result: its pattern matrix, intervals, curve, contours or map.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.density("bmi", aux="wgt").cam.plot().get_xlabel()
        'bmi'
        """
        return plot(self._data, ax)


@xr.register_dataset_accessor("cam")
class DatasetAccessor(ResultAccessor, Estimators):
    """Estimates along dims of a Dataset, for each cell of the other dims."""

    def _source(self) -> Source:
        return GriddedSource(self._data)
