"""Quantile regression (Koenker and Bassett, 1978), whose coefficients solve Σ x (q − 1(r < 0)) = 0.

The slope J of that sum is the mean of f(x) x x′, where f is the density of the residuals r at zero.
If they are alike but for a scale s(x), then f is one density over s. With a constant scale that is
statsmodels' formula. J moves from there to Powell's (1991) kernel estimate, which assumes nothing,
as far as their difference exceeds its noise.
"""

import warnings
from typing import Any

import numpy as np
from scipy.special import ndtri

from pandas_cam._arrays import Array, cross, divide, inner
from pandas_cam._axes import Axis
from pandas_cam._contract import Columns, Fit, Response, Several, Terms
from pandas_cam._errors import NotEstimableError
from pandas_cam._options import as_levels

# A residual below this share of the outcome's spread lies on the fitted plane.
_ON_THE_PLANE = 1e-5
# Just inside, so that rounding cannot choose between two rows.
_QUARTILES = 0.25 + 1e-9, 0.75 - 1e-9
# A linear scale could turn negative, so it stops at this share of its mean.
_LEAST_SCALE = 0.25
# In a tail, the normal interval needs so many rows for each term (Chernozhukov and Fernández-Val,
# 2011).
_TAIL_ROWS = 20


class QuantileRegression(Several):
    # For normal errors, a median has 0.64 of a mean's efficiency, a quartile 0.54, a decile 0.34.
    efficiency = 0.5

    def __init__(self, formula: str, q: Any, at: Any) -> None:
        super().__init__("quantreg", Terms(formula), Response(), at=at)
        self._levels = levels = as_levels(q)
        self._axis = Axis.of("quantile", levels) if levels.ndim else Axis({}, {})
        self.attrs |= {} if levels.ndim else {"q": float(levels)}

    def shape(self, terms: Array) -> tuple[Axis, Array, Axis]:
        axis = self._axis.times(Axis.of("term", terms))
        return axis, np.eye(axis.size), self._axis

    def fit(self, rows: Columns, weights: Array) -> Fit:
        fits = [self._at(q, rows["terms"], rows["response"], weights) for q in self._levels.flat]
        values, influences, _ = zip(*fits, strict=True)
        return Fit(
            np.concatenate(values), lambda new: np.vstack([each(new) for each in influences])
        )

    def _at(self, q: float, terms: Array, response: Array, weights: Array) -> Fit:
        from statsmodels.regression.quantile_regression import QuantReg, hall_sheather

        # Measured from least squares in its own spread, the outcome has no unit to upset the fit.
        start = terms @ (weights * response)
        left, rows = response - start @ terms, 1 / (weights @ weights)
        spread, relative = np.sqrt(weights @ left**2) or 1.0, weights / weights.mean()
        with warnings.catch_warnings(action="ignore"):
            model = QuantReg(left * relative / spread, (terms * relative).T)
            slopes = start + spread * model.fit(q, p_tol=1e-9, max_iter=5000).params
        sizes = np.abs(left) / (weights @ np.abs(left) or 1.0) - 1
        scale = (1 + terms @ (weights * sizes) @ terms).clip(_LEAST_SCALE)
        residuals, reach = (response - slopes @ terms) / scale, hall_sheather(rows, q)
        order = residuals.argsort()
        quartiles = residuals[order[weights[order].cumsum().searchsorted(_QUARTILES)]]
        width = np.ptp(quartiles) / 1.34 * np.ptp(ndtri([q - reach, q + reach]))
        if not width > _ON_THE_PLANE * spread:
            raise NotEstimableError(
                f"The outcome of {self.attrs['formula']!r} has too few distinct values on either "
                f"side of q={q:g} for a standard error. Choose a less extreme q, or use ordinal.",
                len(weights),
            )
        if weights @ (np.abs(residuals) < _ON_THE_PLANE * spread) > reach + len(terms) / rows:
            self.notes.append(
                f"Many rows of {self.attrs['formula']!r} are tied at q={q:g}, so the standard "
                "errors are rough. For an outcome with few values, use ordinal."
            )
        if (tail := min(q, 1 - q)) < 0.25 and tail * rows < _TAIL_ROWS * len(terms):
            self.notes.append(
                f"Few complete rows of {self.attrs['formula']!r} lie beyond q={q:g}, so its "
                "intervals are too short. Choose a less extreme q, or fewer terms."
            )
        kernel = 0.75 * (1 - (residuals / width) ** 2).clip(0) / width
        excess = weights * (kernel - (density := kernel @ weights)) / scale
        varying = cross(terms * excess, terms)
        noise = excess**2 @ inner(terms.T, terms.T) ** 2
        trust = max(1 - divide(noise, (varying**2).sum(), 1.0), 0.0)
        bread = np.linalg.inv(density * cross(terms * (weights / scale), terms) + trust * varying)

        def influence(new: Columns) -> Array:
            off = (new["response"] - slopes @ new["terms"]) / (_ON_THE_PLANE * spread)
            return bread @ new["terms"] * (q - (off < 0)) * (np.abs(off) > 1)

        return Fit(slopes, influence)
