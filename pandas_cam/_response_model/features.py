"""The terms of one step's model of the gaps, learnt from the rows that reach that step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.blocks import without_gaps
from pandas_cam._engine.ranges import Scatter
from pandas_cam._engine.ranks import Ranks, Sizes, rank
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._engine.table import Table
from pandas_cam._typing import Array


class _Feature(NamedTuple):
    covariate: int
    centre: float
    scale: float
    # For one that bends: the covariate that holds its standardised ranks.
    ranks: int | None = None


@dataclass(frozen=True)
class Features:
    """A constant, the variables with 0 in their gaps, and where those are."""

    measured: tuple[_Feature, ...]
    gappy: tuple[int, ...]

    @property
    def size(self) -> int:
        return 1 + sum(1 if each.ranks is None else 3 for each in self.measured) + len(self.gappy)

    def __call__(self, chunk: Chunk) -> Array:
        """As (term, row)."""
        design = np.empty((self.size, len(chunk.covariates[0])))
        design[0], terms = 1.0, iter(design[1:])
        for covariate, centre, scale, ranks in self.measured:
            values = np.subtract(chunk.covariates[covariate], centre, out=next(terms))
            values *= scale
            known = without_gaps(values, overwrite=True)[1] if np.isnan(values).any() else 1.0
            if ranks is not None:
                (own := next(terms))[:] = chunk.covariates[ranks]
                np.subtract(own * own, known, out=next(terms))
        for covariate, out in zip(self.gappy, terms, strict=True):
            out[:] = np.isnan(chunk.covariates[covariate])
        return design


def learn_features(
    rows: Rows,
    at_risk: Callable[[Chunk], Array],
    covariates: list[int],
    bends: Array,
    gappy: list[int],
    count: int,
) -> tuple[Rows, Features]:
    """For these ``covariates``, of which those marked in ``bends`` enter flexibly.

    Their ranks join the rows' covariates, after the ``count`` that those have.
    """

    def survey(chunk: Chunk) -> tuple[Scatter, ...]:
        inside = at_risk(chunk)
        return tuple(Scatter.of(_on(chunk.covariates[i], inside)) for i in covariates)

    found, bent = [], dict[int, Sizes]()
    for i, scatter in zip(covariates, rows.total(survey) if covariates else (), strict=True):
        (low, high), mean = (scatter.ends.low, scatter.ends.high), float(scatter.mean)
        if not high > low:
            continue
        # Only two values can have so large a variance (Bhatia and Davis, 2000). A step from one
        # to the other counts as one standard deviation does.
        two = scatter.deviation**2 > (1 - 1e-9) * (high - mean) * (mean - low)
        found.append(_Feature(i, mean, float(1 / (high - low if two else scatter.deviation))))
        if bends[i] and not two:
            found[-1] = found[-1]._replace(ranks=count + len(bent))
            bent[i] = Sizes(float(scatter.count), mean, float(scatter.deviation))

    def known(chunk: Chunk) -> list[Array]:
        inside = at_risk(chunk)
        return [_on(chunk.covariates[i], inside & ~np.isnan(chunk.covariates[i])) for i in bent]

    ranked = [
        (each.classes, _standardised(each)) for each in rank(rows.total, known, list(bent.values()))
    ]

    def ranks(chunk: Chunk) -> list[list[Array]]:
        pairs = zip((chunk.covariates[i] for i in bent), ranked, strict=True)
        return [[table.take(classes(own)) * (own == own) for own, (classes, table) in pairs]]

    def with_ranks(table: Table) -> Table:
        return replace(table, covariates=[*(table.covariates or ()), *table.computed(ranks)])

    return rows.mapped(with_ranks) if bent else rows, Features(tuple(found), tuple(gappy))


def _on(values: Array, rows: Array) -> Array:
    return values if rows.all() else values.compress(rows)


def _standardised(ranks: Ranks) -> Array:
    """Any fixed term is a valid one, so single precision will do, in half the room."""
    centred = ranks.middles - 0.5
    return (centred / np.sqrt(np.average(centred**2, weights=ranks.counts))).astype(np.float32)
