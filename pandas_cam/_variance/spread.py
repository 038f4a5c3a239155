"""A standard error with what its t interval needs, for estimates and their linear combinations."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from pandas_cam._arrays import ROUNDING, Array, divide

# The t distribution is normal by here, and SciPy needs a finite number.
_MAX_DF = 1e12
# The most estimates whose covariance a result keeps.
MAX_JOINT = 200
# An arm of length 0 counts as this share of a standard error, which keeps its slope finite.
_SHORTEST = 1e-9


class Spread(NamedTuple):
    """The uncertainty of some outputs, by (cell, output)."""

    se: Array
    df: Array
    # What intervals and p-values multiply the standard error by, when few units count.
    scale: Array

    def critical(self, level: float) -> Array:
        """The interval's half-width, in standard errors."""
        return stdtrit(self.df.clip(1.0, _MAX_DF), 0.5 + level / 2) * self.scale

    def pvalue(self, estimate: Array) -> Array:
        """The two-sided t test of zero."""
        ratio = divide(np.abs(estimate), self.se * self.scale, fill=np.inf)
        return 2 * stdtr(self.df.clip(1.0, _MAX_DF), -ratio)

    def scaled(self, factor: Array) -> "Spread":
        return self._replace(se=self.se * np.abs(factor))


def combine(jacobian: Any, covariance: Any, df: Array, scale: Array) -> Spread:
    """The spread of ``jacobian @ estimates``. Either matrix may be sparse.

    Estimates that covary come from one sample and share its degrees of freedom. Those of
    independent samples add up by Satterthwaite's rule, so two groups get Welch's interval.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    jacobian, covariance = csr_array(jacobian), csr_array(covariance)
    count, sample = connected_components(covariance != 0, directed=False)
    entries, size = jacobian.tocoo(), jacobian.shape[0]
    rows, columns = entries.row, entries.col
    if not len(rows):
        return Spread(np.zeros(size), np.full(size, np.inf), np.ones(size))
    parts = entries.data * np.ravel((jacobian @ covariance)[rows, columns])
    alone = entries.data**2 * covariance.diagonal()[columns]
    variance = np.bincount(rows, parts, size)
    # Shares that sum to 1 leave only rounding error.
    variance *= variance > ROUNDING * np.bincount(rows, alone, size)

    # By output and sample: its share of the variance, and its mean of 1/df.
    pairs, pair = np.unique(rows.astype(np.int64) * count + sample[columns], return_inverse=True)
    share = divide(np.bincount(pair, parts), variance[pairs // count])
    inverse = divide(
        np.bincount(pair, alone / np.maximum(df[columns], 1)), np.bincount(pair, alone)
    )
    df = divide(1.0, np.bincount(pairs // count, share**2 * inverse, size), fill=np.inf)
    squares = divide(
        np.bincount(rows, alone * scale[columns] ** 2, size), np.bincount(rows, alone, size), 1.0
    )
    return Spread(np.sqrt(np.maximum(variance, 0.0)), df, np.sqrt(squares))


class Arms(NamedTuple):
    """The two arms of a lopsided interval at any level, from their lengths at one.

    Wilson's interval ends at the distance A where A² = z² V(A), for the variance V that the
    estimate would have there. Any interval can be read that way, with V(A) = se² + slope × A on
    either side. A symmetric one has the slope 0.
    """

    variance: Array
    # By (lower or upper, ...).
    slopes: Array

    @classmethod
    def of(cls, lengths: Array, se: Array, critical: Array) -> "Arms":
        """From the lower and the upper arm's ``lengths``, which belong to this ``critical`` z."""
        lengths = np.maximum(lengths, _SHORTEST * se)
        return cls(se**2, divide((lengths / critical) ** 2 - se**2, lengths))

    def at(self, z: Array, skewed: bool = False) -> Array:
        """The lengths, by (lower or upper, ...).

        Wilson's short arm is too short for a few events: 1 in 10 would rule out a share of 1%. If
        ``skewed``, it starts (z² − 1)/6 × the slope further out, as in Gart and Nam (1988).
        """
        falling = np.maximum(-self.slopes, 0.0)
        start = skewed * np.maximum(z**2 - 1, 0.0) / 6 * falling
        # A falling variance reaches zero at the statistic's natural bound.
        start = np.minimum(start, divide(self.variance, falling))
        variance, half = np.maximum(self.variance - falling * start, 0.0), z**2 * self.slopes / 2
        root = np.sqrt(half**2 + z**2 * variance)
        return start + np.where(half >= 0, root + half, divide(z**2 * variance, root - half))
