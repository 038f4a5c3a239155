"""Choose the sets of columns on which to compare the complete rows with the incomplete ones.

Each set gives one contrast. The paper has a set for each pattern. That does not scale to many
incomplete analysis variables, so the default *pools* their patterns: a set then names auxiliary
variables alone, and its contrast is the average over those patterns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.census import distinct, pattern_order
from pandas_cam._engine.layout import FEATURE_ROLES, Layout
from pandas_cam._engine.linalg import count_shared, sum_by
from pandas_cam._errors import CamError, listing
from pandas_cam._options import Options
from pandas_cam._typing import Array

FREQUENT_SETS = 8
# With several analysis variables, single auxiliary ones join each of the commonest subsets.
FREQUENT_ANCHORS = 3
MAX_CLASSIC_PATTERNS = 200
# Each complete row is looked at under every pooled pattern. So the commonest patterns are kept
# until patterns × rows reaches this budget, and between these limits.
_BUDGET, _FEWEST_PATTERNS, _MOST_PATTERNS = 2**22, 64, 1024


class Patterns(NamedTuple):
    """The patterns of the columns whose missing values have a step in the response model."""

    # Those columns (column), and which of them each pattern lacks (pattern, column).
    columns: Array
    lacking: Array
    # The incomplete rows (cell, set, pattern); 0 for a pattern that is not used.
    n: Array
    # Whether the controls differ by pattern. If not, only the response model's weights do.
    pooled: bool


class Shown(NamedTuple):
    """What a result lists along its dim `pattern`: each set, with each pooled pattern."""

    # Which columns each has (pattern, column), and each (cell, slot)'s place among them.
    observed: Array
    place: Array
    # The incomplete rows (cell, slot); 0 for a slot that is not used.
    n: Array


@dataclass(frozen=True)
class Sets:
    """Arrays are by (cell, set), since the cells of a batch have different sets."""

    required: Array
    # The columns (cell, set, column) that the rows on both sides observe.
    observed: Array
    active: Array
    # Whether an incomplete row must have exactly these columns, as in the paper's A_m.
    exact: Array
    n_near: Array
    n_far: Array
    n_baseline: Array
    n_other: Array
    # Whether a cell has enough incomplete rows for a contrast, whatever its complete ones.
    wanted: Array
    # The rows (cell, column) that observe each column.
    n_observed: Array
    # None if all incomplete rows have one such pattern, or nothing depends on it.
    patterns: Patterns | None = None

    @property
    def pooled(self) -> bool:
        return self.patterns is not None and self.patterns.pooled

    @property
    def observed_by_pattern(self) -> Array:
        """The columns (cell, set, pattern, column) that each control reads."""
        if self.patterns is None or not self.pooled:
            return self.observed[:, :, None]
        return self.observed[:, :, None] | self.patterns.columns & ~self.patterns.lacking

    def emptied(self) -> "Sets":
        """No set at all, which leaves the complete rows' estimate."""
        by_set = "observed", "active", "exact", "n_near", "n_far"
        return replace(self, patterns=None, **{name: getattr(self, name)[:, :0] for name in by_set})

    @cached_property
    def shown(self) -> Shown:
        n = self.patterns.n if self.patterns and self.pooled else self.n_far[..., None]
        n = (n * self.active[..., None]).reshape(len(n), n[0].size).astype(np.int64)
        columns = self.observed_by_pattern.reshape(*n.shape, len(self.required))
        candidates, ids = distinct(columns[n > 0].T)
        used = np.unique(ids)
        used = used[pattern_order(candidates[used])]
        index, place = np.zeros(n.shape, int), np.zeros(len(candidates), int)
        place[used] = np.arange(len(used))
        index[n > 0] = place[ids]
        return Shown(candidates[used], index, n)


class Wanted(NamedTuple):
    """What the statistic and the response model ask of the sets."""

    # The rows that make up one term of the statistic.
    order: int
    # The columns that have a step, and those that a control may read.
    steps: Array
    usable: Array
    pools: bool
    weighted: bool


def rows_to_fit(parameters: Array) -> Array:
    """Baseline rows a φ_m needs. With fewer, its own noise outweighs what it can add."""
    return parameters + 1 + np.maximum(2, parameters // 2)


def observes(sets: Array, patterns: Array) -> Array:
    """Whether each pattern (last axis of the result) has every column of each set."""
    return count_shared(sets, ~patterns.T) == 0


def choose_sets(
    patterns: Array, counts: Array, layout: Layout, options: Options, asked: Wanted
) -> Sets:
    """From the patterns (pattern, column) of the rows, and their counts (cell, pattern)."""
    required = np.ones(len(layout.labels), bool) if options.classic else layout.mask(layout.own)
    complete = (patterns >= required).all(axis=1)
    baseline, other = counts * complete, counts * (~complete & patterns.any(axis=1))
    n_observed = (baseline + other) @ patterns
    always = n_observed == (baseline + other).sum(axis=1, keepdims=True)
    pooled = (asked.steps | required) & asked.pools

    if options.controls is not None:
        candidates = _control_sets(layout, options, asked.usable)
        chosen = np.ones((len(counts), len(candidates)), bool)
    elif options.classic and asked.weighted:
        candidates, chosen = asked.usable[None], np.full((1, 1), asked.usable.any())
    elif options.classic:
        candidates, chosen = patterns, other >= (1 if options.integrate else options.min_count)
    else:
        visible, ids = distinct((patterns & asked.usable & ~pooled).T)
        near, far = (sum_by(ids.astype(np.intp), len(visible), each) for each in (baseline, other))
        candidates, chosen = _frequent_sets(visible, near, far, layout)
    used = np.flatnonzero(chosen.any(axis=0))
    if options.classic and len(used) > MAX_CLASSIC_PATTERNS:
        raise CamError(
            f"method='classic' would weigh {len(used)} patterns, and the limit is "
            f"{MAX_CLASSIC_PATTERNS}. Use method='pooled', or fewer helpers."
        )
    used = used[pattern_order(candidates[used])]
    candidates, chosen = candidates[used], chosen[:, used]

    members = inside = observes(candidates, patterns)
    exact = np.zeros(len(candidates), bool)
    if not options.integrate and not asked.weighted:
        same = inside & (candidates.sum(axis=1)[:, None] == patterns.sum(axis=1))
        exact = same.any(axis=1)
        members = np.where(exact[:, None], same, inside)
    n_near, n_far = baseline @ inside.T.astype(float), other @ members.T.astype(float)

    by_pattern = None
    if asked.pools or (asked.weighted and not options.classic):
        rows = counts * ~complete if options.response else other
        by_pattern = _patterns(patterns, rows, other, members, asked, options)
    observed = candidates | (pooled & always & asked.usable)[:, None]
    informed = observed.any(axis=2)
    if by_pattern is not None:
        columns, lacking, n, _ = by_pattern
        n *= informed[..., None] | (columns & ~lacking).any(axis=1) & asked.pools
        n_far, informed = n.sum(axis=2), n.any(axis=2)
    chosen = chosen & (n_far >= max(asked.order, options.min_count))
    chosen &= informed
    wanted = chosen.any(axis=1)
    chosen &= n_near > asked.order

    index = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
    slots = np.arange(len(counts))[:, None], index
    return Sets(
        required, observed[slots], chosen[slots], exact[index], n_near[slots], n_far[slots],
        baseline.sum(axis=1), other.sum(axis=1), wanted, n_observed,
        by_pattern and by_pattern._replace(n=by_pattern.n[slots]),
    )  # fmt: skip


def _patterns(
    patterns: Array,
    incomplete: Array,
    other: Array,
    members: Array,
    asked: Wanted,
    options: Options,
) -> Patterns | None:
    """The ``other`` rows (cell, pattern) are those of the ``incomplete`` that observe anything."""
    columns = asked.steps & asked.usable
    kinds, ids = distinct((~patterns & columns).T)
    if len(np.unique(ids[incomplete.any(axis=0)])) <= 1:
        return None
    ids = ids.astype(np.intp)
    limit = np.clip(_BUDGET // incomplete.sum(axis=1).max(), _FEWEST_PATTERNS, _MOST_PATTERNS)
    kept = _most_frequent(sum_by(ids, len(kinds), other), limit)
    n = sum_by(ids, len(kinds), other[:, None] * members) * kept[:, None]
    n *= n >= (options.min_count if asked.pools else 1)
    used = n.any(axis=(0, 1))
    return Patterns(columns, kinds[used], n[..., used], asked.pools)


def _control_sets(layout: Layout, options: Options, usable: Array) -> Array:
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
    if (unusable := np.flatnonzero(sets.any(axis=0) & ~usable)).size:
        raise CamError(
            f"With {options.response}=, controls can read only columns without gaps, and "
            f"{listing(layout.labels[i] for i in unusable)} has some. Use model= instead."
        )
    return sets


def _most_frequent(counts: Array, limit: int) -> Array:
    """Ties at the cut are all left out, so that no order of rows or columns can matter."""
    if counts.shape[1] <= limit:
        return counts > 0
    return counts > -np.partition(-counts, limit, axis=1)[:, limit, None]


def _frequent_sets(
    patterns: Array, baseline: Array, other: Array, layout: Layout
) -> tuple[Array, Array]:
    """The most frequent patterns, and single auxiliary variables where patterns are too rare."""
    frequent = _most_frequent(other, FREQUENT_SETS)
    own = layout.mask(layout.own)
    present = baseline + other > 0
    auxiliary = (present @ patterns) & ~own
    incomplete = auxiliary & (present @ ~patterns)
    crowded = baseline.sum(axis=1) < rows_to_fit(np.array(len(layout.with_role(*FEATURE_ROLES))))
    if not (incomplete.any() or crowded.any()):
        return patterns, frequent

    own_patterns, ids = distinct(patterns[:, own].T)
    by_anchor = other @ (ids[:, None] == np.arange(len(own_patterns))).astype(float)
    anchored = _most_frequent(by_anchor, FREQUENT_ANCHORS)
    anchored &= (incomplete.any(axis=1) | crowded)[:, None]
    singles = np.where(crowded[:, None], auxiliary, incomplete)
    cells, which = frequent.nonzero()
    owners, sets = [cells], [patterns[which]]
    for position in np.flatnonzero(anchored.any(axis=0)):
        anchor = np.zeros(len(own), bool)
        anchor[own] = own_patterns[position]
        cells = anchored[:, position].nonzero()[0]
        owners.append(cells)
        sets.append(anchor | (auxiliary & ~incomplete)[cells])
        cells, which = (singles & anchored[:, position, None]).nonzero()
        owners.append(cells)
        sets.append(anchor | np.eye(len(own), dtype=bool)[which])
    candidates, ids = distinct(np.concatenate(sets).T)
    chosen = np.zeros((len(other), len(candidates)), bool)
    chosen[np.concatenate(owners), ids] = True
    return candidates, chosen
