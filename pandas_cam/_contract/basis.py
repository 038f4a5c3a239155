"""A regression's terms, in coordinates where they are uncorrelated on the complete rows."""

from dataclasses import dataclass, replace

import numpy as np

from pandas_cam._arrays import Array, apply, correlation, diagonal, divide, outer, square_root
from pandas_cam._cam.equations import Solution
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan

_COLLINEAR = 1e-9
# Cross-products lose no digit that matters if their correlations' eigenvalues are above this.
_WELL_APART = 1e-4


@dataclass(frozen=True)
class Basis:
    """Orthonormal combinations of the terms, and the way back to their coefficients.

    Arrays are by cell. One that tells fewer apart than another has combinations of zeros.
    """

    terms: list[int]
    intercept: Array
    # What to add to the centred terms and response.
    offset: Array
    response_offset: Array
    whiten: Array
    back: Array
    # Directions (term, direction) of the coefficients that the data cannot see, with their
    # entries' sizes before any cancelled.
    unseen: Array
    unseen_size: Array
    # A few rows with the mean cross-products of the basis and the response.
    factor: Array
    weight: Array
    # Which terms, the intercept aside, are zeros and ones.
    indicators: Array
    # Takes the basis to the uncorrelated combinations that lie nearest to the centred terms.
    nearest: Array

    @property
    def live(self) -> Array:
        return np.asarray(self.whiten.any(axis=-1))

    @property
    def rank(self) -> Array:
        return self.live.sum(axis=1, keepdims=True)

    def coefficients(self, fit: Solution) -> Array:
        """Those of the terms, from a fit in this basis."""
        return apply(self.back, fit.theta) + self.intercept * fit.centre

    def identifies(self, combinations: Array) -> Array:
        """Whether no direction that the data cannot see would move each row's combination."""
        moved = np.abs(combinations @ self.unseen)
        return np.asarray((moved <= 1e-7 * (np.abs(combinations) @ self.unseen_size)).all(axis=-1))

    def without_intercept(self) -> "Basis":
        """In one cell: the combinations of the centred terms alone, which follow the intercept."""
        rest = np.linalg.svd(self.whiten[0, :, :1])[0][:, 1:]
        if not rest.size:
            rest = np.zeros((1, 1))
        return replace(
            self, terms=self.terms[1:], intercept=self.intercept[1:], offset=self.offset[:, 1:],
            whiten=rest.T @ self.whiten[..., 1:], back=self.back[:, 1:] @ rest,
            unseen=self.unseen[:, 1:], unseen_size=self.unseen_size[:, 1:],
            indicators=self.indicators[:, 1:], nearest=self.nearest[:, 1:] @ rest,
        )  # fmt: skip

    def of(self, centred_terms: Array) -> Array:
        """From values (cell, term, row), or (cell, set, term, row)."""
        by_cell = np.s_[:, None] if centred_terms.ndim == 4 else np.s_[:]
        return self.whiten[by_cell] @ (centred_terms + self.offset[..., None][by_cell])


def make_basis(plan: Plan) -> Basis:
    """From the singular value decomposition of the complete rows' scaled terms."""
    layout = plan.data.layout
    terms, response = layout.with_role("term"), layout.with_role("response", "class")[0]
    intercept = np.array([not layout.variables[i].needs for i in terms], float)
    # With an intercept the terms stay centred, so that a column near 1e9 keeps its digits.
    offset, centre = plan.data.origin[:, [*terms, response]], plan.data.origin[:, terms]
    if intercept.any():
        offset = np.broadcast_to(np.append(intercept, 0.0), offset.shape)
    factor, weight = _factor(plan, [*terms, response], offset)
    norms = np.linalg.norm(factor[..., :-1], axis=1)
    scale = divide(1.0, norms, fill=1.0)[:, None]
    _, values, vectors = np.linalg.svd(factor[..., :-1] * scale)
    live = values[..., None] > _COLLINEAR
    size = max(live.sum(axis=1).max(), 1)
    whiten = divide(vectors * scale, values[..., None] * live)[:, :size]
    uncentre = np.eye(len(terms)) - outer(intercept, centre * (1 - intercept))
    unseen = (vectors * ((np.abs(vectors) > 1e-7) & ~live) * scale).swapaxes(1, 2)
    squares = norms**2 + centre**2 * intercept.any()
    return Basis(
        terms, intercept, offset[:, :-1], offset[:, -1], whiten, uncentre @ whiten.swapaxes(1, 2),
        uncentre @ unseen, np.abs(uncentre) @ np.abs(unseen),
        np.concatenate([factor[..., :-1] @ whiten.swapaxes(1, 2), factor[..., -1:]], axis=-1),
        weight, np.isclose(squares, centre, 1e-9, 0) & (intercept == 0),
        (vectors * live)[:, :size].swapaxes(1, 2),
    )  # fmt: skip


def _factor(plan: Plan, variables: list[int], offset: Array) -> tuple[Array, Array]:
    """A few rows with these variables' mean cross-products, and the complete rows' weight."""

    def triangle(block: Block) -> _Triangle:
        values = (block.values[:, variables] + offset[..., None]) * np.sqrt(block.baseline)[:, None]
        return _Triangle(values.swapaxes(1, 2))

    weight, _, sums, products = plan.complete_products(variables)
    half = outer(offset, sums + offset * weight[:, None] / 2)
    gram = products + half + half.swapaxes(1, 2)
    if np.linalg.eigvalsh(correlation(gram))[:, 0].min() > _WELL_APART and diagonal(gram).all():
        factor = square_root(gram).swapaxes(1, 2)
    else:
        factor = (_Triangle(0 * gram) + plan.complete_total(triangle)).factor
    return divide(factor, np.sqrt(weight)[:, None, None]), weight


class _Triangle:
    """The R of a QR decomposition. Those of two blocks add up to that of both."""

    def __init__(self, rows: Array) -> None:
        self.factor = np.linalg.qr(rows, mode="r")

    def __add__(self, other: "_Triangle") -> "_Triangle":
        return _Triangle(np.concatenate([self.factor, other.factor], axis=1))
