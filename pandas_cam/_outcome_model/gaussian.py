"""Gaussian maximum likelihood from incomplete rows, and its sandwich influences.

Everything is a matrix of raw second moments of (1, variables), which holds the means too.
"""

import numpy as np

from pandas_cam._core.pattern_sums import Groups, PatternSums, add_up, adder
from pandas_cam._engine.linalg import divide, outer
from pandas_cam._typing import Array

# Added to the standardised variances, so that collinear variables need no special case.
RIDGE = 1e-9
_TOLERANCE = 1e-9
_MAX_STEPS = 2000


def conditionals(moments: Array, groups: Groups) -> tuple[Array, Array]:
    """By group: the matrix that fills a row's gaps, and the covariance that remains in them."""
    own, seen = moments[groups.cells], groups.seen
    observed = np.where(outer(seen, seen), own, np.eye(seen.shape[1]))
    slopes = np.linalg.solve(observed, own * seen[..., None]).swapaxes(1, 2)
    fill = np.where(seen[..., None], np.eye(seen.shape[1]), slopes)
    return fill, (own - fill @ own) * outer(~seen, ~seen)


class Gaussian:
    """The fit to standardised sums whose weights total 1 in each cell."""

    def __init__(self, sums: PatternSums) -> None:
        groups, products = sums.groups, sums.products
        self._cells, self._weight = groups.cells, products[:, :1, :1]
        self._by_cell = adder(groups.cells, groups.cells.max() + 1)
        self.moments, self.converged = _maximise(sums)
        fill, self._unknown = conditionals(self.moments, groups)
        self._filled = fill @ products @ fill.swapaxes(1, 2)
        # The same but for the ridge, so that a variable without gaps keeps its exact moments.
        self.expected = add_up(self._by_cell, self._filled + self._weight * self._unknown)

    def solve(self, forms: Array) -> Array:
        """For statistics with gradients ``forms`` (cell, output, ...), the forms G of a row's pull.

        Its influence is its weight times E[z'Gz | what it observes], less the mean of that. G
        solves an equation in the observed information, by conjugate gradients in whitened units.
        """
        root = np.linalg.cholesky(self.moments)
        white = np.linalg.inv(root)
        unknown, filled = (
            white[self._cells] @ each @ white[self._cells].swapaxes(1, 2)
            for each in (self._unknown, self._filled)
        )
        # Louis (1982): the complete data's information, less the variance of their score.
        partner = 2 * filled + self._weight * unknown

        def information(step: Array) -> Array:
            lost = add_up(self._by_cell, unknown @ step[self._cells] @ partner)
            return step - (lost + lost.swapaxes(1, 2)) / 2

        solved = np.empty(forms.shape)
        for output in range(forms.shape[1]):
            residual = direction = root.swapaxes(1, 2) @ forms[:, output] @ root
            found, size = np.zeros(residual.shape), _dot(residual, residual)
            enough = _TOLERANCE**2 * size
            for _ in range(_MAX_STEPS):
                if not (unsolved := size > enough).any():
                    break
                moved = information(direction)
                length = divide(size, _dot(direction, moved)) * unsolved
                found, residual = found + length * direction, residual - length * moved
                previous, size = size, _dot(residual, residual)
                direction = residual + divide(size, previous) * direction * unsolved
            solved[:, output] = white.swapaxes(1, 2) @ found @ white
        return solved


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=(1, 2), keepdims=True)


def _maximise(sums: PatternSums) -> tuple[Array, Array]:
    """The moments, and which cells converged.

    This is Rubin's monotone EM. With the variables in order of their gaps, each is regressed on
    the earlier ones among the rows that reach it, so only gaps before a row's last value are
    filled. Nested gaps take one step, however many there are.
    """
    cells, size = sums.groups.cells, sums.products.shape[-1]
    count, weight = cells.max() + 1, sums.products[:, :1, :1]
    order = np.argsort(weight[:, 0, 0] @ ~sums.groups.seen, kind="stable")
    groups = Groups(cells, sums.groups.seen[:, order])
    products = sums.products[:, order][..., order]
    depths, depth = np.unique(size - groups.seen[:, ::-1].argmax(axis=1), return_inverse=True)
    by_depth = adder(cells * len(depths) + depth, count * len(depths))
    reach = depths.searchsorted(np.arange(size), "right")

    moments = np.broadcast_to(np.eye(size), (count, size, size))
    for _ in range(_MAX_STEPS):
        fill, unknown = conditionals(moments, groups)
        expected = add_up(by_depth, fill @ products @ fill.swapaxes(1, 2) + weight * unknown)
        reaching = expected.reshape(count, -1, size, size)[:, ::-1].cumsum(axis=1)[:, ::-1]
        reaching = reaching / reaching[..., :1, :1] + RIDGE * np.eye(size)
        # Row j of an inverse Cholesky factor is variable j's standardised residual.
        root = np.linalg.inv(np.linalg.inv(np.linalg.cholesky(reaching))[:, reach, np.arange(size)])
        previous, moments = moments, root @ root.swapaxes(1, 2)
        if (converged := np.abs(moments - previous).max(axis=(1, 2)) < _TOLERANCE).all():
            break
    back = np.argsort(order)
    return moments[:, back][..., back], converged
