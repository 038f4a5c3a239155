"""The CAM step itself, for any statistic that behaves like a mean of per-row terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from pandas_cam._cam.contrasts import tally
from pandas_cam._cam.controls import Controls
from pandas_cam._cam.estimates import Estimates, gather
from pandas_cam._cam.gamma import Gamma, choose_gamma
from pandas_cam._cam.mcar_test import BalanceTest
from pandas_cam._cam.plan import Plan
from pandas_cam._core.dependence import is_fixed, one_regression, sides_differ
from pandas_cam._core.modelled import Modelled, unfitted_note
from pandas_cam._engine.linalg import cross, divide, inner
from pandas_cam._errors import listing
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Baseline, RowInfluence
from pandas_cam._variance.row_influences import Influences
from pandas_cam._variance.scores import Scores
from pandas_cam._variance.uncertainty import Spread, measure
from pandas_cam._variance.unseen import unseen_covariance

Interval = Callable[[Array, Array], tuple[Array, Array]]
# Takes the outputs (cell, output) to others, and gives its Jacobian (cell, other, output).
Derived = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Correction:
    """The corrected statistic, on the scale on which it is linear."""

    plan: Plan
    estimate: Array
    spread: Spread
    cc_estimate: Array
    cc_spread: Spread
    mcar_pvalue: Array
    gamma: Array
    contrast: Array
    covariance: Array | None
    influences: Influences | Scores | None
    # Which outputs rest on a row that is alone in its level.
    alone: Array | bool = False
    # The cells whose gaps evidently depend on what was observed, and were not weighted for it.
    differ: Array | bool = False
    notes: tuple[str, ...] = ()
    skewness: Array | float = 0.0

    @property
    def critical(self) -> Array:
        return self.spread.critical(self.plan.options.level)

    def mapped(self, function: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Self:
        """Each output on another scale, by a monotone function with this slope."""
        estimate, cc_estimate = function(self.estimate), function(self.cc_estimate)
        return replace(
            self,
            estimate=estimate,
            spread=self.spread.scaled(slope(self.estimate)),
            cc_estimate=cc_estimate,
            cc_spread=self.cc_spread.scaled(slope(self.cc_estimate)),
            contrast=stretched(self.gamma, self.contrast, cc_estimate - estimate),
        )

    def first(self, sign: float = 1.0) -> Self:
        """The first output alone. ``sign`` turns its influences round."""
        assert isinstance(self.influences, Influences)
        names = "estimate", "cc_estimate", "mcar_pvalue", "gamma", "contrast"
        return replace(
            self,
            spread=Spread(*(values[:, :1] for values in self.spread)),
            cc_spread=Spread(*(values[:, :1] for values in self.cc_spread)),
            covariance=None,
            influences=self.influences.mapped(sign * np.eye(1, self.estimate.shape[1])),
            **{name: getattr(self, name)[:, :1] for name in names},
        )

    def estimates(self, interval: Interval | None = None) -> Estimates:
        """Finish, with ``interval(estimate, margin)`` if the interval is not symmetric."""
        low, high = (interval or symmetric)(self.estimate, self.critical * self.spread.se)
        fields = {
            "estimate": self.estimate, "se": self.spread.se, "ci_low": low, "ci_high": high,
            "cc_estimate": self.cc_estimate, "cc_se": self.cc_spread.se,
            "mcar_pvalue": self.mcar_pvalue, "ci_df": self.spread.df, "ci_scale": self.spread.scale,
        }  # fmt: skip
        found = gather(self.plan, fields, self.gamma, self.contrast)
        found.covariance, found.influences = self.covariance, self.influences
        found.notes += self.notes
        found.differ |= self.differ
        return found


def symmetric(estimate: Array, margin: Array) -> tuple[Array, Array]:
    return estimate - margin, estimate + margin


def correct(
    plan: Plan,
    baseline: Baseline,
    controls: Controls,
    derived: Derived | None = None,
    in_place: bool = False,
) -> Correction:
    """Weigh the contrasts, subtract them, and work out the uncertainty.

    With ``in_place``, each ``derived`` output stands for the one in its place, and shows its test.
    """
    design = plan.design(1 if baseline.regressors is None else baseline.regressors.rank)
    quadratic = baseline.quadratic and controls.quadratic
    moments = tally(plan.quartic if quadratic else plan, baseline.influence, controls)
    gamma, contrast, value = choose_gamma(plan, moments, controls), moments.contrast, baseline.value
    estimate = value - inner(gamma.values, contrast)
    impossible = _outside(estimate, baseline) & (plan.options.gamma is None)

    def step_with(gamma: Gamma) -> _Step:
        influence = RowInfluence(plan, baseline, controls, moments, gamma)
        estimate = value - inner(gamma.values, contrast)
        return _Step(
            plan, estimate, gamma.values, gamma.values, gamma.df_used, influence, impossible
        )

    step = step_with(gamma.without(impossible))
    test = BalanceTest(plan, controls, moments, step.influence)
    differ = cache(lambda: sides_differ(plan, controls.fits, test.pvalue, controls.linear))
    # A lone regression of a mean is the joint model's estimate already.
    modelled = ~(one_regression(plan) & baseline.is_mean)[:, None] & contrast.any(axis=-1)
    if baseline.by_model and controls.fits and modelled.any() and not is_fixed(plan):
        cells = np.asarray((wanted := modelled & differ()[:, None]).any(axis=1))
        if plan.may_postpone(cells):
            plan = replace(plan, postponed=cells)
        elif cells.any() and (found := baseline.by_model(plan, controls.fits, cells)):
            step = _by_model(step, baseline, contrast, wanted, found)
        elif cells.any():
            # One step from a fit that has no solution near it could land anywhere.
            step = step_with(gamma.without(np.ones(value.shape, bool)))
            step = step._replace(notes=(unfitted_note(plan),))
    notes = step.notes + (_dropped_note(plan),) * bool(step.impossible.any())

    estimate, weights, df_used, influence = step.estimate, step.shown, step.df_used, step.influence
    unseen = unseen_covariance(plan, baseline, controls, moments, step.gamma, estimate)
    if derived is not None:
        (estimate, own), (value, base) = derived(estimate), derived(value)
        influence.jacobians, df_used = np.array([own, base]), df_used.max(axis=1, keepdims=True)
        unseen = cross(own @ unseen, own)
    measured, pvalue = measure(step.plan, design, influence, df_used, unseen, test), test.pvalue
    spread = measured.spread
    if derived is not None:
        shared, contrast, least = derived_contrasts(own, weights, contrast, pvalue)
        weights = np.where(weights != 0, weights, shared) if in_place else shared
        contrast, pvalue = divide(shared * contrast, weights), pvalue if in_place else least
        contrast = stretched(weights, contrast, value - estimate)
    elif gamma.variance is not None and baseline.parameters == 1 and np.isinf(spread.df).all():
        by_paper = (gamma.variance > 0) & weights.any(axis=-1)
        spread = spread._replace(se=np.where(by_paper, np.sqrt(np.abs(gamma.variance)), spread.se))
    return Correction(
        plan, estimate, spread, value, measured.cc_spread, pvalue, weights, contrast,
        measured.covariance, measured.influences, measured.alone, differ(), notes,
        measured.skewness,
    )  # fmt: skip


class _Step(NamedTuple):
    """From the baseline to the estimate."""

    # The one whose rows have the variables that the influence reads.
    plan: Plan
    estimate: Array
    # The fitted weights, and those that the result shows.
    gamma: Array
    shown: Array
    df_used: Array
    influence: RowInfluence
    # The outputs that stay at the baseline, since the step would leave their range.
    impossible: Array
    notes: tuple[str, ...] = ()


def _by_model(
    step: _Step, baseline: Baseline, contrast: Array, wanted: Array, modelled: Modelled
) -> _Step:
    """The step with the joint model's estimate, wherever that is wanted and usable."""
    plan, where = step.plan, wanted & modelled.where & ~_outside(modelled.value, baseline)
    step.influence.take_from(modelled._replace(where=where), plan.sets.n_baseline[:, None])
    estimate, wide = np.where(where, modelled.value, step.estimate), modelled.widened
    shown = implied(step.gamma, contrast, baseline.value - estimate)[0]
    return step._replace(
        plan=plan if wide is None else replace(plan, rows=wide.rows, centre=wide.centre),
        estimate=estimate,
        shown=np.where(where[..., None], shown, step.gamma),
        df_used=np.where(where, modelled.rank, step.df_used),
        impossible=step.impossible & ~where,
        notes=modelled.notes + (unfitted_note(plan),) * bool((wanted & ~where).any()),
    )


def _outside(estimate: Array, baseline: Baseline) -> Array:
    return (estimate < baseline.bounds[0]) | (estimate > baseline.bounds[1])


def _dropped_note(plan: Plan) -> str:
    return (
        f"The correction would take an estimate for {listing(plan.own_labels)} beyond its possible "
        "values, so that estimate is the baseline, with gamma 0. Use fewer helpers, or more data."
    )


def derived_contrasts(
    jacobian: Array, gamma: Array, contrast: Array, pvalue: Array
) -> tuple[Array, Array, Array]:
    """γ, contrasts and the test for combinations of outputs, whose own γ may differ.

    Each gets the largest γ, the contrasts that then make its step, and Bonferroni's p-value.
    """
    largest = np.take_along_axis(gamma, np.abs(gamma).argmax(axis=1)[:, None], axis=1)
    steps = jacobian @ (gamma * contrast)
    tested = (jacobian != 0) & ~np.isnan(pvalue)[:, None]
    least = np.where(tested, pvalue[:, None], np.inf).min(axis=-1)
    pvalue = np.where(tested.any(axis=-1), np.minimum(least, 1) * tested.sum(axis=-1), np.nan)
    return np.broadcast_to(largest, steps.shape), divide(steps, largest), np.minimum(pvalue, 1)


def stretched(gamma: Array, contrast: Array, step: Array) -> Array:
    """The contrasts on the scale at which they make this step, so that the CAM identity holds."""
    return contrast * divide(step, inner(gamma, contrast), fill=1.0)[..., None]


def implied(
    gamma: Array, contrast: Array, step: Array, spare: Array | int = -1
) -> tuple[Array, Array]:
    """The weights nearest to ``gamma`` with which the contrasts make this step, and the contrasts.

    Where they are all zero, the ``spare`` one shows the whole step.
    """
    places = np.arange(contrast.shape[-1])
    shown = places == places[spare][..., None]
    contrast = contrast + shown * (step * ~contrast.any(axis=-1))[..., None]
    # A second round restores the digits that cancel when a contrast is huge.
    for _ in range(2):
        lacking = divide(step - inner(gamma, contrast), inner(contrast, contrast))
        gamma = gamma + contrast * lacking[..., None]
    return gamma, contrast
