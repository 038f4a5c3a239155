"""A corrected statistic with its uncertainty, and its arrays before they get labels."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from pandas_cam._arrays import Array, divide, inner
from pandas_cam._cam.mcar_test import bonferroni
from pandas_cam._cam.uncertainty.measure import Uncertainty
from pandas_cam._cam.uncertainty.row_influences import Influences
from pandas_cam._engine.census import distinct_in_order
from pandas_cam._engine.rows import FOUND
from pandas_cam._numerics.summaries import Range
from pandas_cam._plan.data import WildValues
from pandas_cam._plan.plan import Plan
from pandas_cam._variance.design import Scores
from pandas_cam._variance.spread import Spread

FIELDS = (
    "estimate", "se", "ci_low", "ci_high", "cc_estimate", "cc_se", "efficiency", "mcar_pvalue",
    "ci_df", "ci_scale", "n_rows",
)  # fmt: skip
# One more field, for a warning alone: the test that the sides are alike after any weighting.
IMBALANCE = "imbalance_pvalue"
# Takes an estimate and its margin of error to the ends of its interval.
Interval = Callable[[Array, Array], tuple[Array, Array]]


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
        uncorrected=np.zeros(cells, bool),
        reweighted=np.zeros(cells, bool),
    )


def efficiency(se: Array, cc_se: Array) -> Array:
    return np.where(se + cc_se == 0, 1.0, divide(cc_se, se, np.inf) ** 2)


def gather(plan: Plan, fields: dict[str, Array], gamma: Array, contrast: Array) -> Estimates:
    """Move each cell's entries to their patterns, and blank the cells that get no estimate."""
    data, patterns, response = plan.data, plan.patterns, plan.response
    too_few, postponed, wild, terms, _, notes, reason = plan.diagnostics
    fields = fields | {"efficiency": efficiency(fields["se"], fields["cc_se"])}
    rows = (patterns.n_complete + patterns.n_incomplete)[:, None]
    fields["n_rows"] = rows + np.zeros(fields["se"].shape)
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
    return Estimates(
        fields, by_pattern[0], by_pattern[1], n, patterns.n_complete, shown.observed[used],
        data.layout.labels,
        uncorrected=patterns.wanted & ~patterns.active.any(axis=1),
        reweighted=estimated & (response is not None),
        extreme=response is not None and bool((response.extreme & estimated).any()),
        ranges=(data.complete_range, data.scatter.ends),
        notes=[*notes, *design.notes, *(response.notes if response else ())],
        wild=wild, terms=terms, postponed=postponed, reason=reason,
        design_df=np.inf if design.independent else float(np.min(design.df)),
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


def outputs_as_cells(estimates: Estimates) -> Estimates:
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


class Transform(NamedTuple):
    # Takes the outputs (cell, output) to others, and gives its Jacobian (cell, other, output).
    function: Callable[[Array], tuple[Array, Array]]
    # Whether each new output stands for the one in its place, and so shows that one's γ and test.
    in_place: bool = False


@dataclass(frozen=True)
class Correction:
    """Arrays are by (cell, output), and γ and the contrasts by (cell, output, entry)."""

    plan: Plan
    estimate: Array
    cc_estimate: Array
    gamma: Array
    contrast: Array
    uncertainty: Uncertainty
    notes: tuple[str, ...] = ()

    @property
    def spread(self) -> Spread:
        return self.uncertainty.spread

    @property
    def critical(self) -> Array:
        """The interval's half-width, in standard errors."""
        return self.spread.critical(self.plan.options.level)

    def estimates(self, interval: Interval | None = None) -> Estimates:
        """Finish, with an ``interval`` unless that is symmetric."""
        margin, uncertainty = self.critical * self.spread.se, self.uncertainty
        low, high = self.estimate - margin, self.estimate + margin
        if interval is not None:
            low, high = interval(self.estimate, margin)
        fields = {
            "estimate": self.estimate, "se": self.spread.se, "ci_low": low, "ci_high": high,
            "cc_estimate": self.cc_estimate, "cc_se": uncertainty.cc_spread.se,
            "mcar_pvalue": uncertainty.mcar_pvalue,
            "ci_df": self.spread.df, "ci_scale": self.spread.scale,
        }  # fmt: skip
        estimates = gather(self.plan, fields, self.gamma, self.contrast)
        estimates.covariance, estimates.influences = uncertainty.covariance, uncertainty.influences
        estimates.notes += self.notes
        return estimates

    def mapped(self, function: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Self:
        """Each output on another scale, by a monotone function with this slope."""
        estimate, cc_estimate = function(self.estimate), function(self.cc_estimate)
        uncertainty = self.uncertainty._replace(
            spread=self.spread.scaled(slope(self.estimate)),
            cc_spread=self.uncertainty.cc_spread.scaled(slope(self.cc_estimate)),
        )
        contrast = stretched(self.gamma, self.contrast, cc_estimate - estimate)
        return type(self)(
            self.plan, estimate, cc_estimate, self.gamma, contrast, uncertainty, self.notes
        )

    def first(self, sign: float = 1.0) -> Self:
        """The first output alone. ``sign`` turns its influences round."""
        spread, cc_spread, pvalue, _, influences, *_ = self.uncertainty
        assert isinstance(influences, Influences)
        uncertainty = Uncertainty(
            Spread(*(values[:, :1] for values in spread)),
            Spread(*(values[:, :1] for values in cc_spread)),
            pvalue[:, :1],
            influences=influences.mapped(sign * np.eye(1, self.estimate.shape[1])),
        )
        names = "estimate", "cc_estimate", "gamma", "contrast"
        changes = {name: getattr(self, name)[:, :1] for name in names}
        return replace(self, uncertainty=uncertainty, **changes)

    def restated(self, jacobian: Array, in_place: bool = False) -> Self:
        """For estimates that are already transformed: with γ, contrasts and a test to match.

        Each gets the largest γ of the outputs that it combines, the contrasts that then make its
        step from the complete-case estimate, and Bonferroni's p-value.
        """
        steps = jacobian @ (self.gamma * self.contrast)
        largest = np.take_along_axis(self.gamma, np.abs(self.gamma).argmax(axis=1)[:, None], axis=1)
        gamma, uncertainty = np.broadcast_to(largest, steps.shape), self.uncertainty
        if in_place:
            gamma = np.where(self.gamma != 0, self.gamma, gamma)
        else:
            combined = np.where(jacobian != 0, uncertainty.mcar_pvalue[:, None], np.nan)
            uncertainty = uncertainty._replace(mcar_pvalue=bonferroni(combined))
        contrast = stretched(gamma, divide(steps, gamma), self.cc_estimate - self.estimate)
        return replace(self, gamma=gamma, contrast=contrast, uncertainty=uncertainty)


def stretched(gamma: Array, contrast: Array, step: Array) -> Array:
    """The contrasts on the scale at which γ′c is this step, so that θ̂ = θ̂₀ − γ′c still holds."""
    return contrast * divide(step, inner(gamma, contrast), fill=1.0)[..., None]
