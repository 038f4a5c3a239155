"""Results as arrays, before they get labels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pandas_cam._cam.census import distinct, pattern_order
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import divide
from pandas_cam._engine.ranges import Range
from pandas_cam._outcome_model.wild import Finding
from pandas_cam._typing import Array
from pandas_cam._variance.row_influences import Influences
from pandas_cam._variance.scores import Scores

FIELDS = (
    "estimate", "se", "ci_low", "ci_high", "cc_estimate", "cc_se", "efficiency", "mcar_pvalue",
    "ci_df", "ci_scale",
)  # fmt: skip


@dataclass
class Estimates:
    """Fields by (cell, output), with γ and the contrasts by (cell, output, pattern)."""

    fields: dict[str, Array]
    gamma: Array
    contrast: Array
    n: Array
    n_complete: Array
    patterns: Array
    labels: tuple[Hashable, ...]
    # Cells that had incomplete rows, but too few complete ones to learn from them.
    unhelped: Array
    # Cells whose complete rows were weighted by their chances.
    reweighted: Array
    # The columns whose missing values are evidently not MCAR.
    at_fault: list[Hashable] = field(default_factory=list)
    # Whether some row calls for an extreme weight.
    extreme: bool = False
    # Each variable's range (cell, variable) on the complete rows, and on all.
    ranges: tuple[Range, Range] | None = None
    # Further results by cell alone, such as bandwidths.
    extras: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # What is wild in each column that has such a value.
    wild: dict[Hashable, Finding] = field(default_factory=dict)
    # The cells that wait for another batch.
    postponed: Array | bool = False
    # Why some cell has no estimate.
    reason: str = ""
    # The fewest units, less strata, behind any cell's covariance.
    design_df: float = np.inf
    # Where the outputs' correlations come from: (2, cell, output, output), or else the rows.
    covariance: Array | None = None
    influences: Influences | Scores | None = None


def blank(
    labels: tuple[Hashable, ...], outputs: int, rows: int, cells: int = 1, patterns: int = 0
) -> Estimates:
    """No estimate at all."""
    return Estimates(
        fields={name: np.full((cells, outputs), np.nan) for name in FIELDS},
        gamma=np.zeros((cells, outputs, patterns)),
        contrast=np.zeros((cells, outputs, patterns)),
        n=np.zeros((cells, patterns), np.int64),
        n_complete=np.full(cells, rows, np.int64),
        patterns=np.ones((patterns, len(labels)), bool),
        labels=labels,
        unhelped=np.zeros(cells, bool),
        reweighted=np.zeros(cells, bool),
    )


def efficiency(se: Array, cc_se: Array) -> Array:
    return np.where(se + cc_se == 0, 1.0, divide(cc_se, se, np.inf) ** 2)


def with_step(gamma: Array, contrast: Array, step: Array, shares: Array) -> tuple[Array, Array]:
    """γ and contrasts (cell, output, pattern) whose product is larger by ``step`` (cell, output).

    Where γ is 0 throughout, each pattern gets its share (cell, pattern) of the rows instead.
    """
    idle = (~gamma.any(axis=-1) & (step != 0))[..., None]
    gamma, contrast = np.where(idle, shares[:, None], gamma), contrast * ~idle
    return gamma, contrast + np.sign(gamma) * divide(step, np.abs(gamma).sum(axis=-1))[..., None]


def gather(plan: Plan, fields: dict[str, Array], gamma: Array, contrast: Array) -> Estimates:
    """Move slots to their patterns, and blank the cells with too few rows."""
    sets, se = plan.sets, fields["se"]
    fields = fields | {"efficiency": efficiency(se, fields["cc_se"])}
    fields = {name: fields[name] for name in FIELDS}
    postponed = False if plan.postponed is None else plan.postponed
    short = ((sets.n_baseline < plan.needed) | postponed)[:, None]
    if short.any():
        fields = {name: np.where(short, np.nan, value) for name, value in fields.items()}
    shown, response = sets.shown, plan.response
    cells, slots = ((shown.n > 0) & ~short).nonzero()
    used, where = np.unique(shown.place[cells, slots], return_inverse=True)
    by_pattern = np.zeros((2, *se.shape, len(used)))
    by_pattern[0][cells, :, where] = gamma[cells, :, slots]
    by_pattern[1][cells, :, where] = contrast[cells, :, slots]
    n = np.zeros((len(se), len(used)), np.int64)
    n[cells, where] = shown.n[cells, slots]
    design_df = np.inf if plan.rows.design.independent else float(np.min(plan.design().df))
    return Estimates(
        fields, by_pattern[0], by_pattern[1], n, sets.n_baseline, shown.observed[used],
        plan.layout.labels, sets.wanted & ~sets.active.any(axis=1), ~short[:, 0] & bool(response),
        extreme=response is not None and bool((response.extreme & ~short[:, 0]).any()),
        ranges=(plan.ends, plan.scatter.ends),
        notes=[*plan.notes, *(response.notes if response else ())],
        wild=plan.wild, reason=plan.reason, design_df=design_df, postponed=postponed,
    )  # fmt: skip


def merge(
    parts: Sequence[Estimates], places: Sequence[Array], cells: int, labels: tuple[Hashable, ...]
) -> Estimates:
    """Put each part's cells in their places, over the union of the patterns.

    A pattern is its set of missing columns, so a column that a part never used counts as seen.
    """
    widened = []
    for part in parts:
        patterns = np.ones((len(part.patterns), len(labels)), bool)
        patterns[:, [labels.index(label) for label in part.labels]] = part.patterns
        widened.append(patterns)
    candidates, ids = distinct(np.concatenate(widened).T)
    used = np.unique(ids)
    used = used[pattern_order(candidates[used])]
    position = np.zeros(len(candidates), int)
    position[used] = np.arange(len(used))

    outputs = parts[0].gamma.shape[1]
    merged = blank(labels, outputs, 0, cells, len(used))
    merged.patterns = candidates[used]
    merged.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    merged.wild = dict(each for part in parts[::-1] for each in part.wild.items())
    merged.at_fault = list(dict.fromkeys(label for part in parts for label in part.at_fault))
    merged.extreme = any(part.extreme for part in parts)
    merged.design_df = min(part.design_df for part in parts)
    merged.reason = next((part.reason for part in parts if part.reason), "")
    start = 0
    for part, place in zip(parts, places, strict=True):
        columns = position[ids[start : start + len(part.patterns)]]
        start += len(columns)
        for name, values in part.fields.items():
            if name not in merged.fields:
                merged.fields[name] = np.full((cells, outputs), np.nan)
            merged.fields[name][place] = values
        for name, values in part.extras.items():
            if name not in merged.extras:
                merged.extras[name] = np.full(cells, np.nan)
            merged.extras[name][place] = values
        merged.gamma[place[:, None], :, columns] = part.gamma.swapaxes(1, 2)
        merged.contrast[place[:, None], :, columns] = part.contrast.swapaxes(1, 2)
        merged.n[place[:, None], columns] = part.n
        merged.n_complete[place] = part.n_complete
        merged.unhelped[place] = part.unhelped
        merged.reweighted[place] = part.reweighted
    return merged


def outputs_as_cells(found: Estimates) -> Estimates:
    """The same estimates, with one output in each of more cells."""
    outputs, patterns = found.gamma.shape[1:]
    size = len(found.gamma) * outputs
    by_cell = ("n", "n_complete", "unhelped", "reweighted")
    return replace(
        found,
        fields={name: np.reshape(values, (size, 1)) for name, values in found.fields.items()},
        gamma=found.gamma.reshape(size, 1, patterns),
        contrast=found.contrast.reshape(size, 1, patterns),
        **{name: getattr(found, name).repeat(outputs, axis=0) for name in by_cell},
    )
