"""The warnings that a result calls for. Each kind appears at most once per call."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import bdtrc

from pandas_cam._cam.estimates import Estimates
from pandas_cam._errors import MissingnessWarning, NotEstimableError, listing, warn
from pandas_cam._options import Options
from pandas_cam._typing import Array
from pandas_cam._variance.few_units import FEW_DF, too_few

MCAR_THRESHOLD = 0.001
# The fewest complete rows on which a one-helper model can be fitted.
MIN_ROWS_TO_LEARN = 4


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


def check_missingness(
    pvalues: Array, columns: str, options: Options, first_steps: list[str]
) -> None:
    """``first_steps`` are what the caller must do before propensity= can work."""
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
    warn(
        f"{_finding(columns, evidence, options)} {_remedy(options, first_steps)}",
        MissingnessWarning,
    )


def _finding(columns: str, evidence: str, options: Options) -> str:
    """What the test found, and what the estimate rests on."""
    if options.response is not None:
        return (
            f"Rows with gaps in {columns} still differ from complete rows after weighting "
            f"({evidence}), so the weights are off. The estimate rests on "
            + ("the helpers' model alone." if options.doubly_robust else "them, and may be biased.")
        )
    found = (
        f"The gaps in {columns} are not missing completely at random ({evidence}): rows with gaps "
        "differ from complete rows, so dropping them can mislead."
    )
    if options.classic or options.gamma is not None or options.controls is not None:
        return f"{found} This estimate assumes that they do not differ, so it may be biased too."
    linear = options.formula is None and options.learner is None and not options.flexible
    model = "linear model" if linear else "model in model="
    return (
        f"{found} This estimate is right if the gaps depend only on observed values of the call's "
        f"columns, and the {model} holds for the rows with gaps too."
    )


def _remedy(options: Options, first_steps: list[str]) -> str:
    if options.probability is not None:
        return f"Check that {options.probability!r} is each row's chance of being complete."
    if options.propensity is ...:
        return "Add the columns that the gaps depend on to aux."
    if options.propensity is not None:
        return "Pass propensity=... to let the gaps depend on every column of the call."
    fixed = [f"{name}=" for name in ("gamma", "controls") if getattr(options, name) is not None]
    steps = [*first_steps, *(f"leave out {name}" for name in fixed), "pass propensity=..."]
    return f"As a safeguard, {' and '.join(steps)} to weight the complete rows."
