"""Rows in time order, whose neighbours are correlated.

The scores are the influences' projections on the B slowest cosines, which are nearly independent.
B = 0.4 T^(2/3) for T times is the rule of Lazarus, Lewis, Stock and Watson (2018).
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pandas_cam._arrays import Array, divide, inner, sum_by
from pandas_cam._errors import NotEstimableError
from pandas_cam._variance.design import Counts, Design, Leverage, Scores
from pandas_cam._variance.few_units import FitSums, Units, fit_sums, small_sample_correction

# A lag-one correlation above this makes a standard error a tenth too small, or worse.
_HARMFUL = 0.1
# Independent rows pass this z about once in 4,000 series.
_BEYOND_CHANCE = 3.5


def cosines(times: int) -> int:
    return max(int(0.4 * times ** (2 / 3) + 1e-9), 1)


@dataclass(frozen=True, kw_only=True)
class Serial(Design):
    # Each row's place among the distinct times of the whole sample, and their number.
    times: Array
    length: int
    memo: dict[str, Array] = field(default_factory=dict)

    independent = False

    def take(self, rows: Array | slice) -> Self:
        return replace(self, times=self.times[rows], memo={})

    @property
    def _own_times(self) -> Array:
        """The times that these rows have."""
        if not self.memo:
            self.memo["times"], self.memo["labels"] = np.unique(self.times, return_inverse=True)
        return self.memo["times"]

    @property
    def label_count(self) -> int:
        return len(self._own_times)

    @property
    def labels(self) -> Array:
        """Each row's place among those times."""
        return self.memo["labels"] if self.label_count else self.times

    @property
    def clusters(self) -> Array:
        """Blocks that each span one period of the fastest cosine."""
        return self.labels * max(cosines(self.label_count) // 2 + 1, 2) // self.label_count

    def independent_units(self, labels: Array | None) -> tuple[Array, int] | None:
        assert labels is not None
        count = cosines(self.label_count) + 1
        return labels * count // self.label_count, count

    def fitted(self, rows: Array, parameters: Array | int, counts: Counts | None) -> Self:
        if self.label_count < 2:
            raise NotEstimableError(
                "serial=True needs rows from at least two times, and these share one.",
                int(rows.min()),
            )
        return replace(self, df=0 * rows + cosines(self.label_count))

    def for_test(self) -> tuple[Self, float]:
        return self, cosines(self.label_count)

    def _units(self) -> Units:
        """B + 1 blocks, which resolve as much of a trend or a long break as B cosines."""
        count = np.array([cosines(self.label_count) + 1])
        return Units(np.zeros(count, int), count, count / (count - 1), correlated=False)

    def fit_sums(self, fit: Leverage, labels: Array, closed: bool) -> FitSums:
        units = self._units()
        return fit_sums(fit, labels * units.sampled // self.label_count, units, closed)

    def small_sample_correction(self, sums: FitSums) -> tuple[Array, Array]:
        df, scale = small_sample_correction(sums, self._units())
        return np.fmin(df, cosines(self.label_count)), scale

    def gather(
        self, influences: Array, labels: Array | None, missingness: Array | None = None
    ) -> Array:
        assert labels is not None
        return sum_by(labels, self.label_count, influences)

    def scores_from(self, gathered: Array, cell: int = 0) -> Scores:
        from scipy.fft import dct

        count = cosines(gathered.shape[-1])
        return Scores(np.arange(count), dct(gathered)[..., 1 : count + 1] / np.sqrt(2 * count))

    def scores(
        self, influences: Array, missingness: Array | None = None, rows: Array | None = None
    ) -> Scores:
        series = self.gather(influences, self.labels)
        if rows is not None and self.label_count < self.length:
            # Groups can only be compared on the times of the whole sample.
            on_own_times, series = series, np.zeros((*series.shape[:-1], self.length))
            series[..., self._own_times] = (
                on_own_times - on_own_times.mean(axis=-1, keepdims=True) * self.centred
            )
        return self.scores_from(series)


def lag_sums(influences: Array, times: Array) -> Array:
    """For influences (output, row): sums (kind, output) that add up over series."""
    distinct, places = np.unique(times, return_inverse=True)
    series = sum_by(places, len(distinct), influences)
    sums = np.zeros((3, len(series)))
    for output, values in enumerate(series):
        # An incomplete row may have no influence, so its neighbours count as each other's.
        values = values[values != 0]
        values = divide(values, np.abs(values).max(initial=0.0))
        values = divide(values, np.sqrt(divide(values @ values, len(values))))
        products = values[1:] * values[:-1]
        sums[:, output] = len(products), products.sum(), inner(products, products)
    return sums


def harmful_correlation(sums: Array) -> bool:
    """Whether a lag-one correlation is both real and large enough to matter."""
    count, products, squares = sums
    real = products > _BEYOND_CHANCE * np.sqrt(squares)
    return bool((real & (products > _HARMFUL * count)).any())


def lasting_effects(influences: Array, variance: Array, units: Array, times: Array) -> bool:
    """Whether a panel's units stay high or low, by enough to matter beside this ``variance``.

    A unit's totals a and b over the first and the second half of the times are then alike. So
    Σ 2ab is the variance that they add, and chance gives it the standard deviation √Σ (2ab)².
    """
    count, late = units.max() + 1, times > np.median(times)
    first, second = np.split(sum_by(units + count * late, 2 * count, influences), 2, axis=-1)
    products = divide(2 * first * second, variance[:, None])
    added = products.sum(axis=1)
    # Few units cannot reach the strict threshold, but a tenfold variance speaks for itself.
    real = added > np.where(added > 10, 1.0, _BEYOND_CHANCE) * np.sqrt(inner(products, products))
    return bool((real & (added > 2 * _HARMFUL)).any())
