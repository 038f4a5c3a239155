"""Choose the sets of columns on which to compare the baseline rows with the others."""

from dataclasses import dataclass

import numpy as np

from pandas_cam._cam.census import distinct, pattern_order
from pandas_cam._engine.layout import FEATURE_ROLES, Layout
from pandas_cam._engine.linalg import count_shared
from pandas_cam._errors import CamError, listing
from pandas_cam._options import Options
from pandas_cam._typing import Array

FREQUENT_SETS = 8
# With several own columns, single helpers join each of the commonest subsets of those.
FREQUENT_ANCHORS = 3
MAX_CLASSIC_PATTERNS = 200


@dataclass(frozen=True)
class Sets:
    """Each cell's sets, as slots (cell, slot) that point into one list of patterns."""

    required: Array
    patterns: Array
    index: Array
    active: Array
    # Whether an other row must have exactly this pattern, as in the paper's A_m.
    exact: Array
    n_near: Array
    n_far: Array
    n_baseline: Array
    n_other: Array
    # Whether a cell has enough other rows for a contrast, whatever its baseline.
    wanted: Array
    # Whether each (cell, column) has gaps.
    gappy: Array

    @property
    def observed(self) -> Array:
        return self.patterns[self.index]


def rows_to_fit(parameters: Array) -> Array:
    """Baseline rows a φ_m needs. With fewer, its own noise outweighs what it can add."""
    return parameters + 1 + np.maximum(2, parameters // 2)


def observes(sets: Array, patterns: Array) -> Array:
    """Whether each pattern (last axis of the result) has every column of each set."""
    return count_shared(sets, ~patterns.T) == 0


def choose_sets(
    patterns: Array,
    counts: Array,
    layout: Layout,
    options: Options,
    order: int,
    alike: Array | None,
) -> Sets:
    """Under a response model, the sides are ``alike`` only in some columns, which are the set."""
    required = np.ones(len(layout.labels), bool) if options.classic else layout.mask(layout.own)
    complete = (patterns >= required).all(axis=1)
    baseline, other = counts * complete, counts * (~complete & patterns.any(axis=1))

    if options.controls is not None:
        candidates = control_sets(layout, options)
        chosen = np.ones((len(counts), len(candidates)), bool)
        if alike is not None and (unlike := np.flatnonzero(candidates.any(axis=0) & ~alike)).size:
            raise CamError(
                f"With {options.response}=, controls can read only columns without gaps, and "
                f"{listing(layout.labels[i] for i in unlike)} has some. Use model= instead."
            )
    elif alike is not None:
        candidates, chosen = alike[None], np.full((1, 1), alike.any())
    elif options.classic:
        candidates, chosen = patterns, other >= (1 if options.integrate else options.min_count)
    else:
        candidates, chosen = _pooled(patterns, baseline, other, layout)
    used = np.flatnonzero(chosen.any(axis=0))
    if options.classic and len(used) > MAX_CLASSIC_PATTERNS:
        raise CamError(
            f"method='classic' would weigh {len(used)} patterns, and the limit is "
            f"{MAX_CLASSIC_PATTERNS}. Use method='pooled', or fewer helpers."
        )
    used = used[pattern_order(candidates[used])]
    candidates, chosen = candidates[used], chosen[:, used]

    inside = observes(candidates, patterns)
    n_near, n_far = baseline @ inside.T.astype(float), other @ inside.T.astype(float)
    exact = np.zeros(len(candidates), bool)
    if not options.integrate and alike is None:
        same = inside & (candidates.sum(axis=1)[:, None] == patterns.sum(axis=1))
        exact = same.any(axis=1)
        n_far = np.where(exact, other @ same.T.astype(float), n_far)
    chosen = chosen & (n_far >= max(order, options.min_count))
    wanted = chosen.any(axis=1)
    chosen &= n_near > order

    index = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
    slots = np.arange(len(counts))[:, None], index
    return Sets(
        required, candidates, index, chosen[slots], exact[index], n_near[slots], n_far[slots],
        baseline.sum(axis=1), other.sum(axis=1), wanted, (baseline + other > 0) @ ~patterns,
    )  # fmt: skip


def control_sets(layout: Layout, options: Options) -> Array:
    """The columns that each of the caller's controls reads."""
    keys = list(options.controls or ())
    sets = np.array([[label in key for label in layout.labels] for key in keys])
    required = np.ones(len(layout.labels), bool) if options.classic else layout.mask(layout.own)
    for key, columns in zip(keys, sets, strict=True):
        if not key or (columns >= required).all():
            raise CamError(
                f"The controls key {key!r} describes no incomplete row. "
                "Name the columns that such rows do observe."
            )
        if (sets == columns).all(axis=1).sum() > 1:
            raise CamError(f"Two controls keys name the columns {key!r}. Keep one of them.")
    return sets


def _most_frequent(counts: Array, limit: int) -> Array:
    """Ties at the cut are all left out, so that no order of rows or columns can matter."""
    if counts.shape[1] <= limit:
        return counts > 0
    return counts > -np.partition(-counts, limit, axis=1)[:, limit, None]


def _pooled(patterns: Array, baseline: Array, other: Array, layout: Layout) -> tuple[Array, Array]:
    """The most frequent patterns, and single helpers where whole patterns are too rare."""
    frequent = _most_frequent(other, FREQUENT_SETS)
    own = layout.mask(layout.own)
    present = baseline + other > 0
    helpers = (present @ patterns) & ~own
    gappy = helpers & (present @ ~patterns)
    crowded = baseline.sum(axis=1) < rows_to_fit(np.array(len(layout.with_role(*FEATURE_ROLES))))
    if not (gappy.any() or crowded.any()):
        return patterns, frequent

    own_patterns, ids = distinct(patterns[:, own].T)
    by_anchor = other @ (ids[:, None] == np.arange(len(own_patterns))).astype(float)
    anchored = _most_frequent(by_anchor, FREQUENT_ANCHORS)
    anchored &= (gappy.any(axis=1) | crowded)[:, None]
    singles = np.where(crowded[:, None], helpers, gappy)

    cells, which = frequent.nonzero()
    owners, sets = [cells], [patterns[which]]
    for position in np.flatnonzero(anchored.any(axis=0)):
        anchor = np.zeros(len(own), bool)
        anchor[own] = own_patterns[position]
        cells = anchored[:, position].nonzero()[0]
        owners.append(cells)
        sets.append(anchor | (helpers & ~gappy)[cells])
        cells, which = (singles & anchored[:, position, None]).nonzero()
        owners.append(cells)
        sets.append(anchor | np.eye(len(own), dtype=bool)[which])
    candidates, ids = distinct(np.concatenate(sets).T)
    chosen = np.zeros((len(other), len(candidates)), bool)
    chosen[np.concatenate(owners), ids] = True
    return candidates, chosen & candidates.any(axis=1)
