"""Report the complete-case answer as pandas gives it, beside an estimate that was weighted."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import compress

import numpy as np

from pandas_cam._cam.estimates import Estimates, efficiency, with_step
from pandas_cam._cam.mcar_test import predictions_pvalue
from pandas_cam._cam.plan import Plan
from pandas_cam._errors import NotEstimableError
from pandas_cam._response_model.dependence import EVIDENT, find_links
from pandas_cam._response_model.inputs import Inputs
from pandas_cam._variance.row_influences import Influences
from pandas_cam._variance.scores import Scores


def estimate_and_compare(plan: Plan, estimate: Callable[[Plan], Estimates]) -> Estimates:
    found = estimate(plan)
    if (plain := plan.complete_cases) is not None:
        found.fields["mcar_pvalue"] = predictions_pvalue(plain)[:, None] + 0 * found.fields["se"]
        # Even without a control, the weights have used the incomplete rows.
        found.unhelped &= ~found.reweighted
        try:
            take_baseline(found, estimate(replace(plain, sets=plain.sets.emptied())), plain)
        except NotEstimableError:
            blank_baseline(found)
    if (found.fields["mcar_pvalue"] < EVIDENT).any():
        found.at_fault = _columns_at_fault(plan)
    return found


def blank_baseline(found: Estimates) -> None:
    """For an estimate that the complete rows alone cannot give."""
    nothing = found.fields["se"] * np.nan
    found.fields |= dict.fromkeys(("cc_estimate", "cc_se", "efficiency"), nothing)


def take_baseline(found: Estimates, baseline: Estimates, plain: Plan) -> None:
    """Show this as the complete rows' estimate. The step from it joins the contrasts."""
    step = np.nan_to_num(baseline.fields["cc_estimate"] - found.fields["cc_estimate"])
    found.fields |= {name: baseline.fields[name] for name in ("cc_estimate", "cc_se")}
    found.fields["efficiency"] = efficiency(found.fields["se"], found.fields["cc_se"])
    if not len(found.patterns):
        # No pattern has a control, as when the response of a curve is missing.
        shown = plain.sets.shown
        commonest = shown.observed[shown.place[0, shown.n[0].argsort()[-1:]]]
        found.patterns, found.n = commonest, plain.sets.n_other[:, None][:, : len(commonest)]
        found.gamma = found.contrast = np.zeros((*step.shape, len(commonest)))
    shares = found.n / (plain.sets.n_baseline + plain.sets.n_other).clip(1)[:, None]
    found.gamma, found.contrast = with_step(found.gamma, found.contrast, step, shares)

    own, other = found.influences, baseline.influences
    if found.covariance is not None and baseline.covariance is not None:
        found.covariance = np.array([found.covariance[0], baseline.covariance[1]])
    if isinstance(own, Influences) and isinstance(other, Influences):
        found.influences = own.with_baseline_of(other)
    elif isinstance(own, Scores) and isinstance(other, Scores):
        ids, *places = np.intersect1d(own.ids, other.ids, return_indices=True)
        values = own.values[0][..., places[0]], other.values[1][..., places[1]]
        found.influences = Scores(ids, np.array(values))


def _columns_at_fault(plan: Plan) -> list[Hashable]:
    """The required columns whose missing values depend on something, or else do so the most."""
    required = plan.sets.required & plan.overlap.incomplete
    if required.any(axis=0).sum() > 1:
        inputs = Inputs.of_default(plan.layout, np.flatnonzero(plan.sets.required).tolist())
        links = find_links(plan.rows, inputs, plan.overlap, plan.scatter)
        strongest = links.statistic.max(axis=1, initial=0.0) * required
        evident = links.excess(required, EVIDENT / len(required)) > 0
        required = evident if evident.any() else required & (strongest == strongest.max())
    return list(compress(plan.layout.labels, np.asarray(required.any(axis=0))))
