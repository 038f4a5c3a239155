"""A statistic's results before they get their labels: plain arrays, and a hold on their rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array, divide
from pandas_cam._engine.census import distinct_in_order
from pandas_cam._engine.rows import FOUND, Chunk, Rows
from pandas_cam._engine.table import Table
from pandas_cam._plan.guards import WildValues
from pandas_cam._plan.plan import Plan
from pandas_cam._summaries import Range
from pandas_cam._variance.design import Design, Scores

FIELDS = (
    "estimate", "se", "ci_low", "ci_high", "cc_estimate", "cc_se", "efficiency", "mcar_pvalue",
    "ci_df", "ci_scale", "n_rows", "model_share",
)  # fmt: skip
# One more field, for a warning alone: the test that the sides are alike after any weighting.
IMBALANCE = "imbalance_pvalue"


class Part(NamedTuple):
    rows: Rows
    # Gives (layer, estimate or baseline, cell, output, row). The first layer is the influence. In a
    # finite population, the others hold the part of it that the missing values cause.
    of: Callable[[Chunk], Array]


@dataclass(frozen=True)
class Influences:
    """Each row's influence on the estimates and on the baseline, worked out when it is asked for.

    They are right up to a positive factor for each output, so they give correlations.
    """

    design: Design
    # Some outputs each. They have the same rows, but may each have their own variables.
    parts: tuple[Part, ...]

    @property
    def rows(self) -> Rows:
        return self.parts[0].rows

    def by_row(self, limit: int | None = None) -> Array:
        """For rows in memory; with a ``limit``, for so many of a table's first."""
        layers = []
        for rows, of in self.parts:
            if isinstance(rows, Table):
                spans = (span for span in rows.spans() if limit is None or span.start < limit)
                layers.append(np.concatenate([of(rows.chunk(s)) for s in spans], -1)[..., :limit])
            else:
                layers.append(rows.total(of))
        return np.concatenate(layers, axis=-2)

    def scores(self, cell: int = 0) -> Scores:
        """In one pass. Those of different cells can be joined, if the cells share no rows."""
        design, (first, *others) = self.design, (part.rows for part in self.parts)
        functions = [part.of for part in self.parts]

        def summarise(chunks: list[Chunk]) -> Any:
            pairs = zip(functions, chunks, strict=True)
            layers = np.concatenate([of(chunk) for of, chunk in pairs], axis=-2)
            return design.gather(
                layers[0], chunks[0].labels, layers[1:] if len(layers) > 1 else None
            )

        return design.scores_from(first.beside(others, summarise), cell)

    def lean(self) -> "Influences":
        """Without the copies of their rows that tables keep, for holding many at once."""
        lean = {id(rows): replace(rows) for rows, _ in self.parts if isinstance(rows, Table)}
        parts = tuple(Part(lean.get(id(rows), rows), of) for rows, of in self.parts)
        return replace(self, parts=parts)

    def mapped(self, matrix: Array) -> "Influences":
        ((rows, of),) = self.parts
        return replace(self, parts=(Part(rows, lambda chunk: matrix @ of(chunk)),))

    def joined(self, further: Callable[[Chunk], Array]) -> "Influences":
        """With the influences on further outputs, which may lack the later layers."""
        ((rows, of),) = self.parts

        def both(chunk: Chunk) -> Array:
            layers, more = of(chunk), further(chunk)
            padded = np.zeros((*layers.shape[:-2], *more.shape[-2:]))
            padded[: len(more)] = more
            return np.concatenate([layers, padded], axis=-2)

        return replace(self, parts=(Part(rows, both),))

    def with_baseline_of(self, other: "Influences") -> "Influences":
        """With another's influences on the baseline, which must read only these variables."""

        def joined(part: Part, plain: Callable[[Chunk], Array]) -> Part:
            of = part.of
            return Part(part.rows, lambda chunk: np.hstack([of(chunk)[:, :1], plain(chunk)[:, 1:]]))

        pairs = zip(self.parts, other.parts, strict=True)
        return replace(self, parts=tuple(joined(part, plain.of) for part, plain in pairs))

    @staticmethod
    def stacked(several: Sequence["Influences"]) -> "Influences":
        return replace(several[0], parts=tuple(part for each in several for part in each.parts))


@dataclass
class Report:
    """Fields by (cell, output), with γ and the contrasts by (cell, output, pattern)."""

    fields: dict[str, Array]
    gamma: Array
    contrast: Array
    n: Array
    n_complete: Array
    patterns: Array
    labels: tuple[Hashable, ...]
    # Cells that had incomplete rows, but too few complete ones to learn from them.
    uncorrected: Array
    # Cells whose complete rows were weighted by their chances.
    reweighted: Array
    # For a warning: the columns whose missing values are evidently not MCAR.
    at_fault: list[Hashable] = field(default_factory=list)
    # See ``ResponseModel``.
    extreme: bool = False
    # Each variable's range (cell, variable) on the complete rows, and on all.
    ranges: tuple[Range, Range] | None = None
    # Further results by cell alone, such as bandwidths.
    extras: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # What is wild in each column that has such a value.
    wild: dict[Hashable, WildValues] = field(default_factory=dict)
    # See ``Diagnostics``.
    terms: dict[str, list[str]] = field(default_factory=dict)
    # The cells that wait for another batch.
    postponed: Array | bool = False
    # Why some cell has no estimate.
    reason: str = ""
    # The fewest units, less strata, behind any cell's covariance.
    design_df: float = np.inf
    # Where the outputs' correlations come from: (2, cell, output, output), or else the rows.
    covariance: Array | None = None
    influences: Influences | Scores | None = None

    def take_complete_cases(self, other: "Report") -> Array:
        """Show another's complete-case estimate, and give the step to it from this one's."""
        fields = self.fields
        step = np.nan_to_num(other.fields["cc_estimate"] - fields["cc_estimate"])
        fields |= {name: other.fields[name] for name in ("cc_estimate", "cc_se")}
        fields["efficiency"] = efficiency(fields["se"], fields["cc_se"])
        return step

    def blank(self, where: Array) -> None:
        """Make the fields NaN for these (cell, output), but for those that are by cell."""
        self.fields = {
            name: each
            if each.ndim == 1
            else np.where(where if each.ndim == 2 else where[..., None], np.nan, each)
            for name, each in self.fields.items()
        }


def blank(
    labels: tuple[Hashable, ...], outputs: int, rows: int, cells: int = 1, patterns: int = 0
) -> Report:
    """No estimate at all."""
    return Report(
        fields={name: np.full((cells, outputs), np.nan) for name in FIELDS},
        gamma=np.zeros((cells, outputs, patterns)),
        contrast=np.zeros((cells, outputs, patterns)),
        n=np.zeros((cells, patterns), np.int64),
        n_complete=np.full(cells, rows, np.int64),
        patterns=np.ones((patterns, len(labels)), bool),
        labels=labels,
        uncorrected=np.zeros(cells, bool),
        reweighted=np.zeros(cells, bool),
    )


def efficiency(se: Array, cc_se: Array) -> Array:
    return np.where(se + cc_se == 0, 1.0, divide(cc_se, se, np.inf) ** 2)


def gather(plan: Plan, fields: dict[str, Array], gamma: Array, contrast: Array) -> Report:
    """Move each cell's entries to their patterns, and blank the cells that get no estimate."""
    data, patterns, response = plan.data, plan.patterns, plan.response
    too_few, postponed, wild, terms, _, reason = plan.diagnostics
    fields = fields | {"efficiency": efficiency(fields["se"], fields["cc_se"])}
    fields["n_rows"] = patterns.n_rows[:, None] + np.zeros(fields["se"].shape)
    fields["model_share"] = np.zeros(fields["se"].shape)
    fields = {name: fields[name] for name in FIELDS}
    shown, estimated = patterns.shown, ~(too_few | postponed)
    if not estimated.all():
        fields = {name: np.where(estimated[:, None], v, np.nan) for name, v in fields.items()}

    cells, entries = ((shown.n > 0) & estimated[:, None]).nonzero()
    used = np.flatnonzero(np.bincount(shown.place[cells, entries]))
    places = used.searchsorted(shown.place[cells, entries])
    by_pattern = np.zeros((2, *fields["se"].shape, len(used)))
    by_pattern[0][cells, :, places] = gamma[cells, :, entries]
    by_pattern[1][cells, :, places] = contrast[cells, :, entries]
    n = np.zeros((len(estimated), len(used)), np.int64)
    n[cells, places] = shown.n[cells, entries]
    design = data.rows.design if data.rows.design.independent else plan.design()
    return Report(
        fields, by_pattern[0], by_pattern[1], n, patterns.n_complete, shown.observed[used],
        data.layout.labels,
        uncorrected=patterns.wanted & ~patterns.active.any(axis=1),
        reweighted=estimated & (response is not None),
        extreme=response is not None and bool((response.extreme & estimated).any()),
        ranges=(data.complete_range, data.scatter.ends),
        notes=[*design.notes, *(response.notes if response else ())],
        wild=wild, terms=terms, postponed=postponed, reason=reason,
        design_df=np.inf if design.independent else float(np.min(design.df)),
    )  # fmt: skip


def merge(
    parts: Sequence[Report], places: Sequence[Array], cells: int, labels: tuple[Hashable, ...]
) -> Report:
    """Put each part's cells in their places, over the union of the patterns.

    A pattern is its set of missing columns, so a column that a part never used counts as seen.
    """
    widened = []
    for part in parts:
        patterns = np.ones((len(part.patterns), len(labels)), bool)
        patterns[:, [labels.index(label) for label in part.labels]] = part.patterns
        widened.append(patterns)
    observed, positions = distinct_in_order(np.concatenate(widened))

    outputs = parts[0].gamma.shape[1]
    merged = blank(labels, outputs, 0, cells, len(observed))
    merged.patterns = observed
    merged.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    merged.wild = dict(each for part in parts[::-1] for each in part.wild.items())
    merged.at_fault = list(dict.fromkeys(label for part in parts for label in part.at_fault))
    merged.terms = {s: [name for p in parts for name in p.terms.get(s, ())] for s in FOUND}
    merged.extreme = any(part.extreme for part in parts)
    merged.design_df = min(part.design_df for part in parts)
    merged.reason = next((part.reason for part in parts if part.reason), "")
    start = 0
    for part, place in zip(parts, places, strict=True):
        columns = positions[start : start + len(part.patterns)]
        start += len(columns)
        for name, values in part.fields.items():
            if name not in merged.fields:
                merged.fields[name] = np.full((cells, *values.shape[1:]), np.nan)
            merged.fields[name][place] = values
        for name, values in part.extras.items():
            if name not in merged.extras:
                merged.extras[name] = np.full(cells, np.nan)
            merged.extras[name][place] = values
        merged.gamma[place[:, None], :, columns] = part.gamma.swapaxes(1, 2)
        merged.contrast[place[:, None], :, columns] = part.contrast.swapaxes(1, 2)
        merged.n[place[:, None], columns] = part.n
        merged.n_complete[place] = part.n_complete
        merged.uncorrected[place] = part.uncorrected
        merged.reweighted[place] = part.reweighted
    return merged


def outputs_as_cells(estimates: Report) -> Report:
    """The same estimates, with one output in each of more cells."""
    outputs, patterns = estimates.gamma.shape[1:]
    size = len(estimates.gamma) * outputs
    by_cell = ("n", "n_complete", "uncorrected", "reweighted")
    return replace(
        estimates,
        fields={name: np.reshape(values, (size, 1)) for name, values in estimates.fields.items()},
        gamma=estimates.gamma.reshape(size, 1, patterns),
        contrast=estimates.contrast.reshape(size, 1, patterns),
        **{name: getattr(estimates, name).repeat(outputs, axis=0) for name in by_cell},
    )
