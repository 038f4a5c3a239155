"""The CAM step itself, for any statistic that behaves like a mean of per-row terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pandas_cam._core.balance import balance_pvalue
from pandas_cam._core.contrasts import tally
from pandas_cam._core.controls import Controls
from pandas_cam._core.dependence import one_regression, sides_differ
from pandas_cam._core.estimates import Estimates, gather
from pandas_cam._core.gamma import choose_gamma
from pandas_cam._core.influence import Baseline, RowInfluence
from pandas_cam._core.linalg import cross, divide, inner
from pandas_cam._core.modelled import unfitted_note
from pandas_cam._core.plan import Plan
from pandas_cam._core.row_influences import Influences
from pandas_cam._core.scores import Scores
from pandas_cam._core.uncertainty import Spread, measure
from pandas_cam._core.unseen import unseen_covariance
from pandas_cam._errors import listing
from pandas_cam._typing import Array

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
    options = plan.options
    design = plan.design(1 if baseline.regressors is None else baseline.regressors.rank)
    moments = tally(plan, baseline.influence, controls)
    gamma, contrast, value = choose_gamma(plan, moments, controls), moments.contrast, baseline.value
    estimate = value - inner(gamma.values, contrast)
    impossible = _outside(estimate, baseline) & (options.gamma is None)
    estimate, gamma = np.where(impossible, value, estimate), gamma.without(impossible)
    influence = RowInfluence(plan, baseline, controls, moments, gamma)
    pvalue = balance_pvalue(plan, controls, moments, influence)

    differ = sides_differ(plan, controls.fits, pvalue, controls.linear)
    df_used, weights = gamma.df_used, gamma.values
    # A lone regression of a mean is the joint model's estimate already.
    wanted = (differ & ~(one_regression(plan) & baseline.is_mean))[:, None] & contrast.any(axis=-1)
    notes: list[str] = []
    measured_on = plan
    if baseline.by_model is not None and controls.fits is not None and wanted.any():
        if modelled := baseline.by_model(plan, controls.fits, np.asarray(wanted.any(axis=1))):
            where = wanted & modelled.where & ~_outside(modelled.value, baseline)
            influence.take_from(modelled._replace(where=where), plan.sets.n_baseline[:, None])
            if wide := modelled.widened:
                measured_on = replace(plan, rows=wide.rows, centre=wide.centre)
            estimate = np.where(where, modelled.value, estimate)
            df_used = np.where(where, modelled.rank, df_used)
            weights = np.where(
                where[..., None], implied(weights, contrast, value - estimate)[0], weights
            )
            wanted, impossible, notes = wanted & ~where, impossible & ~where, list(modelled.notes)
        else:
            # One step from a fit that has no solution near it could land anywhere.
            estimate, gamma = value, gamma.without(np.ones(value.shape, bool))
            influence = RowInfluence(plan, baseline, controls, moments, gamma)
            df_used, weights = gamma.df_used, gamma.values
        notes += [unfitted_note(plan)] * bool(wanted.any())
    notes += [_dropped_note(plan)] * bool(impossible.any())

    unseen = unseen_covariance(plan, baseline, controls, moments, gamma.values, estimate)
    if derived is not None:
        (estimate, own), (value, base) = derived(estimate), derived(value)
        influence.jacobians, df_used = np.array([own, base]), df_used.max(axis=1, keepdims=True)
        unseen = cross(own @ unseen, own)
    measured = measure(measured_on, design, influence, df_used, unseen)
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
        measured.covariance, measured.influences, measured.alone, differ, tuple(notes),
        measured.skewness,
    )  # fmt: skip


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
