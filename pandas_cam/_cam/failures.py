"""Which bootstrap replicates and contrasts can be used, when the caller's function can fail."""

import numpy as np

from pandas_cam._cam.plan import Plan
from pandas_cam._errors import NotEstimableError, listing
from pandas_cam._typing import Array

# The resamples that fail are the extreme ones, so beyond this share the rest would mislead.
MAX_FAILED_SHARE = 0.25


def sift(
    plan: Plan, actual: Array, replicates: Array, causes: dict[int, str]
) -> tuple[Array, Array, list[str]]:
    """The terms and the replicates to keep, and what to say of the others.

    ``actual`` is (term, output), with the baseline first, and ``causes`` says why a term failed.
    """
    failed, total = np.asarray(~np.isfinite(replicates).all(axis=2)), len(replicates)
    failed |= ~np.isfinite(actual).all(axis=1)
    counts, columns = failed.sum(axis=0), listing(plan.own_labels)
    if counts[0] > MAX_FAILED_SHARE * total:
        raise NotEstimableError(
            f"The statistic of {columns} failed on {counts[0]} of {total} bootstrap resamples: "
            f"{causes[0]}. Resamples repeat some rows and lack others, so it needs more rows, or "
            "fewer rare categories.",
            plan.sets.n_baseline[0],
        )
    kept, notes = np.ones(len(actual), bool), []
    while failed[:, kept].any(axis=1).mean() > MAX_FAILED_SHARE:
        kept[1 + np.argmax(counts[1:] * kept[1:])] = False
    if len(dropped := np.flatnonzero(~kept)):
        index, n = (each.reshape(len(kept) - 1, -1)[dropped - 1] for each in plan.sets.shown[1:])
        labels = [plan.pattern_labels[i] for i in index[n > 0]]
        notes.append(
            f"The control for the pattern {listing(labels)} is left out, since it failed on "
            f"{counts[dropped].min()} or more of {total} bootstrap resamples: "
            f"{causes[dropped[0]]}. Give your own with controls=, or use a built-in estimator."
        )
    usable = np.asarray(~failed[:, kept].any(axis=1))
    if not usable.all():
        notes.append(
            f"The statistic{' or a control' * bool((counts * kept)[1:].any())} failed on "
            f"{(~usable).sum()} of {total} bootstrap resamples: "
            f"{causes[np.argmax(counts * kept).item()]}. They are left out, so the interval may be "
            "a little short."
        )
    return kept, usable, notes
