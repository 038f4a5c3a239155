"""How influences become a covariance and degrees of freedom. It knows no statistic."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pandas_cam._core.linalg import cross, divide, inner
from pandas_cam._errors import NotEstimableError
from pandas_cam._typing import Array


@dataclass(frozen=True, kw_only=True)
class Design:
    """Independent rows. Subclasses say which rows go together."""

    # Once fitted to a baseline, by (cell, 1): the small-sample factor and degrees of freedom.
    factor: Array | float = 1.0
    df: Array | float = np.inf

    # Whether a variance is a plain sum over rows, which can be taken a block at a time.
    independent = True
    # Each row's label, where rows with the same one resemble each other.
    clusters: Array | None = None

    def take(self, rows: Array | slice) -> Self:
        return self

    def fitted(self, rows: Array, parameters: int, weights: Array | None) -> Self:
        """The design for a baseline of so many rows, with MacKinnon and White's n/(n - k)."""
        return replace(self, factor=divide(rows, rows - parameters), df=rows - parameters)

    def scores(self, influences: Array) -> Array:
        """Uncorrelated totals (..., unit) of the influences (..., row)."""
        return influences

    def covariance(self, influences: Array) -> Array:
        scores = self.scores(influences)
        return cross(scores, scores) * np.expand_dims(self.factor, -1)

    def variance(self, influences: Array) -> Array:
        scores = self.scores(influences)
        return inner(scores, scores) * self.factor


@dataclass(frozen=True, kw_only=True)
class Clustered(Design):
    clusters: Array
    name: str

    independent = False

    def take(self, rows: Array | slice) -> Self:
        return replace(self, clusters=self.clusters[rows])

    def fitted(self, rows: Array, parameters: int, weights: Array | None) -> Self:
        assert weights is not None
        count = len(np.unique(self.clusters[weights[0] > 0]))
        if count < 2:
            raise NotEstimableError(
                f"The complete rows all have one value of cluster={self.name}. "
                "A standard error needs at least two clusters.",
                int(rows.item()),
            )
        factor = count / (count - 1) * divide(rows - 1, rows - parameters)
        return replace(self, factor=factor, df=np.full(rows.shape, count - 1.0))

    def scores(self, influences: Array) -> Array:
        from scipy.sparse import csr_array

        rows = len(self.clusters)
        members = csr_array((np.ones(rows), (self.clusters, np.arange(rows))))
        sums = (members @ influences.reshape(-1, rows).T).T
        return sums.reshape(*influences.shape[:-1], members.shape[0])
