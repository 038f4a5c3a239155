"""For each set: least squares of what it lacks on what it observes, among the complete rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import (
    ALONE,
    Array,
    apply,
    cross,
    diagonal,
    divide,
    drop_constants,
    inverse_root,
    outer,
    rank_of,
)
from pandas_cam._engine.rows import FEATURE_ROLES, FOUND
from pandas_cam._outcome_model.learners import cross_fit
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.patterns import observes, rows_to_fit
from pandas_cam._plan.plan import Plan

# A variable is a near copy if the others explain all but one part in so many of its variance.
_INFLATION = 10


class SideMeans(NamedTuple):
    """By (cell, set): the total weight, and each variable's mean."""

    weight: Array
    mean: Array


@dataclass(frozen=True)
class Regressions:
    """Arrays begin with (cell, set, target). A target that a set observes predicts itself."""

    targets: list[int]
    known: Array
    coefficients: Array
    intercepts: Array
    # The slopes that were fitted, by (cell, set).
    rank: Array
    # For each set: its features, and the root of the inverse of their centred cross-products.
    features: list[Array]
    roots: list[Array]
    complete_side: SideMeans
    incomplete_side: SideMeans
    # Unbiased variances; and the residuals' covariance as maximum likelihood has it.
    residual_variance: Array
    target_variance: Array
    predicted_variance: Array
    residual_covariance: Array

    def predict(self, block: Block) -> Array:
        """Predictions (cell, set, target, row), which must not be changed."""
        return block.kept(self._predict)

    def _predict(self, block: Block) -> Array:
        return linear_prediction(self.coefficients, self.intercepts, block)

    def excess(self, block: Block, half: bool = False) -> tuple[Array, Array]:
        """By what share (cell, set, row) a residual is too small, and which rows fit themselves.

        Left out of the fit, a residual with leverage h grows by 1/(1 − h). With ``half`` it grows
        by the root of that, which restores the errors' variance without adding that of the fit.
        """
        leverage, side = np.zeros(block.complete_side.shape), self.complete_side
        for m, (features, root) in enumerate(zip(self.features, self.roots, strict=True)):
            whitened = root @ (block.values[:, features] - side.mean[:, m, features, None])
            leverage[:, m] = np.einsum("gvn,gvn->gn", whitened, whitened)
        leverage *= block.unweighted_side
        alone = leverage + divide(block.unweighted_side, side.weight[..., None]) > ALONE
        left = 1 - np.minimum(leverage, ALONE)
        return 1 / (np.sqrt(left) if half else left) - 1, alone

    def held_out(self, block: Block, predicted: Array) -> Array:
        """Predictions in which no complete row has seen its own targets."""
        excess, alone = self.excess(block)
        residuals = block.values[:, None, self.targets] - predicted
        predicted = predicted - residuals * excess[:, :, None]
        if not alone.any():
            return predicted
        blind = alone[:, :, None] & ~self.known[..., None]
        return np.where(blind, self.complete_side.mean[:, :, self.targets, None], predicted)

    def tied(self, predicted: Array) -> Array:
        """Predictions rounded so that rows with equal features tie exactly, for ranks."""
        step = 1e-9 * np.sqrt(self.target_variance)[..., None]
        return np.where(self.known[..., None], predicted, np.round(divide(predicted, step)) * step)


def linear_prediction(coefficients: Array, intercepts: Array, block: Block) -> Array:
    """From coefficients (cell, ..., variable) and intercepts (cell, ...) to (cell, ..., row)."""
    cells, *shape, width = coefficients.shape
    flat = coefficients.reshape(cells, math.prod(shape), width) @ block.values[:, :width]
    predicted = flat.reshape(cells, *shape, block.values.shape[2])
    predicted += intercepts[..., None]
    return predicted


def features_by_set(plan: Plan) -> tuple[Array, Array]:
    """Which variables each (cell, set) observes, and which of those are its features."""
    layout, columns = plan.data.layout, plan.patterns.observed
    available = layout.available(columns)
    features = available & [variable.role in FEATURE_ROLES for variable in layout.variables]
    if any(tied := [variable.role == "tied" for variable in layout.variables]):
        features |= available & observes(columns, layout.needs) & tied
    return available, features & ~plan.data.left_out


def fit_regressions(plan: Plan, targets: Sequence[int]) -> tuple[Plan, Regressions]:
    """Fit every set. The plan comes back without the sets that have too few rows."""
    if (unweighted := plan.for_fitting) is not plan:
        fitted, fits = fit_regressions(unweighted, targets)
        return replace(fitted, response=plan.response), fits
    if plan.options.learner is not None and not plan.data.cross_fitted:
        plan = cross_fit(plan)
    targets, (available, usable) = list(targets), features_by_set(plan)
    known = available[:, :, targets]
    usable &= (plan.patterns.active & ~known.all(axis=2))[..., None]
    features = [np.flatnonzero(usable[:, m].any(axis=0)) for m in range(usable.shape[1])]
    variables = [np.concatenate([each, targets]) for each in features]
    complete, incomplete, products = _sums(plan, variables)

    coefficients = np.zeros((*known.shape, usable.shape[2]))
    totals, residuals = np.zeros((2, *known.shape, len(targets)))
    rank, roots, strays = np.zeros(known.shape[:2], int), [], np.zeros(usable.shape, bool)
    for m, raw in enumerate(products):
        mean = complete.mean[:, m, variables[m]]
        size = len(features[m])
        used = usable[:, m, features[m]]
        centred = raw - outer(mean, mean) * complete.weight[:, m, None, None]
        centred = drop_constants(centred, diagonal(raw))
        gram = centred[:, :size, :size] * outer(used, used)
        roots.append(inverse_root(gram))
        if plan.options.guarded and size > 1:
            strays[:, m, features[m]] = _near_copy(plan, m, features[m], gram, roots[m], complete)
        # The targets' products with uncorrelated features that each have a sum of squares of 1.
        rotated = roots[m] @ centred[:, :size, size:]
        coefficients[:, m][..., features[m]] = _slopes(gram, roots[m], rotated).swapaxes(1, 2)
        rank[:, m], totals[:, m] = rank_of(roots[m]), centred[:, size:, size:]
        residuals[:, m] = totals[:, m] - rotated.swapaxes(1, 2) @ rotated
    if strays.any():
        strays |= plan.data.left_out
        return fit_regressions(plan.with_data(strays=strays), targets)

    coefficients = np.where(known[..., None], np.eye(usable.shape[2])[targets], coefficients)
    residuals *= outer(~known, ~known)
    rows, weight = plan.patterns.n_complete_side[..., None], complete.weight[..., None]
    total, unexplained = divide(diagonal(totals), weight), divide(diagonal(residuals), weight)
    residual_df = np.maximum(rows - rank[..., None] - 1, 1)
    fits = Regressions(
        targets, known, coefficients,
        complete.mean[:, :, targets] - apply(coefficients, complete.mean),
        rank, features, roots, complete, incomplete,
        residual_variance=np.maximum(unexplained, 0) * rows / residual_df,
        target_variance=total * rows / np.maximum(rows - 1, 1),
        predicted_variance=np.maximum(total - unexplained, 0),
        residual_covariance=divide(residuals, weight[..., None]),
    )  # fmt: skip
    return plan.keep(rows[..., 0] >= rows_to_fit(rank)), fits


def _sums(plan: Plan, variables: list[Array]) -> tuple[SideMeans, SideMeans, tuple[Array, ...]]:
    """Each side's means, and the complete side's cross-products of each set's variables."""

    def summarise(block: Block) -> tuple[Any, ...]:
        products = complete = incomplete = None
        if block.has_complete:
            side = block.counted(block.complete_side)
            complete = side.sum(axis=2), cross(side, block.values)
            products = tuple(_products(block, side[:, m], v) for m, v in enumerate(variables))
        if block.has_incomplete:
            side = block.counted(block.incomplete_side)
            incomplete = side.sum(axis=2), cross(side, block.values)
        return products, complete, incomplete

    products, first, second = plan.total(summarise, quadratic=True)
    sides = first, second or (0 * first[0], 0 * first[1])
    complete, incomplete = (SideMeans(w, divide(sums, w[..., None])) for w, sums in sides)
    return complete, incomplete, products


def _products(block: Block, weights: Array, variables: Array) -> Array:
    # A target that the set observes is a feature too.
    distinct, places = np.unique(variables, return_inverse=True)
    values = block.values[:, distinct]
    return cross(values * weights[:, None], values)[:, places[:, None], places]


def _slopes(gram: Array, root: Array, rotated: Array) -> Array:
    """Least-squares slopes (cell, feature, target) from a square-root factor of the rows."""
    if len(gram) > 1 or not root.any():
        # statsmodels fits one model at a time; this is its solution, for a stack of cells.
        return root.swapaxes(1, 2) @ rotated
    from statsmodels.regression.linear_model import OLS

    scale = divide(1.0, np.sqrt(diagonal(gram[0])))
    factor = root[0] @ gram[0] * scale
    # Extra rows hold the collinear directions at zero, so the fit is unique.
    unseen = np.eye(len(scale)) - divide(root[0], scale).T @ factor
    response = np.concatenate([rotated[0], np.zeros_like(rotated[0])])
    slopes = OLS(response, np.concatenate([factor, unseen]), hasconst=False).fit().params
    return slopes.reshape(rotated.shape) * scale[:, None]


def _near_copy(
    plan: Plan, m: int, features: Array, gram: Array, root: Array, complete: SideMeans
) -> Array:
    """An auxiliary variable (cell, feature) that the others fix on set m's complete side alone.

    The slope on its own part rests on almost no variation, and the incomplete rows magnify that
    noise. If that part's mean square is e times larger on them, it adds about e/n to the variance.
    It is left out if e passes 10, and also n/10.
    """
    layout, inverse = plan.data.layout, root.swapaxes(1, 2) @ root
    rows = plan.patterns.n_complete_side[:, m, None]
    suspects = diagonal(inverse) * diagonal(gram) > _INFLATION
    suspects &= (layout.from_auxiliary() & layout.measured())[features]
    if not (suspects := suspects & (rows >= rows_to_fit(rank_of(root))[:, None])).any():
        return suspects
    centre = complete.mean[:, m, features, None]

    def summarise(block: Block) -> tuple[Array, Array]:
        values, weights = block.values[:, features] - centre, block.incomplete_side[:, m, None]
        weights = block.counted(weights)
        return cross(values * weights, values), weights.sum(axis=2)

    # Row j of the inverse is in proportion to what the others leave of feature j.
    products, weight = plan.total(summarise, quadratic=True)
    growth = divide(((inverse @ products) * inverse).sum(axis=-1), diagonal(inverse))
    growth *= divide(complete.weight[:, m, None], complete.weight[:, m, None] + weight)
    suspects &= growth > np.maximum(_INFLATION, rows / _INFLATION)
    # Of variables that fix each other, a derived one goes first, or else the one that spreads most.
    derived = np.isin(features, layout.with_role("tied")) | layout.from_source(*FOUND)[features]
    spreads = divide(diagonal(products), diagonal(gram)) * suspects
    worst = np.where(suspects & derived, np.inf, spreads).argmax(axis=1)
    return suspects & (np.arange(len(features)) == worst[:, None])
