"""``.cam`` on xarray objects: estimators for Datasets, and tables and plots for results."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.gridded import GriddedSource
from pandas_cam._accessors.source import Source
from pandas_cam._results.compare import compare
from pandas_cam._results.joint import Flat
from pandas_cam._results.plots import plot
from pandas_cam._results.summary import summarise
from pandas_cam._results.transform import transform
from pandas_cam._results.wald import wald_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@xr.register_dataarray_accessor("cam")
class ResultAccessor:
    """Tables, pictures, comparisons and tests of a result."""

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

    def covariance(self) -> pd.DataFrame:
        """Give the joint covariance of the estimates.

        A result keeps it for up to 200 estimates, through ``.sel()`` and netCDF.

        Returns
        -------
        pandas.DataFrame
            Square, and labelled as the rows of :meth:`summary`. The diagonal is ``se ** 2``.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.ols("bmi ~ sex", aux="wgt").cam.covariance().columns.tolist()
        ['Intercept', 'sex[T.male]']
        """
        return Flat(self._data, "covariance").table()

    def compare(self, dim: Hashable = None, reference: Any = None) -> xr.Dataset:
        """Estimate the differences along a dim, each later label minus each earlier one.

        The p-values are not adjusted for the number of comparisons.

        Parameters
        ----------
        dim : str, optional
            A group key, ``"variable"``, ``"term"`` or any other dim; optional if there is one.
        reference : label, optional
            Subtract this one from each of the others, in place of taking all pairs.

        Returns
        -------
        xarray.Dataset
            A result with the dim ``comparison`` in place of ``dim``, and a ``pvalue``.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> by_sex = df.cam.groupby("sex").mean("bmi", aux="wgt")
        >>> by_sex.cam.compare("sex").comparison.values.tolist()
        ['male - female']
        """
        return compare(self._data, dim, reference)

    def test(self, terms: Any = None) -> xr.Dataset:
        """Test jointly that some estimates are zero, by Wald's test.

        Parameters
        ----------
        terms : str or list, optional
            A formula term such as ``"C(stage)"``, or labels along one dim. By default, all
            the comparisons of a result that has them, or else all the estimates.

        Returns
        -------
        xarray.Dataset
            ``statistic`` on the χ² scale, its ``df``, and the ``pvalue`` of the matching F
            test; one of each for every label of the other dims.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.ols("bmi ~ sex + hgt", aux="wgt").cam.test(["sex", "hgt"])["df"].item()
        2
        """
        return wald_test(self._data, terms)

    def transform(self, function: Callable[[xr.DataArray], Any]) -> xr.Dataset:
        """Estimate a smooth function of the estimates, by the delta method.

        A monotone function of each estimate by itself, such as ``np.exp``, maps the ends of
        the intervals too.

        Parameters
        ----------
        function : callable
            Takes the ``estimate`` DataArray. Returns a DataArray, a number, or a dict or
            Series of numbers, whose keys become the dim ``term``.

        Returns
        -------
        xarray.Dataset
            A result with the dims of what the function returns.

        Examples
        --------
        >>> import numpy as np
        >>> df = pandas_cam.datasets.cohort()
        >>> odds = df.cam.glm("I(bmi > 1) ~ sex", "binomial", aux="wgt").cam.transform(np.exp)
        >>> bool((odds.ci_low > 0).all())
        True
        """
        return transform(self._data, function)

    def plot(self, ax: "Axes | None" = None, *, reference: float | None = None) -> "Axes":
        """Draw a result: its pattern matrix, intervals, curve, contours or map.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, on a new figure.
        reference : float, optional
            For a result with the dim ``shift``, the value that a conclusion is about; by
            default 0. The shifts at which the interval reaches it are marked.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.density("bmi", aux="wgt").cam.plot().get_xlabel()
        'bmi'
        """
        return plot(self._data, ax, reference)


@xr.register_dataset_accessor("cam")
class DatasetAccessor(ResultAccessor, Estimators):
    """Estimates along dims of a Dataset, for each cell of the other dims."""

    def _source(self) -> Source:
        return GriddedSource(self._data)
