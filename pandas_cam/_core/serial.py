"""Rows in time order, whose neighbours are correlated.

The scores are the influences' projections on the B slowest cosines, which are nearly independent.
B = 0.4 T^(2/3) for T times is the rule of Lazarus, Lewis, Stock and Watson (2018).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pandas_cam._core.allowance import Units, allowance
from pandas_cam._core.design import Design, Fit, Scores
from pandas_cam._core.linalg import divide, inner
from pandas_cam._errors import NotEstimableError
from pandas_cam._typing import Array

# A lag-one correlation above this makes a standard error a tenth too small, or worse.
_HARMFUL = 0.1
# Independent rows pass this z about once in 4,000 series.
_BEYOND_CHANCE = 3.5


def cosines(times: int) -> int:
    return max(int(0.4 * times ** (2 / 3) + 1e-9), 1)


def _grouped(codes: Array) -> Units:
    count = codes.max() + 1
    if count == len(codes):
        return Units(np.arange(count), np.arange(count), np.argsort(codes), count, 0 * codes)
    return Units(np.arange(count), codes, np.arange(len(codes)), len(codes), np.zeros(count, int))


@dataclass(frozen=True, kw_only=True)
class Serial(Design):
    # Each row's place among the distinct times of the whole sample, and their number.
    times: Array
    length: int

    independent = False

    def take(self, rows: Array | slice) -> Self:
        return replace(self, times=self.times[rows])

    @cached_property
    def _own_times(self) -> tuple[Array, Array]:
        """The times that these rows have, and each row's place among them."""
        return np.unique(self.times, return_inverse=True)

    def blocks(self, count: int) -> Array:
        """Each row's block, among so many of equal length."""
        times, places = self._own_times
        return places * count // len(times)

    @property
    def clusters(self) -> Array:
        """Blocks that each span one period of the fastest cosine."""
        return self.blocks(max(cosines(len(self._own_times[0])) // 2 + 1, 2))

    def fitted(self, rows: Array, parameters: int, weights: Array) -> Self:
        if len(self._own_times[0]) < 2:
            raise NotEstimableError(
                "serial=True needs rows from at least two times, and these share one.",
                int(rows.min()),
            )
        return replace(self, df=0 * rows + cosines(len(self._own_times[0])))

    def for_test(self) -> tuple[Self, float]:
        return self, cosines(len(self._own_times[0]))

    def allowance(self, fit: Fit) -> tuple[Array, Array]:
        """That of B + 1 blocks, which resolve as much of a trend or a long gap as B cosines."""
        most = cosines(len(self._own_times[0]))
        count, units = np.array([most + 1]), _grouped(self.blocks(most + 1))
        df, scale = allowance(fit, units, count, count / most, correlated=False)
        return np.fmin(df, most), scale

    def scores(
        self, influences: Array, gaps: Array | None = None, rows: Array | None = None
    ) -> Scores:
        from scipy.fft import dct

        times, places = self._own_times
        series = _grouped(places).totals(influences)
        if rows is not None and len(times) < self.length:
            # Groups can only be compared on the times of the whole sample.
            own, series = series, np.zeros((*series.shape[:-1], self.length))
            series[..., times] = own - own.mean(axis=-1, keepdims=True) * self.centred
        count = cosines(series.shape[-1])
        return Scores(np.arange(count), dct(series)[..., 1 : count + 1] / np.sqrt(2 * count))


def lag_sums(influences: Array, times: Array) -> Array:
    """For influences (output, row): sums (kind, output) that add up over series."""
    series = _grouped(np.unique(times, return_inverse=True)[1]).totals(influences)
    sums = np.zeros((3, len(series)))
    for output, values in enumerate(series):
        # A gap has no influence, so its neighbours count as each other's.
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
