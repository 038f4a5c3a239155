"""The warnings that a result calls for. Each kind appears at most once per call."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import bdtrc

from pandas_cam._cam.estimates import Estimates
from pandas_cam._errors import MissingnessWarning, NotEstimableError, listing, warn
from pandas_cam._options import Options
from pandas_cam._response_model.dependence import EVIDENT
from pandas_cam._response_model.weights import EXTREME_WEIGHT
from pandas_cam._typing import Array
from pandas_cam._variance.few_units import FEW_DF, too_few

MCAR_THRESHOLD = EVIDENT
# The fewest complete rows on which a one-helper model can be fitted.
MIN_ROWS_TO_LEARN = 4
_EXTREME = (
    f"some rows call for over {EXTREME_WEIGHT} times the average weight. A few rows then carry the "
    "estimate, and the interval may be too narrow."
)


def check_single(found: Estimates, columns: str) -> None:
    """Say so if a lone estimate could not use the incomplete rows."""
    if not found.unhelped[0]:
        return
    rows = int(found.n_complete[0])
    if found.reason and rows >= MIN_ROWS_TO_LEARN:
        warn(f"{found.reason} The estimate is the baseline.")
        return
    message = f"Too few complete rows ({rows}) to learn from the helpers of {columns}."
    if rows < MIN_ROWS_TO_LEARN:
        raise NotEstimableError(f"{message} Use more data, or aux=None for the plain statistic.")
    warn(f"{message} The estimate is the baseline. Use fewer helpers, or ones with fewer gaps.")


def check_cells(found: Estimates, expected: Array, name: Callable[[int], Any]) -> None:
    """List the cells that fell back or failed, among those where a result was ``expected``."""
    empty = np.isnan(found.fields["estimate"]).all(axis=1)
    failed = expected & empty
    failed &= found.unhelped | (found.n_complete < MIN_ROWS_TO_LEARN) | bool(found.reason)
    parts = []
    for cells, outcome in [(found.unhelped & ~empty, "the baseline"), (failed, "NaN")]:
        if cells.any():
            names = listing(map(name, cells.nonzero()[0].tolist()), limit=20)
            parts.append(f"The estimate is {outcome} for {names}.")
    if parts:
        reason = f" For example: {found.reason}" if found.reason else ""
        warn(f"Too few usable complete rows; see n_complete. {' '.join(parts)}{reason}")


def check_units(found: Estimates, options: Options) -> None:
    """Say so if a few clusters make up most of some variance."""
    if options.cluster is None:
        return
    known = found.fields["se"] >= 0
    df, scale = found.fields["ci_df"][known], found.fields["ci_scale"][known]
    few = too_few(df, scale)
    if not few.any():
        return
    which = f" for {few.sum()} of {few.size} estimates" if few.size > 1 else ""
    cause = (
        f"as few as {df.min() + 1:.1f} clusters' worth"
        if df.min() < FEW_DF
        else "the fit absorbs them"
    )
    warn(
        f"Few clusters of cluster={options.cluster!r} really count{which} ({cause}). The intervals "
        "and p-values allow for that, or are NaN where they cannot, but se is too small or "
        "unsteady: do not build on it. More clusters, or more equal ones, would help."
    )


def check_missingness(pvalues: Array, found: Estimates, options: Options) -> None:
    """Say what the estimate rests on, if the incomplete rows differ or a weight is extreme."""
    if found.extreme and options.response is not None:
        simplify = (
            "Simplify the propensity model, or keep" if options.probability is None else "Keep"
        )
        warn(
            f"Extreme {options.response} weights: {_EXTREME} {simplify} "
            "to rows that could have been complete."
        )
    tested = pvalues[~np.isnan(pvalues)]
    low = int((tested < MCAR_THRESHOLD).sum())
    if not low:
        return
    # Among thousands of cells, some fall below the threshold by chance.
    by_chance = bdtrc(low - 1, tested.size, MCAR_THRESHOLD) > 0.05
    if by_chance and tested.min() * tested.size > MCAR_THRESHOLD:
        return
    evidence = f"mcar_pvalue = {tested.min():.1g}"
    if tested.size > 1:
        evidence = f"mcar_pvalue < {MCAR_THRESHOLD} for {low} of {tested.size} estimates"
    explain = _not_mcar if options.response is None else _weights_are_off
    warn(explain(listing(found.at_fault), evidence, found, options), MissingnessWarning)


def _not_mcar(columns: str, evidence: str, found: Estimates, options: Options) -> str:
    finding = (
        f"The values of {columns} are not missing completely at random ({evidence}): the "
        "incomplete rows differ from the complete ones, so dropping them can mislead."
    )
    if options.assumes_mcar:
        given = {"method='classic'": options.classic, "gamma=": options.gamma is not None}
        given["controls="] = options.controls is not None
        fixed = " and ".join(name for name in given if given[name])
        return (
            f"{finding} With {fixed} the estimate assumes that they do not differ, so it may be "
            f"biased too. Leave out {fixed}, or pass propensity=... to weight the complete rows."
        )
    extreme = f" Here {_EXTREME}" if found.extreme else ""
    return (
        f"{finding} The estimate allows for that, provided that whether a value is missing depends "
        "only on observed values of the call's columns (missing at random). Put every column that "
        f"it may depend on in aux.{extreme}"
    )


def _weights_are_off(columns: str, evidence: str, found: Estimates, options: Options) -> str:
    rests_on = "them, and may be biased" if options.classic else "the outcome model alone"
    remedy = "Pass propensity=... to let the chances depend on every column of the call."
    if options.probability is not None:
        remedy = f"Check that {options.probability!r} is each row's chance of being complete."
    elif options.propensity is ...:
        remedy = "Add the columns that the chances depend on to aux."
    return (
        f"Rows that lack {columns} still differ from complete rows after weighting ({evidence}), "
        f"so the weights are off. The estimate rests on {rests_on}. {remedy}"
    )
