"""The working models φ_m: least squares of what a set lacks on what it observes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.patterns import observes, rows_to_fit
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.layout import FEATURE_ROLES
from pandas_cam._engine.linalg import (
    ALONE,
    apply,
    cross,
    diagonal,
    divide,
    drop_constants,
    inverse_root,
    outer,
    rank_of,
)
from pandas_cam._outcome_model.collinear import Sides, stray_note, suspects, unsupported
from pandas_cam._outcome_model.crossfit import cross_fit
from pandas_cam._outcome_model.flexible import fit_flexible
from pandas_cam._typing import Array


class SideMeans(NamedTuple):
    """By (cell, slot): the sums of the weights and of their squares, and each variable's mean."""

    weight: Array
    squares: Array
    mean: Array


@dataclass(frozen=True)
class Regressions:
    """Fits for every (cell, slot) and target. A target that a set observes predicts itself."""

    targets: list[int]
    known: Array
    coefficients: Array
    intercepts: Array
    rank: Array
    # Per slot: its variables, and the root of their centred cross-products' inverse.
    variables: list[Array]
    roots: list[Array]
    near: SideMeans
    far: SideMeans
    residual_variance: Array
    # By (cell, slot, target, target), as maximum likelihood has it.
    residual_covariance: Array
    target_variance: Array
    predicted_variance: Array

    def predict(self, block: Block) -> Array:
        """Predictions of shape (cell, slot, target, row), which must not be changed."""
        return block.kept(self._predict)

    def _predict(self, block: Block) -> Array:
        cells, slots, targets, width = self.coefficients.shape
        flat = self.coefficients.reshape(cells, slots * targets, width) @ block.values[:, :width]
        predicted = flat.reshape(cells, slots, targets, block.values.shape[2])
        predicted += self.intercepts[..., None]
        return predicted

    def leverage(self, block: Block) -> Array:
        """Each near row's leverage through the slopes, (cell, slot, row)."""
        leverage = np.zeros(block.near.shape)
        for slot, (variables, root) in enumerate(zip(self.variables, self.roots, strict=True)):
            rows, values = _gather(block, slot, variables)
            whitened = root @ (values - self.near.mean[:, slot, variables, None])
            leverage[:, slot, rows] = np.einsum("gvn,gvn->gn", whitened, whitened)
        leverage *= block.fitting
        return leverage

    def excess(self, block: Block, half: bool = False) -> tuple[Array, Array]:
        """By what share each near row's residual is too small, and which rows fit themselves.

        Left out of the fit, a residual grows by 1/(1 - h). With ``half`` it grows by the root of
        that, which restores the errors' variance without adding that of the fit.
        """
        leverage = self.leverage(block)
        alone = leverage + divide(block.fitting, self.near.weight[..., None]) > ALONE
        left = 1 - np.minimum(leverage, ALONE)
        return 1 / (np.sqrt(left) if half else left) - 1, alone

    def held_out(self, block: Block, predicted: Array) -> Array:
        """Predictions in which no baseline row has seen its own targets."""
        excess, alone = self.excess(block)
        residuals = block.values[:, None, self.targets] - predicted
        predicted = predicted - residuals * excess[:, :, None]
        if alone.any():
            blind = alone[:, :, None] & ~self.known[..., None]
            predicted = np.where(blind, self.near.mean[:, :, self.targets, None], predicted)
        return predicted

    def tied(self, predicted: Array) -> Array:
        """Predictions rounded so that rows with equal features tie exactly, for ranks."""
        step = 1e-9 * np.sqrt(self.target_variance)[..., None]
        return np.where(self.known[..., None], predicted, np.round(divide(predicted, step)) * step)


def features_by_set(plan: Plan) -> tuple[Array, Array]:
    """Which variables each (cell, slot) observes, and which of those are its features."""
    layout, columns = plan.layout, plan.sets.observed
    available = layout.available(columns)
    roles = np.array([variable.role for variable in layout.variables])
    features = available & np.array([role in FEATURE_ROLES for role in roles])
    if (roles == "tied").any():
        features |= available & observes(columns, layout.needs) & (roles == "tied")
    if plan.unsupported is not None:
        features &= ~plan.unsupported
    return available, features


def fit_regressions(
    plan: Plan, targets: Sequence[int], ranked: bool = False
) -> tuple[Plan, Regressions]:
    """Fit every set. The plan comes back without the sets that have too few rows.

    ``ranked`` says that the controls may depend on the predictions' order.
    """
    if (unweighted := plan.for_fitting) is not plan:
        fitted, fits = fit_regressions(unweighted, targets, ranked)
        return replace(fitted, response=plan.response), fits
    if plan.options.learner is not None and not plan.cross_fitted:
        plan = cross_fit(plan)
    elif plan.options.flexible and not plan.cross_fitted:
        plan = fit_flexible(plan, ranked)
    targets = list(targets)
    available, features = features_by_set(plan)
    cells, slots, width = features.shape
    known = available[:, :, targets]
    features &= (plan.sets.active & ~known.all(axis=2))[..., None]
    variables = [np.flatnonzero(features[:, slot].any(axis=0)) for slot in range(slots)]
    gathered = [np.concatenate([own, targets]) for own in variables]

    def summarise(block: Block) -> tuple[tuple[Array, ...], ...]:
        products = tuple(_products(block, slot, which) for slot, which in enumerate(gathered))
        near = _side_sums(block, block.near, block.has_near)
        return near, _side_sums(block, block.far, block.has_far), products

    *sums, products = plan.condensed.total(summarise)
    near, far = (SideMeans(w, squares, divide(total, w[..., None])) for w, squares, total in sums)

    coefficients = np.zeros((cells, slots, len(targets), width))
    rank = np.zeros((cells, slots), int)
    scatter, explained = np.zeros((2, cells, slots, len(targets)))
    residuals = np.zeros((cells, slots, len(targets), len(targets)))
    roots, grams = [], []
    for slot, (own, raw) in enumerate(zip(variables, products, strict=True)):
        mean, size = near.mean[:, slot, gathered[slot]], len(own)
        centred = raw - outer(mean, mean) * near.weight[:, slot, None, None]
        centred = drop_constants(centred, diagonal(raw))
        usable = features[:, slot, own]
        gram = centred[:, :size, :size] * outer(usable, usable)
        root = inverse_root(gram)
        rotated = root @ centred[:, :size, size:]
        coefficients[:, slot][..., own] = _slopes(gram, root, rotated).swapaxes(1, 2)
        rank[:, slot] = rank_of(root)
        scatter[:, slot] = diagonal(centred)[:, size:]
        explained[:, slot] = (rotated**2).sum(axis=1)
        roots.append(root)
        residuals[:, slot] = centred[:, size:, size:] - rotated.swapaxes(1, 2) @ rotated
        grams.append(gram)
    if plan.options.guarded and (safer := _supported(plan, variables, grams, roots, near, far)):
        return fit_regressions(safer, targets)
    coefficients = np.where(known[..., None], np.eye(width)[targets], coefficients)

    count = plan.sets.n_near[..., None]
    per_row = divide(count, near.weight[..., None])
    unexplained = np.maximum(scatter - explained, 0.0) * ~known
    fits = Regressions(
        targets=targets,
        known=known,
        coefficients=coefficients,
        intercepts=near.mean[:, :, targets] - apply(coefficients, near.mean),
        rank=rank,
        variables=variables,
        roots=roots,
        near=near,
        far=far,
        residual_variance=unexplained * per_row / np.maximum(count - rank[..., None] - 1, 1),
        residual_covariance=divide(residuals * outer(~known, ~known), near.weight[..., None, None]),
        target_variance=scatter * per_row / np.maximum(count - 1, 1),
        predicted_variance=divide(np.where(known, scatter, explained), near.weight[..., None]),
    )
    return plan.keep(plan.sets.n_near >= rows_to_fit(rank)), fits


def _supported(
    plan: Plan,
    variables: list[Array],
    grams: list[Array],
    roots: list[Array],
    near: SideMeans,
    far: SideMeans,
) -> Plan | None:
    """The plan without the helpers that are collinear on the near rows alone, if there are any."""
    sets, layout = plan.sets, plan.layout
    helpers = layout.from_helpers() & layout.measured()
    doubtful = [
        slot
        for slot, own in enumerate(variables)
        if len(own) > 1
        and (suspects(grams[slot], roots[slot], sets.n_near[:, slot]) & helpers[own]).any()
    ]
    if not doubtful:
        return None

    def summarise(block: Block) -> tuple[Array, ...]:
        swapped = block._replace(near=block.far, has_near=block.has_far)
        return tuple(_products(swapped, slot, variables[slot]) for slot in doubtful)

    left_out, shifted = np.zeros((2, *near.mean.shape), bool)
    for slot, raw in zip(doubtful, plan.condensed.total(summarise), strict=True):
        own = variables[slot]
        mean, gap = far.mean[:, slot, own], (far.mean - near.mean)[:, slot, own]
        moments = divide(raw, far.weight[:, slot, None, None]) - outer(mean, mean) + outer(gap, gap)
        gram = divide(grams[slot], near.weight[:, slot, None, None])
        sides = Sides(gram, moments, gap, sets.n_near[:, slot], sets.n_far[:, slot])
        derived = np.isin(own, layout.with_role("tied"))
        left_out[:, slot, own], shifted[:, slot, own] = unsupported(sides, helpers[own], derived)
    if not left_out.any():
        return None
    strayed = (shifted.any(axis=(0, 1)) @ layout.needs) & ~layout.mask(layout.own)
    notes = [stray_note(list(compress(layout.labels, strayed)))] * bool(strayed.any())
    left_out |= False if plan.unsupported is None else plan.unsupported
    return replace(plan, unsupported=left_out, notes=(*plan.notes, *notes))


def _side_sums(block: Block, weights: Array, present: bool) -> tuple[Array, Array, Array]:
    if not present:
        block = block._replace(values=block.values[..., :0], repeats=None)
        weights = weights[..., :0]
    counted = block.counted(weights)
    squares = np.einsum("gkn,gkn->gk", counted, weights)
    return counted.sum(axis=2), squares, cross(counted, block.values)


def _products(block: Block, slot: int, variables: Array) -> Array:
    if not block.has_near:
        return np.zeros((1, len(variables), len(variables)))
    rows, values = _gather(block, slot, variables)
    weighted = values * block.counted(block.near[:, slot : slot + 1])[..., rows]
    return cross(weighted[0], values[0])[None] if len(values) == 1 else cross(weighted, values)


def _gather(block: Block, slot: int, variables: Array) -> tuple[Array | slice, Array]:
    """A slot's variables, on its near rows alone when that saves real work."""
    if len(block.values) == 1 and len(variables) > 4:
        rows = (block.near[0, slot] > 0).nonzero()[0]
        return rows, block.values.take(rows, axis=2)[:, variables]
    return slice(None), block.values[:, variables]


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
