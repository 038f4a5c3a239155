"""One Gaussian working model of the own columns and the helpers, for gaps that are not random.

It gives every pattern's regression at once. Its means and covariances are consistent under gaps
completely at random whatever the columns, and under gaps at random if those regressions hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.patterns import rows_to_fit
from pandas_cam._cam.plan import Plan
from pandas_cam._core.discrete import discrete_columns
from pandas_cam._core.pattern_sums import Groups, PatternSums, add_up, adder
from pandas_cam._engine.linalg import ROUNDING, apply, cross, diagonal, divide, outer
from pandas_cam._outcome_model.gaussian import RIDGE, Gaussian, conditionals
from pandas_cam._outcome_model.regressions import Regressions, features_by_set
from pandas_cam._typing import Array

# The most patterns times squared variables, which keeps a step of EM under a tenth of a second.
MAX_WORK = 2**20


@dataclass(frozen=True)
class _Reader:
    """Takes the model's rows from a block. It holds none, so it can go to Dask workers."""

    cells: Array
    variables: Array
    # By (cell, 1 + variable). A variable with a scale of 0 is left out of that cell's model.
    scale: Array

    def __call__(self, block: Block) -> tuple[tuple[Array, Array], Array, Array, Array]:
        """The (cell, row) of each row that counts, its values and pattern, and its weight."""
        seen = np.broadcast_to(block.seen, block.values.shape)
        cell, row = ((block.weights > 0) & block.seen.any(axis=1))[self.cells].nonzero()
        at = self.cells[cell], self.variables[:, None], row
        scale, one = self.scale[cell].T, np.ones((1, len(row)), bool)
        values = np.concatenate([one, block.values[at]]) * scale
        weights = block.weights[self.cells[cell], row]
        return (cell, row), values, np.concatenate([one, seen[at]]) | (scale == 0), weights

    def alike(self, block: Block) -> tuple[Groups, Array, Array] | None:
        """The one group, values and weights of a block whose rows share a cell and a pattern."""
        if len(block.values) > 1 or block.seen.shape[2] > 1 or not block.seen.any():
            return None
        values = np.concatenate([np.ones_like(block.base), block.values[0, self.variables]])
        values *= self.scale.T
        seen = np.append(True, block.seen[0, self.variables, 0]) | (self.scale == 0)
        return Groups(np.zeros(1, int), seen), values, block.weights[0]


@dataclass(frozen=True)
class ModelInfluence:
    """Gives each row's influence (cell, output, row) through the model's moments."""

    reader: _Reader
    moments: Array
    forms: Array

    def __call__(self, block: Block) -> Array:
        if alike := self.reader.alike(block):
            groups, values, weights = alike
            (fill,), unknown = conditionals(self.moments, groups)
            level = (self.forms * (unknown - self.moments)).sum(axis=(2, 3))
            squares = [
                np.einsum("vn,vn->n", fill.T @ f @ fill @ values, values) for f in self.forms[0]
            ]
            return (np.array([squares]) + level[..., None]) * weights
        (cell, row), values, seen, weights = self.reader(block)
        found = np.zeros((len(block.values), self.forms.shape[1], block.values.shape[2]))
        if not len(row):
            return found
        groups, members = Groups.of(cell, seen)
        fill, unknown = conditionals(self.moments, groups)
        filled = apply(fill[members], values.T)
        for output, form in enumerate(self.forms.swapaxes(0, 1)):
            level = (form[groups.cells] * (unknown - self.moments[groups.cells])).sum(axis=(1, 2))
            turned = filled @ form[0] if len(form) == 1 else apply(form[cell], filled)
            squares = np.einsum("nv,nv->n", turned, filled) + level[members]
            found[self.reader.cells[cell], output, row] = squares * weights
        return found


class JointModel:
    """The fit in some cells, seen through the second moments of (1, targets)."""

    def __init__(self, plan: Plan, fits: Regressions, targets: Sequence[int], cells: Array) -> None:
        helpers, ranks = _ranked_helpers(plan, fits, targets)
        self._size, self._count = 1 + len(targets), len(cells)
        ranks = np.pad(ranks[cells], ((0, 0), (self._size, 0)))
        reader = _Reader(cells.nonzero()[0], np.append(targets, helpers), np.isfinite(ranks) * 1.0)

        def summarise(block: Block) -> PatternSums:
            if block.repeats is None and (alike := reader.alike(block)):
                groups, values, weights = alike
                products = cross(values * weights, values)[None]
                return PatternSums(groups, products, np.array([np.count_nonzero(weights)]))
            (cell, row), values, seen, weights = reader(block)
            repeats = np.ones(len(row)) if block.repeats is None else block.repeats[row]
            return PatternSums.of(cell, values, seen, weights, repeats)

        # Weighted stand-ins do not keep the counts of rows.
        sums = (plan if plan.weighted else plan.condensed).total(summarise).merged()
        cell, seen = sums.groups
        by_cell = adder(cell, len(ranks))
        self._weight = by_cell @ sums.products[:, 0, 0]
        kept = _affordable(sums, ranks)
        scale = _scales(sums, by_cell @ (sums.products[:, :1, 0] * seen)) * kept
        products = sums.products * (outer(scale, scale) / self._weight[:, None, None])[cell]
        self._fit = Gaussian(
            PatternSums(Groups(cell, seen | (scale == 0)[cell]), products, sums.rows).merged()
        )
        self._reader = _Reader(reader.cells, reader.variables, scale)
        self._units = outer(*[divide(1.0, scale[:, : self._size])] * 2)

        # Which cells have a fit, with room for their best helper; and its slopes on helpers.
        self.fitted = self._everywhere(
            self._fit.converged & (kept | (ranks != 1)).all(axis=1), False
        )
        every, own = (
            np.linalg.matrix_rank(self._fit.moments[:, :size, :size], 100 * RIDGE, hermitian=True)
            for size in (None, self._size)
        )
        self.rank = self._everywhere(every - own, 0)
        expected = self._fit.expected[:, : self._size, : self._size] * self._units
        moments = self._everywhere(expected, np.eye(self._size))
        self._discrete = discrete_columns(plan, targets)
        self.moments = moments + sum(column.mend(moments) for column in self._discrete)

    def _everywhere(self, values: Array, filler: Array | float) -> Array:
        found = np.full((self._count, *values.shape[1:]), filler, values.dtype)
        found[self._reader.cells] = values
        return found

    def influence(self, forms: Array) -> ModelInfluence:
        """For statistics whose gradients in ``moments`` are (cell, output, ...)."""
        forms = forms + sum(column.pull_back(forms) for column in self._discrete)
        forms = forms[self._reader.cells] * self._units[:, None]
        padding = (0, self._fit.moments.shape[-1] - self._size)
        forms = np.pad((forms + forms.swapaxes(2, 3)) / 2, ((0, 0), (0, 0), padding, padding))
        solved = self._fit.solve(forms) / self._weight[:, None, None, None]
        return ModelInfluence(self._reader, self._fit.moments, solved)


def _ranked_helpers(plan: Plan, fits: Regressions, targets: Sequence[int]) -> tuple[Array, Array]:
    """The features besides the targets, and their ranks (cell, feature), infinite where unused.

    A helper on which the gaps depend moves the contrasts, so those that do so most come first.
    """
    used = np.asarray((features_by_set(plan)[1] & plan.sets.active[..., None]).any(axis=1))
    used[:, targets] = False
    if plan.unsupported is not None:
        used &= ~plan.unsupported.any(axis=1)
    helpers = np.flatnonzero(used.any(axis=0))
    used, needs = used[:, helpers], plan.layout.needs[helpers]
    moved = fits.coefficients * (fits.near.mean - fits.far.mean)[:, :, None]
    # A column's dummies and terms come and go together.
    together = (needs[:, None] == needs).all(axis=-1)
    moved = divide(moved[..., helpers] @ together, np.sqrt(fits.target_variance)[..., None])
    size = (np.abs(moved) * plan.sets.active[..., None, None]).max(axis=(1, 2))
    ranks = np.where(used, 1 + (size[:, None] > size[..., None] * (1 + 1e-9)).sum(axis=-1), np.inf)

    within = used[:, None] & (ranks[:, None] <= ranks[..., None])
    own = plan.layout.mask(plan.layout.own)
    gappy = (within @ needs | own) & plan.sets.gappy[:, None]
    rows = (plan.sets.n_baseline + plan.sets.n_other)[:, None]
    patterns = np.minimum(2.0 ** np.minimum(gappy.sum(axis=-1), 62), rows)
    cheap = (ranks == 1) | (patterns * (1 + len(targets) + within.sum(axis=-1)) ** 2 <= MAX_WORK)
    ranks = np.where(cheap, ranks, np.inf)
    kept = np.isfinite(ranks).any(axis=0)
    return helpers[kept], ranks[:, kept]


def _scales(sums: PatternSums, weights: Array) -> Array:
    """One over each variable's root mean square (cell, variable), or 0 for a constant."""
    by_cell = adder(sums.groups.cells, len(weights))
    squares = divide(by_cell @ diagonal(sums.products), weights)
    varies = squares - divide(by_cell @ sums.products[:, 0], weights) ** 2 > ROUNDING * squares
    varies[:, 0] = True
    return divide(varies, np.sqrt(squares))


def _affordable(sums: PatternSums, ranks: Array) -> Array:
    """The best variables that enough rows observe all at once. With fewer, no maximum exists."""
    cell, seen = sums.groups
    first_gap = np.where(seen, np.inf, ranks[cell]).min(axis=1, keepdims=True)
    rows = add_up(adder(cell, len(ranks), sums.rows), (first_gap > ranks[cell]) * 1.0)
    helpers = ((ranks[:, None] <= ranks[..., None]) & (ranks[:, None] > 0)).sum(axis=-1)
    return (ranks == 0) | (rows + 0.5 >= rows_to_fit(helpers))
