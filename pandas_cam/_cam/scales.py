"""The values that a statistic can take, and the shape of interval that suits them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pandas_cam._arrays import ROUNDING, Array, divide
from pandas_cam._plan.plan import Plan
from pandas_cam._variance.spread import Spread


@dataclass(frozen=True)
class Scale:
    """A symmetric interval, which stops at the bounds."""

    low: Array | float = -np.inf
    high: Array | float = np.inf
    # Shares and variances each have a small-sample correction of their own. Several outputs that
    # are shares sum to 1.
    is_share: Array | bool = False
    is_variance = False

    def interval(
        self, value: Array, spread: Spread, skewness: Array | float, plan: Plan
    ) -> tuple[Array, Array]:
        margin = spread.critical(plan.options.level) * spread.se
        low, high = np.clip([value - margin, value + margin], self.low, self.high)
        return low, high


LINEAR = Scale()


class Wilson(Scale):
    """Wilson's (1927) interval for shares, at the number of rows n that would give their margin.

    It is (p + k/2 ± √(k p (1 − p) + k²/4)) / (1 + k), where k = z²/n.
    """

    def __init__(self, is_share: Array | bool = True, among: Array | float = 1.0) -> None:
        """A share may be ``among`` only so large a part of the rows."""
        super().__init__(np.where(is_share, 0, -np.inf), np.where(is_share, 1, np.inf), is_share)
        self._among = among

    def interval(
        self, value: Array, spread: Spread, skewness: Array | float, plan: Plan
    ) -> tuple[Array, Array]:
        critical, share = spread.critical(plan.options.level), value.clip(0, 1)
        margin, variance = critical * spread.se, share * (1 - share)
        measured = (margin > 0) & (variance > ROUNDING)
        k = divide(margin**2, variance * measured)
        if (self.is_share & ~measured).any():
            # A share of 0 or 1 has no variance to show its number of rows.
            rows = plan.complete_products([]).effective_rows[:, None] * self._among
            k = np.where(measured, k, divide(critical**2, rows))
        middle, half = share + k / 2, np.sqrt(k * variance + k**2 / 4)
        low = np.where(self.is_share, ((middle - half) / (1 + k)).clip(0, share), value - margin)
        high = np.where(self.is_share, ((middle + half) / (1 + k)).clip(share, 1), value + margin)
        return low, high


@dataclass(frozen=True)
class LogOfVariance(Scale):
    """An interval in the logarithm of a variance, or of its ``root``.

    The upper arm adds the skewness term of the Cornish-Fisher expansion, less what the logarithm
    supplies.
    """

    low: float = 0.0
    root: int = 1
    is_variance = True

    def interval(
        self, value: Array, spread: Spread, skewness: Array | float, plan: Plan
    ) -> tuple[Array, Array]:
        z, critical = ndtri(0.5 + plan.options.level / 2), spread.critical(plan.options.level)
        error, margin = divide(spread.se, value), critical * spread.se
        further = skewness * (2 * z**2 + 1) / 6 - z**2 * self.root * np.abs(error) / 2
        arms = error * [critical, critical + np.maximum(further, 0.0)]
        down, up = np.exp(np.minimum(arms, 100.0))
        low = np.where(value > 0, divide(value, down), value - margin)
        return low, np.where(value > 0, value * up, value + margin)


class Fisher(Scale):
    """For a correlation: an interval that is symmetric in Fisher's z."""

    def __init__(self) -> None:
        super().__init__(-1.0, 1.0)

    def interval(
        self, value: Array, spread: Spread, skewness: Array | float, plan: Plan
    ) -> tuple[Array, Array]:
        inside = np.abs(value) < 1
        safe = np.where(inside, value, 0.0)
        half = spread.critical(plan.options.level) * spread.se / (1 - safe**2)
        low, high = np.where(inside, np.tanh(np.arctanh(safe) + np.array([-half, half])), value)
        return np.minimum(low, value), np.maximum(high, value)
