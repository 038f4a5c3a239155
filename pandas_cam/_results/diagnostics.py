"""The warnings that a result calls for. Each kind appears at most once per call."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import bdtrc

from pandas_cam._core.allowance import FEW_DF, too_few
from pandas_cam._core.estimates import Estimates
from pandas_cam._errors import MissingnessWarning, NotEstimableError, listing, warn
from pandas_cam._options import Options
from pandas_cam._typing import Array

MCAR_THRESHOLD = 0.001
# The fewest complete rows on which a one-helper model can be fitted.
MIN_ROWS_TO_LEARN = 4


def check_single(found: Estimates, columns: str) -> None:
    """Say so if a lone estimate could not use the incomplete rows."""
    if not found.unhelped[0]:
        return
    rows = int(found.n_complete[0])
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


def check_missingness(pvalues: Array, columns: str, options: Options) -> None:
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
    if options.propensity is None:
        message = (
            f"The gaps in {columns} are not missing completely at random ({evidence}): rows with "
            "gaps differ from complete rows. Dropping them is then biased, and this estimate "
            "removes only the bias that its helpers' model explains. If the gaps depend on "
            "columns that you have, name those in propensity=."
        )
    else:
        message = (
            f"Rows with gaps in {columns} still differ from complete rows after weighting "
            f"({evidence}), so the estimate may be biased. Add columns or terms to propensity=."
        )
    warn(message, MissingnessWarning)
