"""Lay several statistics out along the dim `variable`, and a matrix along `other` too."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, compress
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array, correlation, diagonal, outer
from pandas_cam._axes import Axis, coordinate
from pandas_cam._cam.estimates import Estimates, merge, outputs_as_cells
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.means import Proportions

# A matrix keeps its covariance up to 40 columns, where that takes 41 MB.
MAX_MATRIX_JOINT = 40 * 41 // 2
# Rounding may take an eigenvalue of a correlation matrix so far below zero.
_ROUNDED = 1e-9


def variable_names(statistic: Statistic) -> list[Hashable]:
    """Its column or, if it counts levels, a name for each."""
    if not isinstance(statistic, Proportions):
        return statistic.columns
    return [f"{statistic.columns[0]}={level}" for level in statistic.axis.coords["category"][1]]


def side_by_side(
    statistics: Sequence[Statistic], parts: Sequence[Estimates], position: Callable[[Any], int]
) -> Estimates:
    """The parts' cells in the order (cell, variable), with columns in the order of ``position``."""
    ends = np.cumsum([len(variable_names(statistic)) for statistic in statistics])
    places = np.arange(len(parts[0].n_complete) * ends[-1]).reshape(-1, ends[-1])
    labels = tuple(sorted({label for part in parts for label in part.labels}, key=position))
    parts = [
        outputs_as_cells(part) if isinstance(statistic, Proportions) else part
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

    def join(self, parts: Sequence[Estimates], labels: tuple[Hashable, ...]) -> Estimates:
        """The pairs' estimates by (cell, pair), with patterns of these columns alone."""
        places = np.arange(len(parts[0].n_complete) * len(parts)).reshape(-1, len(parts))
        narrowed = []
        for part in parts:
            kept = [label in labels for label in part.labels]
            own = tuple(compress(part.labels, kept))
            narrowed.append(replace(part, labels=own, patterns=part.patterns[:, kept]))
        return merge(narrowed, list(places.T), places.size, labels)

    def mirror(
        self, estimates: Estimates, covariance: Array | None
    ) -> tuple[Estimates, Array | None]:
        """With both triangles."""
        places = self._places(len(estimates.n_complete) // len(self.pairs))
        by_cell = ("gamma", "contrast", "n", "n_complete", "uncorrected", "reweighted")
        full = replace(
            estimates,
            fields={name: values[places] for name, values in estimates.fields.items()},
            **{name: getattr(estimates, name)[places] for name in by_cell},
        )
        return full, None if covariance is None else covariance[:, places[:, None], places]

    def least_eigenvalue(self, estimates: Estimates) -> float:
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
