"""Weights that give the baseline rows the joint model's moments.

They carry the model to statistics that are not functions of means and covariances. What such a
statistic has in common with those moments comes from the model, and the rest from the rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.plan import Plan
from pandas_cam._core.joint_model import JointModel
from pandas_cam._core.modelled import Modelled
from pandas_cam._engine.linalg import cross, diagonal, divide, drop_constants, inverse_root, outer
from pandas_cam._engine.newton import newton
from pandas_cam._errors import listing
from pandas_cam._outcome_model.regressions import Regressions
from pandas_cam._typing import Array

# With fewer baseline rows than this for each moment, the products of two columns are left out.
_ROWS_PER_MOMENT = 10

# Gives some values (..., row) for a block of one cell.
ByRow = Callable[[Block], Array]


class FittedFeature(NamedTuple):
    """A feature that has coefficients of its own, and its rough size."""

    position: int
    size: float
    # How its values move with them, and how they move with each row: both (coefficient, row).
    rates: ByRow
    pulls: ByRow


@dataclass(frozen=True)
class _Weights:
    """Gives each row's weight. It holds no rows."""

    targets: list[int]
    # The quadratic forms in (1, targets) to match, and their values where they are centred.
    forms: Array
    centre: Array
    slopes: Array
    # The logarithms of the baseline's total weight, after the tilt and before.
    log_total: float = 0.0
    log_base: float = 0.0

    def features(self, block: Block) -> Array:
        values = np.concatenate([np.ones_like(block.base), block.values[0, self.targets]])
        both = self.forms + self.forms.swapaxes(1, 2)
        left, right = np.triu(both.any(axis=0)).nonzero()
        loadings = both[:, left, right] * np.where(left == right, 0.5, 1.0)
        return loadings @ (values[left] * values[right]) - self.centre[:, None]

    def __call__(self, block: Block) -> Array:
        exponent = np.where(block.base[0] > 0, self.slopes @ self.features(block), -np.inf)
        # No row may vanish, or it would leave the baseline.
        return block.base[0] * np.exp(
            np.maximum(exponent - self.log_total, np.log(1e-12) - self.log_base)
        )


@dataclass(frozen=True)
class _Exponential:
    """Products of (1, features) under weights that are divided by exp(top). They add up."""

    top: float
    products: Array

    def __add__(self, other: "_Exponential") -> "_Exponential":
        top = max(self.top, other.top)
        own, more = (each.products * np.exp(each.top - top) for each in (self, other))
        return _Exponential(top, own + more)


class Tilt:
    """Exponential weights (Deville and Särndal, 1992), for one cell. They total 1."""

    def __init__(
        self, plan: Plan, fits: Regressions, targets: list[int], forms: Array | None = None
    ) -> None:
        """``forms`` (moment, ...) are the quadratic forms in (1, targets) to match; else all."""
        self._plan, self._model = plan, JointModel(plan, fits, targets, np.ones(1, bool))
        if forms is None:
            forms = _all_forms(len(targets), plan.sets.n_baseline[0])
        reached = self._match(targets, forms)
        self.notes = () if reached else (_out_of_reach(plan),)
        if not reached:
            # Straining for a square would pile the weight on one tail, perhaps the wrong one.
            self._match(targets, _all_forms(len(targets), 0)[: len(targets)])

    def _match(self, targets: list[int], forms: Array) -> bool:
        """Set the weights, and say whether they meet these moments."""
        plan, count = self._plan, self._plan.sets.n_baseline[0]
        raw = _Weights(targets, forms, np.zeros(len(forms)), np.zeros(len(forms)))
        start = plan.total(lambda block: _tilted(np.zeros(len(forms)), *_baseline(raw, block)))
        spread, mean, log_base = _moments(start)
        root = inverse_root(drop_constants(spread, diagonal(spread) + mean**2))
        forms = np.tensordot(root[root.any(axis=1)], forms, 1)
        origin = np.zeros(len(forms))
        weights = _Weights(targets, forms, (forms * self._model.moments).sum(axis=(1, 2)), origin)
        fitting = plan.repeated(lambda block: _baseline(weights, block))

        def moments(slopes: Array) -> tuple[Array, Array, float]:
            """A standard normal prior on each slope keeps it finite for a rare level."""
            spread, left, log_total = _moments(fitting.total(partial(_tilted, slopes)))
            return spread + np.eye(len(slopes)) / count, left, log_total

        def equations(slopes: Array) -> tuple[Array, Array]:
            spread, left, *_ = moments(slopes)
            return -left - slopes / count, spread

        solved = not np.isnan(slopes := newton(equations, origin)).any()
        slopes = slopes if solved else origin
        spread, left, log_total = moments(slopes)
        self.found, self._inverse = bool(self._model.fitted[0]) and solved, np.linalg.inv(spread)
        self.weights = _Weights(
            targets,
            forms,
            weights.centre + left,
            slopes,
            log_total - float(slopes @ left),
            log_base,
        )
        # The prior leaves each moment short by its slope over n, against an error of 1/√n.
        return solved and bool(slopes @ slopes <= count)

    def _through_slopes(self, gradient: Array, fitted: Sequence[FittedFeature] = ()) -> ByRow:
        """Each row's influence on statistics with this gradient (output, slope)."""
        loadings, weights = gradient @ self._inverse, self.weights
        through = self._model.influence(np.tensordot(loadings, weights.forms, 1)[None])

        def gradients(block: Block) -> tuple[Array, ...]:
            """A row's influence is its term in the estimate, so it shows what its value does."""
            direct, found = through(block)[0], []
            for position, size, rates, _ in fitted:
                values = block.values.copy()
                values[0, position] += 1e-6 * size
                change = through(block._replace(values=values, memo={}))[0] - direct
                found.append(cross(divide(change, 1e-6 * size), rates(block)))
            return tuple(found)

        moved = self._plan.total(gradients) if fitted else ()

        def influence(block: Block) -> Array:
            found = through(block)[0]
            if block.has_near:
                found -= loadings @ weights.features(block) * weights(block)
                found += sum(g @ each.pulls(block) for g, each in zip(moved, fitted, strict=True))
            return found

        return influence

    def modelled(
        self, value: Array, terms: ByRow, fitted: Sequence[FittedFeature] = ()
    ) -> Modelled:
        """A statistic that behaves like the weighted mean of centred ``terms`` (output, row)."""
        weights = self.weights

        def gradient(block: Block) -> Array | None:
            if not block.has_near:
                return None
            return cross(terms(block) * weights(block), weights.features(block))

        through = self._through_slopes(self._plan.total(gradient), fitted)

        def influence(block: Block) -> Array:
            return (through(block) + (terms(block) * weights(block) if block.has_near else 0))[None]

        where = np.full((1, len(value)), self.found)
        return Modelled(
            where, value[None], influence, self._model.rank[:, None], self.notes, self._plan
        )

    def resampled(self, extra: Array) -> Array:
        """Each row's weight in a table, to first order, if they had so many ``extra`` copies."""
        pulls, features, weights = self._whole
        moved = pulls @ extra @ features
        weights = weights * np.exp(moved - moved.max())
        return weights * self._plan.whole.base.sum() / weights.sum()

    @cached_property
    def _whole(self) -> tuple[Array, Array, Array]:
        block, pulls = self._plan.whole, self._through_slopes(np.eye(len(self._inverse)))
        return pulls(block), self.weights.features(block) * (block.base > 0), self.weights(block)


def _baseline(weights: _Weights, block: Block) -> tuple[Array, Array] | tuple[()]:
    """Its rows' features and weights."""
    rows = np.flatnonzero(block.base[0])
    return (weights.features(block).take(rows, axis=1), block.base[0, rows]) if len(rows) else ()


def _tilted(slopes: Array, *rows: Array) -> _Exponential | None:
    if not rows:
        return None
    features, base = rows
    exponent, terms = slopes @ features, np.vstack([np.ones(len(base)), features])
    top = exponent.max()
    return _Exponential(top, cross(terms * (base * np.exp(exponent - top)), terms))


def _moments(found: _Exponential) -> tuple[Array, Array, float]:
    """The features' covariances and means, and the logarithm of the total weight."""
    total = found.products[0, 0]
    mean, second = found.products[0, 1:] / total, found.products[1:, 1:] / total
    return second - outer(mean, mean), mean, found.top + np.log(total)


def _all_forms(targets: int, rows: int) -> Array:
    """The means, and then the second moments that so many rows can bear."""
    unit = np.eye(1 + targets)
    left, right = (side[1:] for side in np.triu_indices(1 + targets))
    if len(left) * _ROWS_PER_MOMENT > rows:
        left, right = (side[(left == 0) | (left == right)] for side in (left, right))
    return outer(unit[left], unit[right])


def _out_of_reach(plan: Plan) -> str:
    return (
        f"The complete rows of {listing(plan.own_labels)} cannot be made to look like all rows, so "
        "the correction stops short and the estimate may be biased. Merge rare levels, or keep to "
        "rows that could have been complete."
    )
