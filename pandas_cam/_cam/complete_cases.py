"""Report the complete-case estimate as pandas gives it, and refit it under replicate weights."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import compress

import numpy as np

from pandas_cam._arrays import Array, divide, inner
from pandas_cam._cam.contrasts import with_step
from pandas_cam._cam.mcar_test import predictions_pvalue
from pandas_cam._cam.report import IMBALANCE, Influences, Report, efficiency
from pandas_cam._errors import NotEstimableError
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.patterns import Patterns
from pandas_cam._plan.plan import Plan
from pandas_cam._response_model.dependence import EVIDENT, find_links
from pandas_cam._response_model.weights import Inputs
from pandas_cam._variance.design import Scores
from pandas_cam._variance.replicates import Replicates
from pandas_cam._variance.spread import Arms, Spread

# Gives the factors (replicate, row) by which the replicates multiply a block's weights.
Weigh = Callable[[Block], Array]


def estimate_and_compare(plan: Plan, estimate: Callable[[Plan], Report]) -> Report:
    """The estimates. If weights set in unasked, ``estimate`` runs again without them, for the
    ``cc_`` fields.
    """
    estimates = estimate(plan)
    fields = estimates.fields
    # Imbalance that the weights leave is for the outcome model to mend, which may be wrong.
    matters = ~(np.abs(fields["estimate"] - fields["cc_estimate"]) <= fields["se"])
    asked = plan.options.assumes_mcar or plan.options.response is not None
    fields[IMBALANCE] = np.where(matters | asked, fields["mcar_pvalue"], 1.0)
    if (plain := plan.complete_cases) is not None:
        pvalue = np.fmin(predictions_pvalue(plain), plan.diagnostics.pvalue)[:, None]
        estimates.fields["mcar_pvalue"] = pvalue + 0 * estimates.fields["se"]
        # Even without a control, the weights have used the incomplete rows.
        estimates.uncorrected &= ~estimates.reweighted
        try:
            alone = estimate(replace(plain, patterns=plain.patterns.emptied()))
            _take_baseline(estimates, alone, plain.patterns)
        except NotEstimableError:
            nothing = estimates.fields["se"] * np.nan
            estimates.fields |= dict.fromkeys(("cc_estimate", "cc_se", "efficiency"), nothing)
    if estimates.extreme or (fields[IMBALANCE] < EVIDENT).any():
        estimates.at_fault = _columns_at_fault(plan)
    return estimates


def _take_baseline(estimates: Report, baseline: Report, patterns: Patterns) -> None:
    """Show ``baseline`` as the complete-case estimate. The step from it joins the contrasts."""
    step = estimates.take_complete_cases(baseline)
    if not len(estimates.patterns):
        # No pattern has a control, as when the response of a curve is missing.
        shown = patterns.shown
        commonest = shown.observed[shown.place[0, shown.n[0].argsort()[-1:]]]
        estimates.patterns = commonest
        estimates.n = patterns.n_incomplete[:, None][:, : len(commonest)]
        estimates.gamma = estimates.contrast = np.zeros((*step.shape, len(commonest)))
    parts = estimates.gamma, estimates.contrast
    estimates.gamma, estimates.contrast = with_step(
        *parts, step, divide(estimates.n, patterns.n_rows[:, None])
    )

    if estimates.covariance is not None and baseline.covariance is not None:
        estimates.covariance = np.array([estimates.covariance[0], baseline.covariance[1]])
    weighted, plain = estimates.influences, baseline.influences
    if isinstance(weighted, Influences) and isinstance(plain, Influences):
        estimates.influences = weighted.with_baseline_of(plain)
    elif isinstance(weighted, Scores) and isinstance(plain, Scores):
        ids, *places = np.intersect1d(weighted.ids, plain.ids, return_indices=True)
        values = weighted.values[0][..., places[0]], plain.values[1][..., places[1]]
        estimates.influences = Scores(ids, np.array(values))


def _columns_at_fault(plan: Plan) -> list[Hashable]:
    """The required columns whose missingness depends on something, or else does so the most."""
    layout, overlap = plan.data.layout, plan.patterns.overlap
    at_fault = layout.mask(layout.required) & overlap.incomplete
    if at_fault.any(axis=0).sum() > 1:
        links = find_links(plan.data.rows, Inputs.of_default(layout), overlap, plan.data.scatter)
        strongest = links.statistic.max(axis=1, initial=0.0) * at_fault
        evident = links.excess(at_fault, EVIDENT / len(at_fault)) > 0
        at_fault = evident if evident.any() else at_fault & (strongest == strongest.max())
    return list(compress(layout.labels, np.asarray(at_fault.any(axis=0))))


def refit_replicates(
    estimates: Report, plan: Plan, refit: Callable[[Plan, Weigh], Array | None]
) -> None:
    """``refit`` gives the complete-case estimate (replicate, output), with NaN where it fails.

    With few clusters, or half-samples, θ̂_r − θ̂ differs from its linear approximation by enough to
    move a standard error by a tenth. So the complete-case estimate is refitted under each
    replicate's weights. The corrected estimate gets the same remainder, in proportion to its
    standard error.
    """
    plan, fields = plan.complete_cases or plan, estimates.fields
    design, influences = plan.data.rows.design, estimates.influences
    if not isinstance(design, Replicates) or not isinstance(influences, Influences):
        return
    # Weights that were fitted would have to be fitted again.
    if (plan.response and plan.response.inverse is not None) or not (fields["cc_se"] > 0).any():
        return
    with np.errstate(all="ignore"):
        refitted = refit(plan, lambda block: design.factors(block.labels))
    if refitted is None:
        return

    ids, scores = influences.scores()
    before = np.array([fields["se"], fields["cc_se"]])
    scores = scores * divide(before, np.sqrt(inner(scores, scores)))[..., None]
    exact = (refitted.T - fields["cc_estimate"][..., None]) * np.sqrt(design.scale)
    # Under a decreasing link, the influences point the other way.
    scores *= np.where(np.nansum(exact * scores[1], axis=-1, keepdims=True) < 0, -1, 1)
    remainder = np.where(np.isfinite(exact - scores[1]), exact - scores[1], 0.0)
    scores += np.minimum(divide(before, before[1]), 1.0)[..., None] * remainder
    se, cc_se = np.sqrt(inner(scores, scores))

    spread = Spread(se, fields["ci_df"], fields["ci_scale"])
    critical = spread.critical(plan.options.level)
    lengths = np.abs(np.array([fields["ci_low"], fields["ci_high"]]) - fields["estimate"])
    below, above = Arms.of(lengths, before[0], critical).at(critical * divide(se, before[0], 1.0))
    fields |= {"se": se, "cc_se": cc_se, "efficiency": efficiency(se, cc_se)}
    fields |= {"ci_low": fields["estimate"] - below, "ci_high": fields["estimate"] + above}
    if "pvalue" in fields:
        fields["pvalue"] = spread.pvalue(fields["estimate"])
    estimates.influences = Scores(ids, np.nan_to_num(scores))
    estimates.covariance = estimates.influences.covariance()
