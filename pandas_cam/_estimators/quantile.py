"""Quantiles, by correcting the distribution function and inverting it."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pandas_cam._core.controls import FAR, NEAR, Controls, linear_controls
from pandas_cam._core.correction import Correction, correct, implied, stretched
from pandas_cam._core.estimates import Estimates, gather
from pandas_cam._core.influence import Baseline
from pandas_cam._core.linalg import divide
from pandas_cam._core.names import Axis
from pandas_cam._core.plan import Plan
from pandas_cam._core.regressions import fit_regressions
from pandas_cam._core.rows import Variable
from pandas_cam._core.uncertainty import Influences
from pandas_cam._errors import CamError
from pandas_cam._estimators.base import Statistic
from pandas_cam._estimators.bent_fits import probit, with_bent_fits
from pandas_cam._estimators.copula import Copula
from pandas_cam._estimators.mean import means_of
from pandas_cam._estimators.sample import Sample
from pandas_cam._estimators.user_controls import user_controls
from pandas_cam._typing import Array

# Few rows lie near one quantile, so γ and the variance are averaged over its neighbours,
# this far away in normal scores.
_NEIGHBOURS = np.array([0.0, -0.3, 0.3])
# Two ways to interpolate may differ by so many rows without a warning.
_FEW_ROWS = 5


# The controls for "below the quantile at these levels", for each level.
LevelControls = Callable[[Array], Controls]


class Quantile(Statistic):
    def __init__(self, column: Hashable, q: Any) -> None:
        super().__init__("quantile", [column])
        try:
            levels = np.asarray(q, float)
        except (TypeError, ValueError):
            levels = np.array(np.nan)
        if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
            raise CamError(f"q must be one or more numbers strictly between 0 and 1, not {q!r}.")
        self._levels = np.atleast_1d(levels)
        if levels.ndim:
            self.axis = Axis.of("quantile", levels)
        else:
            self.attrs["q"] = float(levels)

    def unit(self, units: list[str]) -> str:
        return units[0]

    def estimate(self, plan: Plan) -> Estimates:
        rows = plan.table.chunk().values[0, plan.layout.own[0]], plan.whole.base[0]
        sample = Sample(*rows, as_copies=not plan.options.classic)
        plan, controls = _controls(plan, sample)
        parts = [_one_level(plan, sample, controls, level) for level in self._levels]
        differ = np.any([part.pop("differ") for part in parts])
        notes = [note for part in parts for note in part.pop("notes")]
        influences = Influences.stacked([part.pop("influences") for part in parts])
        fields = {name: np.array([[part[name] for part in parts]]) for name in parts[0]}
        unbounded, by_slot = self._levels[fields.pop("unbounded")[0]], ("gamma", "contrast")
        found = gather(plan, fields, *[fields.pop(name) for name in by_slot])
        found.influences, found.differ[:] = influences, differ
        found.notes += notes
        if plan.options.classic and plan.weighted:
            both = Sample(*rows).at(self._levels), found.fields["cc_estimate"][0]
            between = np.ptp(sample.sorted.searchsorted(both), axis=0)
            if ((between > _FEW_ROWS) & (np.ptp(both, axis=0) > found.fields["cc_se"] / 4)).any():
                found.notes.append(
                    f"A few rows of {self.columns[0]!r} have much of the weight, and the classic "
                    "quantile interpolates between their middles. Use method='pooled', which "
                    "agrees with repeating the rows."
                )
        if len(unbounded):
            found.notes.append(
                f"Too few complete rows of {self.columns[0]!r} lie beyond q={unbounded.tolist()} "
                "to bound it: the interval stops at the most extreme value and is too short. "
                "Choose a less extreme q."
            )
        return found


class Median(Quantile):
    def __init__(self, column: Hashable) -> None:
        super().__init__(column, 0.5)
        self.name = "median"


def _controls(plan: Plan, sample: Sample) -> tuple[Plan, LevelControls]:
    if plan.options.controls is not None:
        given = user_controls(plan, order=1, outputs=len(_NEIGHBOURS))
        return plan, lambda levels: given
    plan, fits = fit_regressions(plan, plan.layout.own, ranked=True)
    return plan, Copula.fitted(plan, fits, sample.values)


def _below(sample: Sample, level: float) -> tuple[Array, Array]:
    """Which rows lie below the baseline's quantile and its neighbours, and their shares of it."""
    cuts = sample.at(ndtr(ndtri(level) + _NEIGHBOURS))[:, None]
    # Everything lies at or below the maximum, which would leave no variance to measure.
    below = np.where(cuts < sample.sorted[-1], sample.values <= cuts, sample.values < cuts)
    return below, np.average(below, axis=1, weights=sample.weights)


def _shares_below(plan: Plan, sample: Sample, controls: LevelControls, level: float) -> Correction:
    """The CAM estimate of the share of rows below the quantile, and below its neighbours."""
    below, shares = _below(sample, level)
    influence = (below - shares[:, None])[None]
    baseline = Baseline(shares[None], lambda block: influence[..., block.span])
    return correct(plan, baseline, controls(shares))


def _shares_by_model(
    plan: Plan, sample: Sample, scores: dict[int, Array], level: float
) -> Correction:
    """The same as means of zeros and ones, which hold when the rows with gaps differ.

    The column's normal scores are those of the baseline rows alone. A probit fit on the
    predictions' scores is the copula's model, and does not depend on which rows it sees.
    """
    below, shares = _below(sample, level)
    plan = with_bent_fits(plan, probit(), below[0] * 1.0, scores)[0]
    centred = np.where(sample.weights > 0, below - shares[:, None], np.nan)
    targets = [len(plan.table.arrays) + i for i in range(len(shares))]
    variables = [Variable("below", tuple(plan.layout.own))] * len(shares)
    plan, fits = fit_regressions(plan.extend(plan.table.extend(variables, list(centred))), targets)
    by_model = means_of(targets, shares[None], np.eye(len(shares))[None])
    baseline = Baseline(
        shares[None], lambda block: block.values[:, targets], by_model=by_model, is_mean=True
    )
    return correct(plan, baseline, linear_controls(fits))


def _error(level: float, errors: Array, shares: Array) -> Array:
    """The standard error of a share at this level, from those of the neighbouring shares."""
    return np.sqrt(level * (1 - level) * divide(errors**2, shares * (1 - shares)).mean())


def _one_level(plan: Plan, sample: Sample, controls: LevelControls, level: float) -> dict[str, Any]:
    from scipy.optimize import brentq

    found, block = _shares_below(plan, sample, controls, level), plan.whole
    se, cc_se = (_error(level, s.se, found.cc_estimate) for s in (found.spread, found.cc_spread))
    gamma, differ = found.gamma[0].mean(axis=0), bool(np.any(found.differ))
    if differ:
        assert isinstance(controls, Copula)
        scores, controls = controls.scores, controls.on_near_rows(plan)
        gamma = _shares_below(plan, sample, controls, level).gamma[0].mean(axis=0)
    near, far = (divide(side[0], side[0].sum(axis=1)[:, None]) for side in (block.near, block.far))

    def contrast(at: float) -> Array:
        values = controls(np.array([at])).values
        on_near, on_far = (values(block, np.zeros(()), side) for side in (NEAR, FAR))
        return (near * on_near[0, 0] - far * on_far[0, 0]).sum(axis=1)

    def invert(target: float) -> float:
        """The baseline's level at which the corrected distribution function is ``target``."""
        if not gamma.any():
            return target

        def excess(at: float) -> float:
            return at - gamma @ contrast(at) - target

        if excess(0.0) >= 0:
            return 0.0
        return 1.0 if excess(1.0) <= 0 else brentq(excess, 0.0, 1.0, xtol=1e-11)

    final, offset = found, 0.0
    if differ:
        # At the first estimate, the model says by how much the corrected function is still off.
        final = _shares_by_model(plan, sample, scores, invert(level))
        share = final.cc_estimate[0, 0]
        offset = final.estimate[0, 0] - (share - gamma @ contrast(share))
        # Far in a tail the corrected share can come out as 0 or less, and the baseline's cannot.
        inside = (final.estimate > 0) & (final.estimate < 1)
        se = _error(level, final.spread.se, np.where(inside, final.estimate, final.cc_estimate))

    margin = final.critical[0, 0] * se
    cc_margin = found.cc_spread.critical(plan.options.level)[0, 0] * cc_se
    middle, lower, upper = (invert(level - offset + step) for step in (0.0, -margin, margin))
    lower, upper = min(lower, middle), max(upper, middle)
    estimate, step = sample.at(middle), sample.at(level) - sample.at(middle)
    low = np.minimum(sample.bound(lower, upper=False), estimate)
    high = np.maximum(sample.bound(upper, upper=True), estimate)
    contrasts = stretched(gamma, contrast(middle), step)
    if differ:
        # The two quantiles lie apart, so each has its own slope.
        slope = divide(high - low, 2 * margin)
        cc_slope = sample.slope(level - cc_margin, level + cc_margin)
        gamma, contrasts = implied(gamma, contrasts, step, plan.sets.active[0].argmax())
    else:
        # One slope of the quantile function, across both intervals, serves both standard errors.
        slope = cc_slope = sample.slope(
            min(lower, level - cc_margin), max(upper, level + cc_margin)
        )

    return {
        "estimate": estimate,
        "se": slope * se,
        "ci_low": low,
        "ci_high": high,
        "cc_estimate": sample.at(level),
        "cc_se": cc_slope * cc_se,
        "mcar_pvalue": found.mcar_pvalue[0, 0],
        "ci_df": final.spread.df[0, 0],
        "ci_scale": final.spread.scale[0, 0],
        # The more rows lie below a value, the lower the quantile.
        "influences": final.first(-1.0).influences,
        "gamma": gamma,
        "contrast": contrasts,
        "unbounded": not margin < level < 1 - margin or (differ and (lower == 0 or upper == 1)),
        "differ": differ,
        "notes": final.notes,
    }
