"""Join the estimates of a call: side by side or as a matrix, and with the covariance of all."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, compress
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array, correlation, diagonal, outer, symmetric_power
from pandas_cam._axes import Axis, coordinate
from pandas_cam._cam.report import Influences, Report, merge, outputs_as_cells
from pandas_cam._contract.statistic import Statistic
from pandas_cam._variance.design import Scores
from pandas_cam._variance.serial import Serial

# A matrix keeps its covariance up to 40 columns, where that takes 41 MB.
MAX_MATRIX_JOINT = 40 * 41 // 2
# Rounding may take an eigenvalue of a correlation matrix so far below zero.
_ROUNDED = 1e-9


class Joint:
    """Gathers the parts' correlations. Estimates are in the order (cell, variable, output)."""

    def __init__(self, cells: int, variables: int, separate: bool, most: int) -> None:
        """``separate`` cells share no rows, clusters or strata. It takes ``most`` estimates."""
        self._cells, self._variables, self._most, self._wanted = cells, variables, most, True
        self._in_blocks = variables == 1 and (separate or cells == 1)
        # Each variable's outputs. Until all are known, places run (variable, cell, output).
        self._outputs: dict[int, int] = {}
        self._blocks: list[tuple[Array, Array]] = []
        self._scores: list[tuple[Array, Scores]] = []
        # By their first cell: parts whose rows can be gone through once, for all the variables.
        self._streams: dict[int, list[tuple[Array, Influences]]] = {}

    def add(self, variable: int, estimates: Report, cells: Array, rows: Array | None) -> None:
        """Take a part. ``rows`` (cell, row) names its rows, with -1 for padding.

        Without them, no row may lie in two cells.
        """
        outputs, influences = estimates.gamma.shape[1], estimates.influences
        self._outputs[variable] = outputs
        fewest = sum(self._outputs.values()) + self._variables - len(self._outputs)
        self._wanted &= 1 < self._cells * fewest <= self._most
        if not self._wanted or np.isnan(estimates.fields["se"]).all():
            return
        earlier = sum(count for other, count in self._outputs.items() if other < variable)
        places = self._cells * earlier + cells[:, None] * outputs + np.arange(outputs)
        if self._in_blocks:
            self._blocks += zip(places, _own_covariance(estimates).swapaxes(0, 1), strict=True)
        elif influences is None:
            self._wanted = False
        elif isinstance(influences, Scores):
            by_cell = (Scores(influences.ids, each) for each in influences.values.swapaxes(0, 1))
            self._scores += zip(places, by_cell, strict=True)
        elif rows is None:
            self._streams.setdefault(int(cells[0]), []).append((places, influences.lean()))
        else:
            layers, design = influences.by_row(), influences.design
            for cell, place in enumerate(places):
                if np.isnan(estimates.fields["se"][cell]).all():
                    continue
                real = rows[cell] >= 0
                own, *missingness = layers[:, :, cell : cell + 1, :, real]
                scores = design.scores(
                    own, np.array(missingness) if missingness else None, rows[cell, real]
                )
                values = scores.values[:, 0]
                if isinstance(design, Serial) and outputs > 1:
                    values = _aligned(values, _own_covariance(estimates)[:, cell])
                self._scores.append((place, Scores(scores.ids, values)))

    def covariance(self, estimates: Report) -> Array | None:
        """That of the estimates and of the baseline, (2, estimate, estimate), if it is known."""
        if not self._wanted:
            return None
        se = np.array([estimates.fields[name].ravel() for name in ("se", "cc_se")])
        total = np.zeros((2, se.shape[1], se.shape[1]))
        self._gather_streams()
        if self._scores:
            places, scores = zip(*self._scores, strict=True)
            self._blocks.append((np.concatenate(places), _products(scores)))
        for place, block in self._blocks:
            total[:, place[:, None], place] = block
        ends = self._cells * np.cumsum(list(self._outputs.values()))
        by_variable = np.split(np.arange(ends[-1]), ends[:-1])
        order = np.hstack([each.reshape(self._cells, -1) for each in by_variable]).ravel()
        return correlation(total[:, order[:, None], order]) * outer(se, se)

    def _gather_streams(self) -> None:
        stacks = {
            first: Influences.stacked([influences for _, influences in parts])
            for first, parts in self._streams.items()
        }
        if not stacks:
            return
        rows = next(iter(stacks.values())).rows
        scores = rows.each(lambda first: stacks[first].scores(first), stacks)
        for parts, (ids, values) in zip(self._streams.values(), scores, strict=True):
            places = np.hstack([places for places, _ in parts])
            if len(places) == 1:
                self._scores.append((places[0], Scores(ids, values[:, 0])))
            else:
                # Only cells that have nothing in common share a batch.
                blocks = Scores(ids, values).covariance().swapaxes(0, 1)
                self._blocks += zip(places, blocks, strict=True)


def _own_covariance(estimates: Report) -> Array:
    cells, outputs = estimates.gamma.shape[:2]
    if outputs == 1:
        return np.ones((2, cells, 1, 1))
    if estimates.covariance is not None:
        return estimates.covariance
    assert isinstance(estimates.influences, Influences)
    return estimates.influences.scores().covariance()


def _aligned(scores: Array, covariance: Array) -> Array:
    """Scores on shared times, turned to have the correlations that the cell's own times give."""
    on_shared = scores @ scores.swapaxes(1, 2)
    size = np.sqrt(on_shared.diagonal(0, 1, 2))[..., None]
    turn = symmetric_power(correlation(covariance), 0.5) @ symmetric_power(
        correlation(on_shared), -0.5
    )
    return turn @ (scores / np.where(size > 0, size, 1.0))


def _products(parts: Sequence[Scores]) -> Array:
    """Sums of products of scores (2, output, id), over the ids that two parts share."""
    from scipy.sparse import csr_array, vstack

    if all(np.array_equal(part.ids, parts[0].ids) for part in parts):
        return Scores(parts[0].ids, np.concatenate([part.values for part in parts], 1)).covariance()
    ids = np.unique(np.concatenate([part.ids for part in parts]))
    matrices = []
    for kind in range(2):
        blocks = []
        for part in parts:
            outputs, size = part.values.shape[1:]
            layout = np.tile(ids.searchsorted(part.ids), outputs), np.arange(outputs + 1) * size
            blocks.append(csr_array((part.values[kind].ravel(), *layout), (outputs, len(ids))))
        matrix = vstack(blocks, format="csr")
        matrices.append((matrix.multiply(np.sign(ids + 0.5)) @ matrix.T).toarray())
    return np.array(matrices)


def counts_levels(statistic: Statistic) -> bool:
    return "category" in statistic.axis.sizes


def variable_names(statistic: Statistic) -> list[Hashable]:
    """Its column or, if it counts levels, a name for each."""
    if not counts_levels(statistic):
        return statistic.columns
    return [f"{statistic.columns[0]}={level}" for level in statistic.axis.coords["category"][1]]


def side_by_side(
    statistics: Sequence[Statistic], parts: Sequence[Report], position: Callable[[Any], int]
) -> Report:
    """The parts' cells in the order (cell, variable), with columns in the order of ``position``."""
    ends = np.cumsum([len(variable_names(statistic)) for statistic in statistics])
    places = np.arange(len(parts[0].n_complete) * ends[-1]).reshape(-1, ends[-1])
    labels = tuple(sorted({label for part in parts for label in part.labels}, key=position))
    parts = [
        outputs_as_cells(part) if counts_levels(statistic) else part
        for statistic, part in zip(statistics, parts, strict=True)
    ]
    by_statistic = [each.ravel() for each in np.split(places, ends[:-1], axis=1)]
    return merge(parts, by_statistic, places.size, labels)


class Matrix(NamedTuple):
    labels: list[Hashable]

    @property
    def pairs(self) -> list[tuple[Hashable, Hashable]]:
        """Those of the upper triangle, which are estimated."""
        return list(combinations_with_replacement(self.labels, 2))

    @property
    def axis(self) -> Axis:
        labels = coordinate(self.labels)
        return Axis.of("variable", labels).times(Axis.of("other", labels))

    def _places(self, cells: int) -> Array:
        """For each (cell, variable, other), its place among the (cell, pair)."""
        size = len(self.labels)
        places = np.zeros((size, size), int)
        places[np.triu_indices(size)] = np.arange(len(self.pairs))
        return (
            np.arange(cells)[:, None, None] * len(self.pairs) + np.fmax(places, places.T)
        ).ravel()

    def join(self, parts: Sequence[Report], labels: tuple[Hashable, ...]) -> Report:
        """The pairs' estimates by (cell, pair), with patterns of these columns alone."""
        places = np.arange(len(parts[0].n_complete) * len(parts)).reshape(-1, len(parts))
        narrowed = []
        for part in parts:
            kept = [label in labels for label in part.labels]
            own = tuple(compress(part.labels, kept))
            narrowed.append(replace(part, labels=own, patterns=part.patterns[:, kept]))
        return merge(narrowed, list(places.T), places.size, labels)

    def mirror(self, estimates: Report, covariance: Array | None) -> tuple[Report, Array | None]:
        """With both triangles."""
        places = self._places(len(estimates.n_complete) // len(self.pairs))
        by_cell = ("gamma", "contrast", "n", "n_complete", "uncorrected", "reweighted")
        full = replace(
            estimates,
            fields={name: values[places] for name, values in estimates.fields.items()},
            **{name: getattr(estimates, name)[places] for name in by_cell},
        )
        return full, None if covariance is None else covariance[:, places[:, None], places]

    def least_eigenvalue(self, estimates: Report) -> float:
        """Of any cell's matrix, on the scale of correlations. A column with NaN is left out."""
        values = estimates.fields["estimate"].reshape(-1, *[len(self.labels)] * 2)
        known = ~np.isnan(diagonal(values))
        known &= ~(np.isnan(values) & outer(known, known)).any(axis=2)
        least = np.linalg.eigvalsh(correlation(np.where(outer(known, known), values, 0.0))).min()
        return float(least) if least < -_ROUNDED else 0.0


def indefinite_note(eigenvalue: float) -> str:
    return (
        "The matrix is not positive semi-definite: as correlations, its least eigenvalue is "
        f"{eigenvalue:.2g}. Each entry rests on its own rows, as in pandas, and is right by "
        "itself. Before a factor analysis, drop a column that is nearly collinear or mostly "
        "missing, or use statsmodels' corr_nearest."
    )
