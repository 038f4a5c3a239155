"""The terms of one step's model of the gaps, learnt from the rows that reach that step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandas_cam._core.blocks import without_gaps
from pandas_cam._core.ranges import Scatter
from pandas_cam._core.ranks import Ranks, Sizes, rank
from pandas_cam._core.rows import Chunk, Rows
from pandas_cam._typing import Array


class _Feature(NamedTuple):
    covariate: int
    centre: float
    scale: float
    # For one that bends: each value's class, and each class's standardised rank.
    classes: Callable[[Array], Array] | None = None
    ranks: Array = np.zeros(0)


@dataclass(frozen=True)
class Features:
    """A constant, the variables with 0 in their gaps, and where those are."""

    measured: tuple[_Feature, ...]
    gappy: tuple[int, ...]

    @property
    def size(self) -> int:
        return 1 + sum(3 if each.classes else 1 for each in self.measured) + len(self.gappy)

    def __call__(self, chunk: Chunk, rows: Array | None = None) -> Array:
        """As (term, row), for all of a chunk's rows or some."""

        def column(covariate: int) -> Array:
            return (
                chunk.covariates[covariate] if rows is None else chunk.covariates[covariate][rows]
            )

        design = np.empty((self.size, len(chunk.covariates[0] if rows is None else rows)))
        design[0], terms = 1.0, iter(design[1:])
        for covariate, centre, scale, classes, ranks in self.measured:
            values = column(covariate)
            known = without_gaps(np.multiply(values - centre, scale, out=next(terms)), True)[1]
            if classes is not None:
                own = np.multiply(ranks.take(classes(values), mode="wrap"), known, out=next(terms))
                np.subtract(own * own, known, out=next(terms))
        for covariate, out in zip(self.gappy, terms, strict=True):
            out[:] = np.isnan(column(covariate))
        return design


def learn_features(
    rows: Rows,
    at_risk: Callable[[Chunk], Array],
    covariates: list[int],
    bends: Array,
    gappy: list[int],
) -> Features:
    """For these ``covariates``, of which those marked in ``bends`` enter flexibly."""

    def survey(chunk: Chunk) -> tuple[Scatter, ...]:
        inside = at_risk(chunk)
        return tuple(Scatter.of(_on(chunk.covariates[i], inside)) for i in covariates)

    found, bent = [], {}
    for i, scatter in zip(covariates, rows.total(survey) if covariates else (), strict=True):
        (low, high), mean = (scatter.ends.low, scatter.ends.high), float(scatter.mean)
        if not high > low:
            continue
        # Only two values can have so large a variance (Bhatia and Davis, 2000). A step from one
        # to the other counts as one standard deviation does.
        two = scatter.deviation**2 > (1 - 1e-9) * (high - mean) * (mean - low)
        found.append(_Feature(i, mean, float(1 / (high - low if two else scatter.deviation))))
        if bends[i] and not two:
            bent[i] = Sizes(float(scatter.count), mean, float(scatter.deviation))

    def known(chunk: Chunk) -> list[Array]:
        inside = at_risk(chunk)
        return [_on(chunk.covariates[i], inside & ~np.isnan(chunk.covariates[i])) for i in bent]

    ranks = dict(zip(bent, rank(rows.total, known, list(bent.values())), strict=True))
    return Features(
        tuple(_bending(each, ranks.get(each.covariate)) for each in found), tuple(gappy)
    )


def _on(values: Array, rows: Array) -> Array:
    return values if rows.all() else values.compress(rows)


def _bending(feature: _Feature, ranks: Ranks | None) -> _Feature:
    if ranks is None:
        return feature
    centred = ranks.middles - 0.5
    spread = np.sqrt(np.average(centred**2, weights=ranks.counts))
    return feature._replace(classes=ranks.classes, ranks=centred / spread)
