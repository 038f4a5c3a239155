"""How influences become a covariance and degrees of freedom. A design knows no statistic."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array, cross, divide, inner, square_root, sum_by

# The most scores that stand for one cell's rows.
_PER_CELL = 2**20
# A level with a smaller share of the rows is not searched, which keeps the levels to a hundred.
SMALLEST_LEVEL = 0.01


class Scores(NamedTuple):
    """Uncorrelated totals (..., id) of influences, whose products sum to a covariance.

    Totals with the same id belong to one unit, in whichever group or column they arose. Those
    with a negative id are subtracted, which centres the others without filling in their zeros.
    """

    ids: Array
    values: Array

    @property
    def signed(self) -> Array:
        if self.ids.min(initial=0) >= 0:
            return self.values
        return self.values * np.sign(self.ids + 0.5)

    def covariance(self) -> Array:
        return cross(self.signed, self.values)

    def variance(self) -> Array:
        return np.maximum(inner(self.signed, self.values), 0.0)

    def times(self, factor: Array | float) -> "Scores":
        """With a factor, by (cell, 1), on the covariance."""
        return Scores(self.ids, self.values * np.sqrt(np.maximum(factor, 0))[..., None])

    @staticmethod
    def of_products(products: Array, cell: int) -> "Scores":
        """A few that stand for the rows of one cell, which no other cell shares."""
        ids = cell * _PER_CELL + np.arange(products.shape[-1])
        return Scores(3 * ids + 2, square_root(products))

    @staticmethod
    def joined(*parts: "Scores") -> "Scores":
        return Scores(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


@dataclass(frozen=True)
class WithinStrata:
    """Each stratum's count and means, and the products about those. They add up."""

    multipliers: Array
    count: Array
    mean: Array
    products: Array

    @classmethod
    def of(cls, values: Array, strata: Array | None, multipliers: Array) -> "WithinStrata":
        """Without ``strata``, all rows lie in one."""
        if strata is None:
            count = np.array([values.shape[-1]])
            mean = divide(values.sum(axis=-1, keepdims=True), count)
            centred = (values - mean) * np.sqrt(multipliers)
        else:
            count = np.bincount(strata, minlength=len(multipliers))[: len(multipliers)]
            mean = divide(sum_by(strata, len(count), values), count)
            centred = values - mean.take(strata, axis=-1, mode="clip")
            centred *= np.append(np.sqrt(multipliers), 0.0)[strata]
        return cls(multipliers, count, mean, cross(centred, centred))

    def __add__(self, other: "WithinStrata") -> "WithinStrata":
        count, step = self.count + other.count, other.mean - self.mean
        share = divide(other.count, count)
        between = cross(step * (self.multipliers * self.count * share), step)
        products = self.products + other.products + between
        return WithinStrata(self.multipliers, count, self.mean + step * share, products)

    def scores(self, sampled: Array, cell: int, more: Array | float = 0.0) -> Scores:
        """For strata of which these rows may be only a part, and with ``more`` products."""
        part = np.flatnonzero((self.count != sampled) & (self.count > 0))
        count = self.count[part]
        means = self.mean[..., part] * np.sqrt(self.multipliers[part] * count)
        within = Scores.of_products(self.products + cross(means, means) + more, cell)
        return Scores.joined(within, Scores(-1 - part, means * np.sqrt(count / sampled[part])))


class Counts(NamedTuple):
    """By label: the baseline's rows, all rows that have weight, and their sampling weight."""

    complete: Array
    rows: Array
    weight: Array
    # The total weight in the baseline.
    baseline_weight: float


class KnownColumn(NamedTuple):
    """Something that the design knows of every row, and that may explain who responds."""

    name: str
    by_label: Array
    # For a category: it is the indicator that ``by_label`` has this code.
    level: int | None = None


class Leverage(NamedTuple):
    """The baseline as a weighted regression, which shows each row's leverage.

    A mean is the regression on a constant.
    """

    # Each row's weight (cell, row), and terms (cell, term, row) that are orthonormal under it.
    weights: Array
    terms: Array
    # Each output as a combination (cell, output, term), and its influences (cell, output, row).
    loadings: Array
    influences: Array
    is_mean: bool = False

    @classmethod
    def of_mean(cls, weights: Array, influences: Array) -> "Leverage":
        """For weights that total 1 over all the blocks."""
        terms = np.broadcast_to(1.0, (len(weights), 1, weights.shape[-1]))
        return cls(weights, terms, np.ones((*influences.shape[:2], 1)), influences, True)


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
    # Once fitted: the texts of warnings.
    notes: tuple[str, ...] = ()

    # Whether a variance is a plain sum over rows, which can be taken a block at a time.
    independent = True
    # Whether it must ``count`` its units before it is fitted.
    counts_units = False

    @property
    def finite(self) -> bool:
        """Whether it takes off variance for a finite population. Missingness keeps its own."""
        return False

    @property
    def clusters(self) -> Array | None:
        """Each row's label, if rows with the same one resemble each other."""
        return None

    @property
    def labels(self) -> Array | None:
        """For each row, the total that it counts in; or ``label_count`` outside the sample."""
        return None

    @property
    def label_count(self) -> int:
        return 0

    def predictors(self) -> list[KnownColumn]:
        return []

    def chunk_rows(self, usual: int) -> int:
        """Each chunk gives a total for every label, so few rows for many labels would not pay."""
        return max(usual, self.label_count // 2)

    def independent_units(self, labels: Array | None) -> tuple[Array, int] | None:
        """For rows with these labels, their units and the number of those; None if rows are."""
        return None

    def take(self, rows: Array | slice) -> Self:
        return self

    def for_domains(self, size: int) -> Self:
        """The design of a sample with so many rows, which its groups will remember."""
        return replace(self, size=size)

    def count(self, labels: Array, baseline: Array, sampling: Array) -> Counts:
        """From some rows' labels, and their weights in the baseline and in the sample."""
        raise NotImplementedError

    def missingness_layers(
        self, labels: Array, sampling: Array, baseline: Array, influences: Array, on_baseline: Array
    ) -> Array:
        """For a ``finite`` population. See ``Survey``."""
        raise NotImplementedError

    def fitted(self, rows: Array, parameters: Array | int, counts: Counts | None) -> Self:
        """The design for a baseline of so many rows, with MacKinnon and White's n/(n - k)."""
        return replace(self, factor=divide(rows, rows - parameters), df=rows - parameters)

    def for_test(self) -> tuple[Self, float]:
        """The design for contrasts, and the degrees of freedom that their test must allow for."""
        return replace(self, factor=1.0), np.inf

    def fit_sums(self, fit: Leverage, labels: Array, closed: bool) -> Any:
        """One block's part in ``small_sample_correction``; it is ``closed`` if it has all rows."""
        return None

    def small_sample_correction(self, sums: Any) -> tuple[Array, Array]:
        """Each output's degrees of freedom, and the factor that makes its variance unbiased."""
        return np.asarray(self.df), np.ones(np.shape(self.df))

    def gather(
        self, influences: Array, labels: Array | None, missingness: Array | None = None
    ) -> Any:
        """One block's part in ``scores_from``."""
        if self.centred:
            return WithinStrata.of(influences, None, np.ones(1))
        return cross(influences, influences)

    def scores_from(self, gathered: Any, cell: int = 0) -> Scores:
        """The scores of all the blocks. Rows that are their own units are merged into a few."""
        if not self.centred:
            return Scores.of_products(gathered, cell).times(self.factor)
        sampled = gathered.count if self.size is None else np.array([self.size])
        return gathered.scores(sampled, cell).times(self.factor)

    def scores(
        self, influences: Array, missingness: Array | None = None, rows: Array | None = None
    ) -> Scores:
        """From all the rows at once. ``rows`` names them, for ids that other cells share."""
        count = influences.shape[-1]
        ids = np.arange(count) if rows is None else rows
        if self.centred and self.size in (None, count):
            influences = influences - influences.mean(axis=-1, keepdims=True)
        elif self.centred:
            assert self.size is not None
            total = influences.sum(axis=-1, keepdims=True) / np.sqrt(self.size)
            ids, influences = np.append(ids, -1), np.concatenate([influences, total], axis=-1)
        return Scores(ids, influences).times(self.factor)


@dataclass(frozen=True, kw_only=True)
class RowByRow(Design):
    """A design that has columns of its own, and so must know which row is which."""

    # Each row's position in the frame.
    rows: Array

    independent = False

    @cached_property
    def labels(self) -> Array:
        return np.arange(len(self.rows))

    @property
    def label_count(self) -> int:
        return len(self.rows)

    def take(self, rows: Array | slice) -> Self:
        return replace(self, rows=self.rows[rows])
