"""``.cam`` on xarray objects: estimators for Datasets, and tables and plots for results."""

from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from pandas_cam._accessors.docs import documented, for_xarray, worded
from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.frame import Groups
from pandas_cam._accessors.gridded import GriddedSource
from pandas_cam._accessors.source import Source
from pandas_cam._input.grid import GridGroups, grid_groups
from pandas_cam._results.compare import compare
from pandas_cam._results.joint import Flat
from pandas_cam._results.planning import rows_needed
from pandas_cam._results.plots.choose import plot
from pandas_cam._results.summary import checked, for_print, summarise
from pandas_cam._results.table import tabulate
from pandas_cam._results.transform import transform
from pandas_cam._results.wald import wald_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@xr.register_dataarray_accessor("cam")
@documented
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

        Raises
        ------
        CamError
            If arithmetic has been done on the result. Use :meth:`compare` or :meth:`transform`.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.mean("bmi", aux="wgt").cam.summary().columns[:4].tolist()
        ['estimate', 'se', 'ci_low', 'ci_high']
        """
        result = checked(self._data)
        table = summarise(result)
        # agg has an entry for every pair of a column and a statistic, though few may be asked for.
        if {"function", "column_order"} <= {*result.coords}:
            return table[Flat(result, "summary").field("function") != ""]
        return table

    def table(self, template: str | None = None) -> pd.DataFrame:
        """Lay the estimates out as pandas would have its own, with the keys in their own dtypes.

        Parameters
        ----------
        template : str, optional
            Gives text in place of numbers. It is a format string that names any columns of
            :meth:`summary`. The text of a NaN estimate is empty.

        Returns
        -------
        pandas.DataFrame
            The groups make its index, and the variables its columns.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> by_sex = df.cam.groupby("sex").mean(["hgt", "wgt"])
        >>> by_sex.cam.table().index.equals(df.groupby("sex").mean().index)
        True
        >>> by_sex.cam.table("{n_complete} of {n_rows:.0f}").columns.tolist()
        ['hgt', 'wgt']
        """
        return tabulate(checked(self._data), template)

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
        return Flat(checked(self._data), "covariance").table()

    def compare(
        self, dim: Hashable = None, reference: Any = None, *, adjust: str | None = None
    ) -> xr.Dataset:
        """Estimate the differences along a dim, each later label minus each earlier one.

        Shares get Newcombe's interval, and so does any estimate whose own is lopsided.

        Parameters
        ----------
        dim : str, optional
            A group key, ``"variable"``, ``"term"`` or any other dim; optional if there is one.
        reference : label, optional
            Subtract this one from each of the others, in place of taking all pairs.
        adjust : str, optional
            Adjust the p-values for all the comparisons in the result, by "holm", "fdr_bh" or any
            other method of statsmodels' ``multipletests``. The intervals stay as they are.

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
        return for_print(compare(checked(self._data), dim, reference, adjust))

    def test(self, terms: Any = None) -> xr.Dataset:
        """Test jointly that some estimates are zero, or that a ``crosstab`` shows no association.

        The first is Wald's test, and the second Pearson's with Rao and Scott's correction.

        Parameters
        ----------
        terms : str or list, optional
            A formula term such as ``"C(stage)"``, labels along one dim, or a contrast of
            coefficients such as ``"a - b"`` or ``"a + b = 1"``. By default, all
            the comparisons of a result that has them, or else all the estimates.

        Returns
        -------
        xarray.Dataset
            ``statistic`` on the chi-squared scale, its ``df``, and the ``pvalue`` of the matching F
            test; one of each for every label of the other dims.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.ols("bmi ~ sex + hgt", aux="wgt").cam.test(["sex", "hgt"])["df"].item()
        2
        """
        return wald_test(checked(self._data), terms)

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
        return for_print(transform(checked(self._data), function))

    def rows_needed(self, se: float) -> xr.DataArray:
        """Work out how many complete rows would give a standard error.

        The incomplete rows are taken to be completed at random, as when more items get a label.
        For a comparison the number is that of its smaller group, if all grow in proportion.

        Parameters
        ----------
        se : float
            The standard error that you want, in the estimate's units.

        Returns
        -------
        xarray.DataArray
            For each estimate, the complete rows in all, including those that you have. A warning
            appears if that is more than all the present rows.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> result = df.cam.mean("bmi", aux="wgt")
        >>> int(result.n_complete) < int(result.cam.rows_needed(se=0.05)) < len(df)
        True
        """
        return rows_needed(checked(self._data), se)

    def plot(self, ax: "Axes | None" = None, *, reference: float | None = None) -> "Axes":
        """Draw a result: its pattern matrix, intervals, curves, contours or maps.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default on a new figure, which may then have several panels.
        reference : float, optional
            For a result with the dim ``shift``, the value that a conclusion is about; by
            default 0. The shifts at which the interval reaches it are marked.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` has any others.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.density("bmi", aux="wgt").cam.plot().get_xlabel()
        'bmi'
        """
        return plot(checked(self._data), ax, reference)


@xr.register_dataset_accessor("cam")
class DatasetAccessor(ResultAccessor, Estimators):
    """Estimates along dims of a Dataset, for each cell of the other dims."""

    _wording = staticmethod(for_xarray)

    def _source(self) -> Source:
        return GriddedSource(self._data)

    @worded
    def groupby(self, group: Any = None, **groupers: Any) -> "DatasetGroups":
        """Split the data, so that every estimator runs within each group of each cell.

        By default an estimator then reduces the dims of the keys, and keeps the others.

        Parameters
        ----------
        group : str, DataArray, or list of them, optional
            A variable, a coordinate, or a part of a date such as ``"time.season"``.
        **groupers
            For a variable, a frequency such as ``time="MS"``, or one of xarray's groupers.

        Returns
        -------
        Groups
            An object with the same estimators as ``ds.cam``. An empty group's estimate is NaN.

        Examples
        --------
        >>> import pandas as pd
        >>> days = pd.date_range("2020", periods=600, name="time")
        >>> ds = pandas_cam.datasets.cohort().set_axis(days).to_xarray()
        >>> ds.cam.groupby("time.season").mean("bmi", aux="wgt").season.values.tolist()
        ['DJF', 'JJA', 'MAM', 'SON']
        """
        return DatasetGroups(self._data, grid_groups(self._data, group, groupers))

    @worded
    def resample(
        self, indexer: Mapping[Any, Any] | None = None, **indexers: Any
    ) -> "DatasetGroups":
        """Split the data into periods, as :meth:`groupby` does for a frequency.

        Parameters
        ----------
        indexer : dict, optional
            ``{dim: frequency}``.
        **indexers
            The same as a keyword, such as ``time="MS"``; and xarray's ``closed``, ``label``,
            ``origin`` and ``offset``.

        Returns
        -------
        Groups
            An object with the same estimators as ``ds.cam``. An empty period's estimate is NaN.

        Examples
        --------
        >>> import pandas as pd
        >>> days = pd.date_range("2020", periods=600, name="time")
        >>> ds = pandas_cam.datasets.cohort().set_axis(days).to_xarray()
        >>> ds.cam.resample(time="YS").mean("bmi", aux="wgt").sizes["time"]
        2
        """
        from xarray.groupers import TimeResampler

        names = indexers.keys() & {"closed", "label", "origin", "offset"} - {*self._data.dims}
        options = {name: indexers.pop(name) for name in names}
        given = {**(indexer or {}), **indexers}
        if options:
            given = {dim: TimeResampler(frequency, **options) for dim, frequency in given.items()}
        return self.groupby(given)


class DatasetGroups(Groups):
    """The estimators of ``ds.cam``, within groups."""

    _wording = staticmethod(for_xarray)

    def __init__(self, dataset: xr.Dataset, groups: GridGroups) -> None:
        self._dataset, self._groups = dataset.isel(groups.repeated), groups

    def _source(self) -> Source:
        return GriddedSource(self._dataset, self._groups)
