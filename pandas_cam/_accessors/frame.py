"""``df.cam`` on pandas DataFrames."""

from collections.abc import Hashable
from typing import Any, Unpack

import pandas as pd

from pandas_cam._accessors.docs import documented
from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.source import Source
from pandas_cam._input.groups import group_cells
from pandas_cam._input.reader import Reader
from pandas_cam._options import Keywords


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
        """Fit and return the regressions that :meth:`mean` uses as φ_m.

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

    def groupby(self, by: Any) -> "Groups":
        """Split the rows, so that every estimator runs within each group.

        Parameters
        ----------
        by : label, Series, or list of them
            Columns, index levels or aligned Series. Each becomes a dim of the result.

        Returns
        -------
        Groups
            An object with the same estimators as ``df.cam``.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.groupby("sex").mean("bmi", aux="wgt").estimate.dims
        ('sex',)
        """
        return Groups(self._frame, by)


class Groups(Estimators):
    """The estimators of ``df.cam``, within groups.

    A group with too few complete rows gets its baseline or NaN, and one warning lists them.
    """

    def __init__(self, frame: pd.DataFrame, by: Any) -> None:
        # A shallow copy keeps the rows in step with the groups if the caller sorts in place.
        self._frame = frame.copy(deep=False)
        reader = Reader(self._frame)
        self._cells, self._notes = group_cells(reader, by), reader.notes

    def _source(self) -> Source:
        reader = Reader(self._frame)
        reader.notes += self._notes
        return Source(reader, self._cells)
