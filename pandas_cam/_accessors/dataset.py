"""``.cam`` on xarray objects: estimators for Datasets, and tables and plots for results."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd
import xarray as xr

from pandas_cam._accessors.docs import documented
from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.gridded import GriddedSource
from pandas_cam._accessors.source import Source
from pandas_cam._options import Keywords
from pandas_cam._results.plots import plot
from pandas_cam._results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Along(Estimators):
    def __init__(self, data: Any, dim: Any) -> None:
        self._data, self._dim = data, dim

    def _source(self) -> Source:
        return GriddedSource(self._data, self._dim)


@xr.register_dataarray_accessor("cam")
class ResultAccessor:
    """Tables and pictures of a result."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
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
class DatasetAccessor(ResultAccessor):
    """Estimates along dims of a Dataset. Each cell of the other dims is its own sample."""

    @documented
    def patterns(self, columns: Any = None, *, dim: Any = None) -> xr.Dataset:
        """Count each pattern of gaps along ``dim``.

        Parameters
        ----------
        columns : name or list of names, optional
            The variables to look at; by default, all data variables.
        {dim}

        Returns
        -------
        xarray.Dataset
            ``n(..., pattern)`` and ``observed(pattern, column)``.

        Examples
        --------
        >>> ds = pandas_cam.datasets.cohort().to_xarray()
        >>> ds.cam.patterns(["wgt", "bmi"], dim="index").pattern.values.tolist()
        ['complete', 'bmi']
        """
        return _Along(self._data, dim).patterns(columns)

    @documented
    def mean(
        self, column: Any, aux: Any = None, *, dim: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate a mean along ``dim``, as ``df.cam.mean`` does.

        Parameters
        ----------
        column : name or list of names
            A list adds the dim ``variable``.
        {aux}
        {dim}
        {options}

        {returns}

        Examples
        --------
        >>> ds = pandas_cam.datasets.cohort().to_xarray()
        >>> ds.cam.mean("bmi", aux="wgt", dim="index").n_complete.item()
        329
        """
        return _Along(self._data, dim).mean(column, aux, **options)

    @documented
    def var(
        self, column: Any, aux: Any = None, *, dim: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate a variance along ``dim``, as ``df.cam.var`` does.

        Parameters
        ----------
        column : name or list of names
            A list adds the dim ``variable``.
        {aux}
        {dim}
        {options}

        {returns}

        Examples
        --------
        >>> ds = pandas_cam.datasets.cohort().to_xarray()
        >>> ds.cam.var("bmi", aux="wgt", dim="index").n_complete.item()
        329
        """
        return _Along(self._data, dim).var(column, aux, **options)

    @documented
    def std(
        self, column: Any, aux: Any = None, *, dim: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate a standard deviation along ``dim``, as ``df.cam.std`` does.

        Parameters
        ----------
        column : name or list of names
            A list adds the dim ``variable``.
        {aux}
        {dim}
        {options}

        {returns}

        Examples
        --------
        >>> ds = pandas_cam.datasets.cohort().to_xarray()
        >>> ds.cam.std("bmi", aux="wgt", dim="index").n_complete.item()
        329
        """
        return _Along(self._data, dim).std(column, aux, **options)

    @documented
    def cov(
        self,
        x: Hashable,
        y: Hashable,
        aux: Any = None,
        *,
        dim: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate a covariance along ``dim``, as ``df.cam.cov`` does.

        Parameters
        ----------
        x, y : name
            The two variables.
        {aux}
        {dim}
        {options}

        {returns}

        Examples
        --------
        >>> ds = pandas_cam.datasets.cohort().to_xarray()
        >>> ds.cam.cov("hgt", "wgt", dim="index").n_complete.item()
        329
        """
        return _Along(self._data, dim).cov(x, y, aux, **options)

    @documented
    def corr(
        self,
        x: Hashable,
        y: Hashable,
        aux: Any = None,
        *,
        dim: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate Pearson's correlation along ``dim``, as ``df.cam.corr`` does.

        Parameters
        ----------
        x, y : name
            The two variables.
        {aux}
        {dim}
        {options}

        {returns}

        Examples
        --------
        >>> ds = pandas_cam.datasets.cohort().to_xarray()
        >>> ds.cam.corr("hgt", "wgt", dim="index").n_complete.item()
        329
        """
        return _Along(self._data, dim).corr(x, y, aux, **options)

    @documented
    def quantile(
        self,
        column: Any,
        q: Any = 0.5,
        aux: Any = None,
        *,
        dim: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate quantiles along ``dim``, as ``df.cam.quantile`` does.

        Parameters
        ----------
        column : name or list of names
            A list adds the dim ``variable``.
        q : float or list of float, default 0.5
            A list adds the dim ``quantile``.
        {aux}
        {dim}
        {options}

        {returns}

        Examples
        --------
        >>> ds = pandas_cam.datasets.cohort().to_xarray()
        >>> ds.cam.quantile("bmi", [0.1, 0.9], aux="wgt", dim="index").estimate.dims
        ('quantile',)
        """
        return _Along(self._data, dim).quantile(column, q, aux, **options)

    @documented
    def density(
        self,
        columns: Any,
        aux: Any = None,
        *,
        dim: Any = None,
        grid: Any = None,
        at: Any = None,
        bandwidth: Any = None,
        kernel: str = "gaussian",
        full_output: bool = False,
        **options: Unpack[Keywords],
    ) -> xr.DataArray | xr.Dataset:
        """Estimate a kernel density along ``dim``, as ``df.cam.density`` does.

        Parameters
        ----------
        columns : name or list of names
            The variables whose joint density is wanted. All cells share one grid.
        {aux}
        {dim}
        {curve}
        {options}

        {curve_returns}

        Examples
        --------
        >>> ds = pandas_cam.datasets.cohort().to_xarray()
        >>> ds.cam.density("bmi", aux="wgt", dim="index").dims
        ('bmi',)
        """
        return _Along(self._data, dim).density(
            columns,
            aux,
            grid=grid,
            at=at,
            bandwidth=bandwidth,
            kernel=kernel,
            full_output=full_output,
            **options,
        )

    @documented
    def regress(
        self,
        response: Hashable,
        columns: Any,
        aux: Any = None,
        *,
        dim: Any = None,
        grid: Any = None,
        at: Any = None,
        bandwidth: Any = None,
        kernel: str = "gaussian",
        full_output: bool = False,
        **options: Unpack[Keywords],
    ) -> xr.DataArray | xr.Dataset:
        """Estimate a local constant regression along ``dim``, as ``df.cam.regress`` does.

        Parameters
        ----------
        response : name
            The variable to predict.
        columns : name or list of names
            The features. All cells share one grid.
        {aux}
        {dim}
        {curve}
        {options}

        {curve_returns}

        Examples
        --------
        >>> ds = pandas_cam.datasets.cohort().to_xarray()
        >>> ds.cam.regress("wgt", "hgt", dim="index").dims
        ('hgt',)
        """
        return _Along(self._data, dim).regress(
            response,
            columns,
            aux,
            grid=grid,
            at=at,
            bandwidth=bandwidth,
            kernel=kernel,
            full_output=full_output,
            **options,
        )
