"""The sets of columns on which complete rows are compared with incomplete ones.

Each set m gives one contrast, which has two sides. Its *complete side* is the complete rows that
observe the set, and its *incomplete side* is the other rows that do.

The paper has a set for each pattern of missing values. That does not scale to many incomplete
analysis variables, so the default *pools* their patterns: a set then names auxiliary variables
alone, and its contrast is the average over the pooled patterns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array, count_shared, divide, sum_by
from pandas_cam._engine.census import distinct, distinct_in_order, pattern_order
from pandas_cam._engine.rows import FEATURE_ROLES, FOUND, Layout
from pandas_cam._errors import CamError, listing
from pandas_cam._options import Options
from pandas_cam._response_model.order import Overlap
from pandas_cam._response_model.weights import ResponseModel

FREQUENT_SETS = 8
# Single auxiliary variables join each of so many commonest patterns of the analysis variables.
_FREQUENT_ANCHORS = 3
MAX_CLASSIC_PATTERNS = 200
# Each complete row is looked at under every pooled pattern, so only the commonest are kept.
_MOST_PATTERNS = 1024


class Pool(NamedTuple):
    """The patterns of the columns whose missing values have a step in the response model."""

    # Those columns (column), and which of them each pattern lacks (pattern, column).
    columns: Array
    lacking: Array
    # The incomplete rows (cell, set, pattern); 0 for a pattern that is not used.
    n: Array
    # Whether the controls differ by pattern. If not, only the response model's weights do.
    has_controls: bool
    # The total weight (cell, set, pattern) of the complete side's odds and of the incomplete side.
    totals: tuple[Array, ...] | None = None


class Shown(NamedTuple):
    """What a result lists along its dim `pattern`: each set, with each pooled pattern."""

    # The columns (pattern, column) of each, and each cell's places (cell, entry) among them.
    observed: Array
    place: Array
    # The incomplete rows (cell, entry); 0 for an entry that is not used.
    n: Array


@dataclass(frozen=True)
class Patterns:
    """Arrays are by (cell, set), since the cells of a batch may have different sets."""

    # The columns (cell, set, column) that the rows on both sides observe.
    observed: Array
    active: Array
    # Whether an incomplete row must have exactly these columns, as in the paper's A_m.
    exact: Array
    n_complete_side: Array
    n_incomplete_side: Array
    # By cell: all complete and incomplete rows, and whether the latter suffice for a contrast.
    n_complete: Array
    n_incomplete: Array
    wanted: Array
    overlap: Overlap
    # None if all incomplete rows have one such pattern, or nothing depends on it.
    pool: Pool | None = None

    @property
    def pooled(self) -> bool:
        return self.pool is not None and self.pool.has_controls

    @property
    def n_rows(self) -> Array:
        return self.n_complete + self.n_incomplete

    @property
    def incomplete_share(self) -> Array:
        """By (cell, 1)."""
        return divide(self.n_incomplete, self.n_rows)[:, None]

    @property
    def shares(self) -> Array:
        """Each pooled pattern's share (cell, set, pattern) of its set's incomplete side."""
        if self.pool is None or self.pool.totals is None or not self.pooled:
            return np.ones((*self.active.shape, 1))
        weights = self.pool.totals[1]
        return divide(weights, weights.sum(axis=2, keepdims=True))

    @property
    def observed_by_pattern(self) -> Array:
        """The columns (cell, set, pattern, column) that each control reads."""
        if self.pool is None or not self.pooled:
            return self.observed[:, :, None]
        return self.observed[:, :, None] | self.pool.columns & ~self.pool.lacking

    def emptied(self) -> Self:
        """No set at all, which leaves the complete-case estimate."""
        by_set: dict[str, Any] = {
            name: getattr(self, name)[:, :0]
            for name in ("observed", "active", "exact", "n_complete_side", "n_incomplete_side")
        }
        return replace(self, pool=None, **by_set)

    @property
    def shown_shares(self) -> Array:
        """Of all rows, by (cell, entry)."""
        return divide(self.shown.n, self.n_rows[:, None])

    @cached_property
    def shown(self) -> Shown:
        n = self.pool.n if self.pool and self.pooled else self.n_incomplete_side[..., None]
        n = (n * self.active[..., None]).reshape(len(n), n[0].size).astype(np.int64)
        columns = self.observed_by_pattern.reshape(*n.shape, self.observed.shape[2])
        observed, places = distinct_in_order(columns[n > 0])
        place = np.zeros(n.shape, int)
        place[n > 0] = places
        return Shown(observed, place, n)


def observes(sets: Array, patterns: Array) -> Array:
    """Whether each pattern (the last axis of the result) has every column of each set."""
    return count_shared(sets, ~patterns.T) == 0


class Tally(NamedTuple):
    """The columns (pattern, column) that the rows observe, and such rows by (cell, pattern)."""

    observed: Array
    complete: Array
    incomplete: Array


class Wanted(NamedTuple):
    """What the statistic and the response model ask of the sets."""

    # The rows that make up one term of the statistic, and whether its controls can be pooled.
    order: int
    pools: bool
    # The columns that have a step in the response model, and those that a control may read.
    steps: Array
    usable: Array
    response: ResponseModel | None


def choose_patterns(
    overlap: Overlap, counts: Array, layout: Layout, options: Options, wanted: Wanted
) -> Patterns:
    """``counts`` (cell, pattern) includes the rows that observe nothing; the overlap does not."""
    observed, required = overlap.patterns, layout.mask(layout.required)
    is_complete = (observed >= required).all(axis=1)
    tally = Tally(observed, overlap.counts * is_complete, overlap.counts * ~is_complete)
    if options.controls is None:
        candidates = frequent_sets if options.method.frequent_sets else one_set_per_pattern
        sets, chosen = candidates(tally, layout, options, wanted)
    else:
        sets = _sets_of_controls(layout, options, wanted.usable)
        chosen = np.ones((len(counts), len(sets)), bool)
    used = np.flatnonzero(chosen.any(axis=0))
    used = used[pattern_order(sets[used])]
    sets, chosen = sets[used], chosen[:, used]

    # Which patterns (set, pattern) can lie on the complete side, and on the incomplete one.
    members = others = observes(sets, observed)
    exact = np.zeros(len(sets), bool)
    if not options.integrate and wanted.response is None:
        same = members & (sets.sum(axis=1)[:, None] == observed.sum(axis=1))
        exact = same.any(axis=1)
        others = np.where(exact[:, None], same, members)
    n_complete_side = tally.complete @ members.T.astype(float)
    n_incomplete_side = tally.incomplete @ others.T.astype(float)

    pool = None
    if wanted.pools or (wanted.response is not None and wanted.response.augmented):
        modelled = counts * ~is_complete if options.response else tally.incomplete
        pool = _pool(tally, modelled, others, wanted, options)
    # A pooled column that no row lacks belongs to every set.
    never_missing = (wanted.steps | required) & wanted.pools & ~overlap.incomplete
    columns = sets | (never_missing & wanted.usable)[:, None]
    informed: Any = columns.any(axis=2)
    if pool is not None:
        sees_any = (pool.columns & ~pool.lacking).any(axis=1) & wanted.pools
        pool = pool._replace(n=pool.n * (informed[..., None] | sees_any))
        n_incomplete_side, informed = pool.n.sum(axis=2), pool.n.any(axis=2)
    chosen = chosen & informed & (n_incomplete_side >= max(wanted.order, options.min_count))
    has_incomplete = chosen.any(axis=1)
    chosen &= n_complete_side > wanted.order

    # Each cell's own sets come first.
    order = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
    at = np.arange(len(counts))[:, None], order
    return Patterns(
        columns[at], chosen[at], exact[order], n_complete_side[at], n_incomplete_side[at],
        tally.complete.sum(axis=1), tally.incomplete.sum(axis=1), has_incomplete, overlap,
        pool and pool._replace(n=pool.n[at]),
    )  # fmt: skip


def one_set_per_pattern(
    tally: Tally, layout: Layout, options: Options, wanted: Wanted
) -> tuple[Array, Array]:
    """The paper's sets (set, column), and which of them each cell may use (cell, set)."""
    if wanted.response is not None:
        return wanted.usable[None], np.full((1, 1), wanted.usable.any())
    chosen = tally.incomplete >= (1 if options.integrate else options.min_count)
    if (count := np.count_nonzero(chosen.any(axis=0))) > MAX_CLASSIC_PATTERNS:
        raise CamError(
            f"method='classic' would weigh {count} patterns, and the limit is "
            f"{MAX_CLASSIC_PATTERNS}. Use method='pooled', or fewer auxiliary variables."
        )
    return tally.observed, chosen


def frequent_sets(
    tally: Tally, layout: Layout, options: Options, wanted: Wanted
) -> tuple[Array, Array]:
    """The most frequent patterns, and single auxiliary variables where patterns are too rare."""
    analysis = layout.mask(layout.analysis)
    pooled = (wanted.steps | analysis) & wanted.pools
    patterns, ids = distinct((tally.observed & wanted.usable & ~pooled).T)
    both = np.array([tally.complete, tally.incomplete])
    complete, incomplete = sum_by(ids.astype(np.intp), len(patterns), both)
    frequent, present = _most_frequent(incomplete, FREQUENT_SETS), complete + incomplete > 0
    # By (cell, column): the auxiliary variables that some row has, and those that some row lacks.
    auxiliary = (present @ patterns) & ~analysis
    partly_missing = auxiliary & (present @ ~patterns)
    own = ~layout.from_source(*FOUND)[layout.with_role(*FEATURE_ROLES)]
    # A crowded cell has too few complete rows for a regression on all of them.
    crowded = complete.sum(axis=1) < rows_to_fit(own.sum())
    if not (partly_missing.any() or crowded.any()):
        return patterns, frequent

    # An anchor is a pattern of the analysis variables, to which auxiliary variables are added.
    anchors, ids = distinct(patterns[:, analysis].T)
    by_anchor = incomplete @ (ids[:, None] == np.arange(len(anchors))).astype(float)
    anchored = _most_frequent(by_anchor, _FREQUENT_ANCHORS)
    anchored &= (partly_missing.any(axis=1) | crowded)[:, None]
    singles = np.where(crowded[:, None], auxiliary, partly_missing)
    cells, which = frequent.nonzero()
    owners, sets = [cells], [patterns[which]]
    for position in np.flatnonzero(anchored.any(axis=0)):
        anchor = np.zeros(len(analysis), bool)
        anchor[analysis] = anchors[position]
        cells = anchored[:, position].nonzero()[0]
        owners.append(cells)
        sets.append(anchor | (auxiliary & ~partly_missing)[cells])
        cells, which = (singles & anchored[:, position, None]).nonzero()
        owners.append(cells)
        sets.append(anchor | np.eye(len(analysis), dtype=bool)[which])
    candidates, ids = distinct(np.concatenate(sets).T)
    chosen = np.zeros((len(incomplete), len(candidates)), bool)
    chosen[np.concatenate(owners), ids] = True
    return candidates, chosen


def _pool(
    tally: Tally, modelled: Array, members: Array, wanted: Wanted, options: Options
) -> Pool | None:
    """``modelled`` are the incomplete rows (cell, pattern) that the response model counts."""
    columns = wanted.steps & wanted.usable
    lacking = ~tally.observed & columns
    if (lacking[present := modelled.any(axis=0)] == lacking[present.argmax()]).all():
        return None
    kinds, ids = distinct(lacking.T)
    ids = ids.astype(np.intp)
    kept = _most_frequent(sum_by(ids, len(kinds), tally.incomplete), _MOST_PATTERNS)
    n = sum_by(ids, len(kinds), tally.incomplete[:, None] * members) * kept[:, None]
    n *= n >= (options.min_count if wanted.pools else 1)
    used = n.any(axis=(0, 1))
    return Pool(columns, kinds[used], n[..., used], wanted.pools)


def _sets_of_controls(layout: Layout, options: Options, usable: Array) -> Array:
    """The columns that each of the caller's controls reads."""
    keys = list(options.controls or ())
    sets = np.array([[label in key for label in layout.labels] for key in keys])
    for key, columns in zip(keys, sets, strict=True):
        if not key or columns[list(layout.required)].all():
            raise CamError(
                f"The controls key {key!r} describes no incomplete row. "
                "Name the columns that such rows do observe."
            )
        if (sets == columns).all(axis=1).sum() > 1:
            raise CamError(f"Two controls keys name the columns {key!r}. Keep one of them.")
    if (unusable := np.flatnonzero(sets.any(axis=0) & ~usable)).size:
        raise CamError(
            f"With {options.response}=, controls can read only columns without missing values, and "
            f"{listing(layout.labels[i] for i in unusable)} has some. Use model= instead."
        )
    return sets


def _most_frequent(counts: Array, limit: int) -> Array:
    """Ties at the cut are all left out, so that no order of rows or columns can matter."""
    if counts.shape[1] <= limit:
        return counts > 0
    return counts > -np.partition(-counts, limit, axis=1)[:, limit, None]


def rows_to_fit(slopes: Array | int) -> Array:
    """The complete rows that a φ_m needs. With fewer, its own noise outweighs what it can add."""
    return slopes + 1 + np.maximum(2, slopes // 2)
