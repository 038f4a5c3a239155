"""How influences become a covariance and degrees of freedom. A design knows no statistic."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pandas_cam._core.linalg import cross, divide, inner
from pandas_cam._typing import Array


class Scores(NamedTuple):
    """Uncorrelated totals (..., id) of influences, whose products sum to a covariance.

    Totals with the same id belong to one unit, in whichever group or column they arose. Those
    with a negative id are subtracted, which centres the others without filling in their zeros.
    """

    ids: Array
    values: Array

    @property
    def signed(self) -> Array:
        return (
            self.values if self.ids.min(initial=0) >= 0 else self.values * np.sign(self.ids + 0.5)
        )

    def covariance(self) -> Array:
        return cross(self.signed, self.values)

    def variance(self) -> Array:
        return np.maximum(inner(self.signed, self.values), 0.0)


class Fit(NamedTuple):
    """The baseline as a weighted regression; for a mean, on a constant."""

    # Each row's weight (cell, row), and terms (cell, term, row) that are orthonormal under it.
    weights: Array
    terms: Array
    # Each output as a combination (cell, output, term), and its influences (cell, output, row).
    loadings: Array
    influences: Array

    @classmethod
    def of_mean(cls, weights: Array, influences: Array) -> "Fit":
        height = np.sqrt(divide(1.0, weights.sum(axis=-1)))[:, None, None]
        terms = np.broadcast_to(height, (len(weights), 1, weights.shape[-1]))
        return cls(weights, terms, np.ones((*influences.shape[:2], 1)), influences)


@dataclass(frozen=True, kw_only=True)
class Design:
    """Independent rows. Subclasses say which rows go together."""

    # The rows of the whole sample, if these are a domain of it.
    size: int | None = None
    # Whether the influences need centring, as those of a total do.
    centred: bool = False
    # Once fitted to a baseline, by (cell, 1): the small-sample factor and degrees of freedom.
    factor: Array | float = 1.0
    df: Array | float = np.inf

    # Whether a variance is a plain sum over rows, which can be taken a block at a time.
    independent = True

    @property
    def clusters(self) -> Array | None:
        """Each row's label, if rows with the same one resemble each other."""
        return None

    @property
    def finite(self) -> bool:
        """Whether it takes off variance for a finite population, though gaps keep theirs."""
        return False

    def inside(self, rows: int) -> Array:
        """Which of so many rows belong to the sample."""
        return np.ones(rows, bool)

    def take(self, rows: Array | slice) -> Self:
        return self

    def for_domains(self, size: int) -> Self:
        """The design of a sample with so many rows, which its groups will remember."""
        return replace(self, size=size)

    def fitted(self, rows: Array, parameters: int, weights: Array) -> Self:
        """The design for a baseline of so many rows, with MacKinnon and White's n/(n - k).

        A design that is not independent also gets the rows' weights in it.
        """
        return replace(self, factor=divide(rows, rows - parameters), df=rows - parameters)

    def for_test(self) -> tuple[Self, float]:
        """The design for contrasts, and the degrees of freedom that their test must allow for."""
        return replace(self, factor=1.0), np.inf

    def gap_layers(self, surprise: Array, chance: Array) -> Array:
        """What the gaps alone add to the variance, for a design that is ``finite``."""
        raise NotImplementedError

    def allowance(self, fit: Fit) -> tuple[Array, Array]:
        """Each output's degrees of freedom, and the factor that makes its variance unbiased."""
        shape = fit.influences.shape[:2]
        return np.broadcast_to(self.df, shape), np.ones(shape)

    def scores(
        self, influences: Array, gaps: Array | None = None, rows: Array | None = None
    ) -> Scores:
        """``rows`` names the rows, and asks for ids that other groups or cells share."""
        count = influences.shape[-1]
        ids = np.arange(count) if rows is None else rows
        if self.centred and self.size in (None, count):
            influences = influences - influences.mean(axis=-1, keepdims=True)
        elif self.centred:
            assert self.size is not None
            total = influences.sum(axis=-1, keepdims=True) / np.sqrt(self.size)
            ids, influences = np.append(ids, -1), np.concatenate([influences, total], axis=-1)
        return Scores(ids, influences * np.sqrt(np.maximum(self.factor, 0))[..., None])
