"""Quantiles, by correcting the distribution function and inverting it."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pandas_cam._cam.blocks import Block, baseline_weights
from pandas_cam._cam.contrasts import tally
from pandas_cam._cam.controls import FAR, NEAR, Controls, linear_controls
from pandas_cam._cam.estimates import Estimates, gather
from pandas_cam._cam.estimator import Correction, correct, implied, stretched
from pandas_cam._cam.gamma import choose_gamma
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.layout import Variable
from pandas_cam._engine.linalg import divide, inner
from pandas_cam._engine.names import Axis
from pandas_cam._engine.ranks import MAX_EXACT_ROWS
from pandas_cam._engine.rows import Chunk
from pandas_cam._errors import CamError
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.bent_fits import probit, with_bent_fits
from pandas_cam._statistics.copula import Copula
from pandas_cam._statistics.mean import means_of
from pandas_cam._statistics.sample import Sample, baseline_sample
from pandas_cam._statistics.user_controls import user_controls
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Baseline
from pandas_cam._variance.row_influences import Influences

# Few rows lie near one quantile, so γ and the variance are averaged over its neighbours,
# this far away in normal scores.
_NEIGHBOURS = np.array([0.0, -0.3, 0.3])
# Two ways to interpolate may differ by so many rows without a warning.
_FEW_ROWS = 5


class _GivenControls:
    """The caller's controls, which are the same at every level. ``Copula`` explains the methods."""

    def __init__(self, plan: Plan) -> None:
        block, self._controls = plan.whole, user_controls(plan, order=1, outputs=len(_NEIGHBOURS))
        near, far = (
            divide(inner(self._controls.values(block, np.zeros(()), side)[:, 0], w), w.sum(axis=-1))
            for side, w in [(NEAR, block.near), (FAR, block.far)]
        )
        self._contrast = near - far

    def __call__(self, levels: Array) -> Controls:
        return self._controls

    def contrast(self, levels: Array) -> Array:
        return self._contrast

    def invert(self, gamma: Array, targets: Array) -> Array:
        return np.clip(targets + inner(gamma, self._contrast)[:, None], 0, 1)


class Quantile(Statistic):
    batches = streams = True
    batch_rows = MAX_EXACT_ROWS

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
        sample, classes, counts = baseline_sample(plan)
        controls: Copula | _GivenControls
        if plan.options.controls is not None:
            controls = _GivenControls(plan)
        else:
            plan, fits = fit_regressions(plan, plan.layout.own, ranked=True)
            controls = Copula.fitted(plan, fits, classes, counts)
        first = plan.rows.each(partial(_first_look, plan, sample, controls), self._levels)
        differ, usual = _commonest(np.transpose([np.ravel(each.found.differ) for each in first]))
        settled = replace(plan, postponed=~usual).keep(usual[:, None])
        parts = plan.rows.each(
            lambda i: _one_level(settled, controls, first[i], differ[i]), range(len(first))
        )

        notes = [note for part in parts for note in part.pop("notes")]
        influences = Influences.stacked([part.pop("influences") for part in parts])
        by_slot = [
            np.stack([part.pop(name) for part in parts], 1) for name in ("gamma", "contrast")
        ]
        fields = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
        found = gather(replace(plan, postponed=settled.postponed), fields, *by_slot)
        found.influences, found.differ[:] = influences, differ.any()
        found.notes += notes + self._weights_note(plan, sample, found)
        unbounded = fields["unbounded"] & ~np.isnan(found.fields["estimate"])
        if len(levels := self._levels[unbounded.any(axis=0)]):
            found.notes.append(
                f"Too few complete rows of {self.columns[0]!r} lie beyond q={levels.tolist()} "
                "to bound it: the interval stops at the most extreme value and is too short. "
                "Choose a less extreme q."
            )
        return found

    def _weights_note(self, plan: Plan, sample: Sample, found: Estimates) -> list[str]:
        if not (plan.options.classic and plan.weighted):
            return []
        levels = self._levels[None]
        sample = replace(sample.exact_at(levels), as_copies=True).exact_at(levels)
        copied, classic = sample.at(levels), found.fields["cc_estimate"]
        rows_apart = np.abs(sample.rows_below(copied) - sample.rows_below(classic))
        matters = np.abs(copied - classic) > found.fields["cc_se"] / 4
        if not ((rows_apart > _FEW_ROWS) & matters).any():
            return []
        return [
            f"A few rows of {self.columns[0]!r} have much of the weight, and the classic "
            "quantile interpolates between their middles. Use method='pooled', which "
            "agrees with repeating the rows."
        ]


class Median(Quantile):
    def __init__(self, column: Hashable) -> None:
        super().__init__(column, 0.5)
        self.name = "median"


def _commonest(differ: Array) -> tuple[Array, Array]:
    """The usual verdicts (level) on whether the sides differ, and the cells that have them.

    Each verdict calls for its own steps, so the other cells of a batch are postponed.
    """
    distinct, kinds = np.unique(differ, axis=0, return_inverse=True)
    usual = np.bincount(kinds.ravel()).argmax()
    return distinct[usual], kinds.ravel() == usual


class _Look(NamedTuple):
    """The shares of rows below the baseline's quantile and its neighbours, by (cell, neighbour)."""

    level: float
    sample: Sample
    baseline: Baseline
    found: Correction


def _below(sample: Sample, level: Array) -> tuple[Sample, Array, Array]:
    """The largest values below a level (cell, 1) and its neighbours, and the shares up to them."""
    levels = ndtr(ndtri(level) + _NEIGHBOURS)
    sample = sample.exact_at(levels)
    return sample, *sample.up_to(levels)


def _first_look(
    plan: Plan, sample: Sample, controls: Copula | _GivenControls, level: float
) -> _Look:
    (column,) = plan.layout.own
    sample, cuts, shares = _below(sample, np.full((plan.rows.cells, 1), level))
    baseline = Baseline(
        shares, lambda block: (block.given(column)[:, None] <= cuts[..., None]) - shares[..., None]
    )
    return _Look(level, sample, baseline, correct(plan, baseline, controls(shares)))


def _shares_by_model(plan: Plan, sample: Sample, copula: Copula, level: Array) -> Correction:
    """The same as means of zeros and ones, which hold when the rows with gaps differ.

    The column's normal scores are those of the baseline rows alone. A probit fit on the
    predictions' scores is the copula's model, and does not depend on which rows it sees.
    """
    (column,), required = plan.layout.own, np.flatnonzero(plan.sets.required)
    _, cuts, shares = _below(sample, level)

    def below(chunk: Chunk) -> Array:
        found: Array = (chunk.variable(column)[:, None] <= cuts[..., None]) - shares[..., None]
        return np.where(baseline_weights(chunk, required)[:, None] > 0, found, np.nan)

    def is_below(block: Block) -> Array:
        return block.given(column) <= cuts[:, :1]

    plan = with_bent_fits(plan, probit(), is_below, copula.scores_of, plan.sets.active)[0]
    targets = [len(plan.layout.variables) + i for i in range(len(_NEIGHBOURS))]
    plan = plan.derive([Variable("below", (column,))] * len(targets), below)
    plan, fits = fit_regressions(plan, targets)
    by_model = means_of(targets, shares, np.eye(len(targets))[None])
    baseline = Baseline(
        shares, lambda block: block.values[:, targets], by_model=by_model, is_mean=True
    )
    return correct(plan, baseline, linear_controls(fits))


def _error(level: float, errors: Array, shares: Array) -> Array:
    """The standard error of a share at this level, from those of the neighbouring shares."""
    per_bernoulli = divide(errors**2, shares * (1 - shares)).mean(axis=1, keepdims=True)
    return np.sqrt(level * (1 - level) * per_bernoulli)


def _one_level(
    plan: Plan, controls: Copula | _GivenControls, look: _Look, differ: bool
) -> dict[str, Any]:
    """The fields (cell, 1), with γ and the contrasts (cell, slot)."""
    (level, sample, baseline, found), confidence = look, plan.options.level
    se, cc_se = (_error(level, s.se, found.cc_estimate) for s in (found.spread, found.cc_spread))
    gamma, final = found.gamma.mean(axis=1), found
    wanted, offset = np.full(se.shape, level), np.zeros(se.shape)
    if differ:
        assert isinstance(controls, Copula)
        controls = controls.on_near_rows()
        moved = controls(baseline.value)
        moments = tally(plan, baseline.influence, moved)
        gamma = choose_gamma(plan, moments, moved).values.mean(axis=1)
        # At the first estimate, the model says by how much the corrected function is still off.
        final = _shares_by_model(plan, sample, controls, controls.invert(gamma, wanted))
        share = final.cc_estimate[:, :1]
        offset = final.estimate[:, :1] - share + inner(gamma, controls.contrast(share))[:, None]
        # Far in a tail the corrected share can come out as 0 or less, and the baseline's cannot.
        inside = (final.estimate > 0) & (final.estimate < 1)
        se = _error(level, final.spread.se, np.where(inside, final.estimate, final.cc_estimate))
    margin = final.critical[:, :1] * se
    cc_margin = found.cc_spread.critical(confidence)[:, :1] * cc_se
    targets = np.nan_to_num(level - offset + margin * [0, -1, 1], nan=level)
    middle, lower, upper = np.hsplit(controls.invert(gamma, targets), 3)
    lower, upper = np.minimum(lower, middle), np.maximum(upper, middle)
    start, stop = np.clip([level - cc_margin, level + cc_margin], 0, 1)
    if not differ:
        start, stop = np.minimum(lower, start), np.maximum(upper, stop)
    ends = sample.outward(np.hstack([lower, upper, start, stop]))
    sample = sample.exact_at(np.hstack([middle, wanted, ends]))

    estimate, cc_estimate = sample.at(middle), sample.at(wanted)
    low = np.minimum(sample.bound(lower, upper=False), estimate)
    high = np.maximum(sample.bound(upper, upper=True), estimate)
    step = np.nan_to_num(cc_estimate - estimate)[:, 0]
    contrasts = stretched(gamma, controls.contrast(middle), step)
    # One slope of the quantile function, across both intervals, serves both standard errors.
    slope = cc_slope = sample.slope(start, stop)
    if differ:
        # The two quantiles lie apart, so each has its own slope.
        slope = divide(high - low, 2 * margin)
        gamma, contrasts = implied(gamma, contrasts, step, plan.sets.active.argmax(axis=1))
    return {
        "estimate": estimate,
        "se": slope * se,
        "ci_low": low,
        "ci_high": high,
        "cc_estimate": cc_estimate,
        "cc_se": cc_slope * cc_se,
        "mcar_pvalue": found.mcar_pvalue[:, :1],
        "ci_df": final.spread.df[:, :1],
        "ci_scale": final.spread.scale[:, :1],
        # The more rows lie below a value, the lower the quantile.
        "influences": final.first(-1.0).influences,
        "gamma": gamma,
        "contrast": contrasts,
        "unbounded": ~(margin < min(level, 1 - level)) | (differ & ((lower == 0) | (upper == 1))),
        "notes": final.notes,
    }
