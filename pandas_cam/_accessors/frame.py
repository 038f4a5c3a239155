"""``df.cam`` on pandas DataFrames, and what ``groupby`` gives."""

import functools
import inspect
import re
from collections.abc import Callable, Hashable
from typing import Any, Unpack

import pandas as pd
import xarray as xr

from pandas_cam._accessors.docs import documented, worded
from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.source import Source
from pandas_cam._input.groups import group_cells
from pandas_cam._input.reader import Reader
from pandas_cam._options import Keywords
from pandas_cam._run.impute import impute


class Groups(Estimators):
    """The estimators, within groups.

    A group with too few complete rows gets its baseline or NaN, and one warning lists them.
    """

    # Else Python would try to iterate by selecting the columns 0, 1, 2 and so on.
    __iter__ = None

    @worded
    def __getitem__(self, columns: Any) -> "Selection":
        source = self._source()
        for label in source.labels(columns):
            source.reader.position(label)
        return Selection(self, columns)


def _selected(name: str) -> Callable[..., xr.Dataset]:
    """An estimator without its first argument, in its help too."""
    estimator = getattr(Estimators, name)

    @functools.wraps(estimator)
    def method(self: "Selection", *arguments: Any, **options: Any) -> xr.Dataset:
        return estimator(self._groups, self._columns, *arguments, **options)

    signature = inspect.signature(estimator)
    own, _, *others = signature.parameters.values()
    vars(method)["__signature__"] = signature.replace(parameters=[own, *others])
    method.__doc__ = re.sub(r"(?m)^columns? : .*\n( +.*\n)+", "", estimator.__doc__)
    return method


class Selection:
    """Some columns of groups, as in ``df.cam.groupby("sex")["bmi"].mean(aux="wgt")``.

    Each method is that of the groups, with the columns filled in.
    """

    def __init__(self, groups: Groups, columns: Any) -> None:
        self._groups, self._columns = groups, columns

    mean, median, quantile, sum = map(_selected, ["mean", "median", "quantile", "sum"])
    var, std, proportions, describe = map(_selected, ["var", "std", "proportions", "describe"])

    @functools.wraps(Estimators.agg)
    def agg(self, func: Any = None, aux: Any = None, **named: Any) -> xr.Dataset:
        return worded(Estimators._aggregate)(self._groups, self._columns, func, aux, named)


@pd.api.extensions.register_dataframe_accessor("cam")
@documented
class FrameAccessor(Estimators):
    """Estimates that learn from the incomplete rows of a DataFrame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def _source(self) -> Source:
        return Source(Reader(self._frame))

    def models(
        self, column: Hashable, aux: Any = None, **options: Unpack[Keywords]
    ) -> dict[str, Any]:
        """Fit and return the regressions by which :meth:`mean` predicts the missing values.

        Parameters
        ----------
        column : label
            The column whose mean is wanted.
        {aux}
        {options}

        Returns
        -------
        dict
            statsmodels results by pattern label.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.models("bmi", aux=["wgt", "sex"])["bmi"].params.index.tolist()
        ['Intercept', 'wgt', 'sex[T.male]']
        """
        return self._source().models(column, aux, options)

    def balance(self, column: Any, aux: Any = None, **options: Unpack[Keywords]) -> xr.Dataset:
        """Show how the complete rows differ from all rows, before and after weighting.

        Parameters
        ----------
        column : label or list of labels
            The columns that a complete row has, such as that of a mean or those of a regression.
        {aux}
        {options}

        Returns
        -------
        xarray.Dataset
            By ``term``, ``before`` and ``after`` hold the complete rows' mean less that of all
            rows, in standard deviations. The terms are the call's columns and those that the
            search found. ``n_effective`` is Kish's effective number of complete rows.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.balance("bmi", aux=["wgt", "sex"]).cam.summary().columns.tolist()
        ['before', 'after']
        """
        return self._source().balance(column, aux, options)

    def impute(
        self, columns: Any = None, aux: Any = ..., *, m: int | None = None, seed: int | None = 0
    ) -> pd.DataFrame:
        """Fill in the missing values, with draws from a normal model of the columns' scores.

        Each drawn value is one that its column has in some other row. One imputation understates
        the uncertainty, so analyse several and pool them by Rubin's rules.

        Parameters
        ----------
        columns : label or list of labels, optional
            The columns to fill. By default all, but for identifiers and free text, which a warning
            names.
        aux : label, list of labels, None or ..., default ...
            Further columns to learn from, which stay as they are. ``...`` means every usable one.
        m : int, optional
            So many imputations, under an outer level of the index named "imputation".
        seed : int or None, default 0
            Seeds the draws.

        Returns
        -------
        pandas.DataFrame
            A copy, with the same index, columns, dtypes and observed values.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> int(df.cam.impute().isna().sum().sum())
        0
        >>> df.cam.impute("bmi", m=10).groupby("imputation")["bmi"].mean().size
        10
        """
        return impute(self._frame, columns, aux, m, seed)

    def groupby(
        self,
        by: Any = None,
        level: Any = None,
        *,
        sort: bool = True,
        observed: bool = True,
        dropna: bool = True,
    ) -> "FrameGroups":
        """Split the rows, so that every estimator runs within each group.

        Parameters
        ----------
        by : label, Series, array, function, dict, pandas.Grouper, or list of them
            The keys, as in :meth:`pandas.DataFrame.groupby`. Each becomes a dim of the result.
        level : int, label or list of them, optional
            Levels of the index to group by.
        sort : bool, default True
            Sort the groups, in place of keeping the order in which they appear.
        observed : bool, default True
            Leave out the categories that no row has. If False, their estimates are NaN.
        dropna : bool, default True
            Take a row without a key to belong to some group, which the call's columns help to tell.
            If False, those rows are a group of their own.

        Returns
        -------
        Groups
            An object with the same estimators as ``df.cam``. Index it to select columns.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.groupby("sex").mean("bmi", aux="wgt").estimate.dims
        ('sex',)
        >>> df.cam.groupby(df["wgt"] > 0)["bmi"].median(aux="sex").estimate.dims
        ('wgt',)
        """
        return FrameGroups(self._frame, by, level, sort, observed, dropna)

    def resample(
        self, rule: Any, *, on: Hashable = None, level: Any = None, closed: Any = None,
        label: Any = None, origin: Any = "start_day", offset: Any = None,
    ) -> "FrameGroups":  # fmt: skip
        """Split the rows into periods, so that every estimator runs within each.

        Parameters
        ----------
        rule : str, DateOffset or Timedelta
            The periods' frequency, such as "MS".
        on, level : label, optional
            The column, or the level of the index, that has the times. By default, the index.
        closed, label, origin, offset : optional
            As in :meth:`pandas.DataFrame.resample`.

        Returns
        -------
        Groups
            An object with the same estimators as ``df.cam``. An empty period's estimate is NaN.

        Examples
        --------
        >>> import pandas as pd
        >>> df = pandas_cam.datasets.cohort().assign(day=pd.date_range("2020", periods=600))
        >>> df.cam.resample("YS", on="day").mean("bmi", aux="wgt").sizes["day"]
        2
        """
        bins = {"closed": closed, "label": label, "origin": origin, "offset": offset}
        return self.groupby(pd.Grouper(key=on, level=level, freq=rule, **bins))


class FrameGroups(Groups):
    """The estimators of ``df.cam``, within groups."""

    def __init__(self, frame: pd.DataFrame, *keys: Any) -> None:
        # A shallow copy keeps the rows in step with the groups if the caller sorts in place.
        self._frame = frame.copy(deep=False)
        reader = Reader(self._frame)
        self._cells, self._notes = group_cells(reader, *keys), reader.notes

    def _source(self) -> Source:
        reader = Reader(self._frame)
        reader.notes += self._notes
        return Source(reader, self._cells)
