"""The outcome model: the mean and covariance of what a pattern lacks, given what it observes.

With one pattern of the analysis variables, that is a least-squares regression on the complete
rows. With several, one normal distribution gives all their regressions, and learns from every row.

That distribution is a matrix of raw second moments of (1, variables), which holds the means too.
Its arrays begin with (model, pattern), since several are fitted at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import ROUNDING, Array, cross, diagonal, divide, inverse_root, outer
from pandas_cam._engine.census import distinct
from pandas_cam._engine.rows import FEATURE_ROLES
from pandas_cam._outcome_model.regressions import Regressions, fit_regressions, linear_prediction
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan

# The degrees of freedom that it costs to choose a term, besides its slope (Friedman, 1991).
_COST_OF_CHOICE = 2
# Added to the standardised variances, so that collinear variables need no special case.
_RIDGE = 1e-9
# Any model gives valid controls, so one that is slow to converge is used as it stands.
_TOLERANCE, _MAX_STEPS = 1e-6, 200


class Normal(NamedTuple):
    """What is known of some rows' variables, each measured from its mean in the complete rows."""

    block: Block
    # By (cell, set, pattern, variable, row).
    mean: Array
    # By (cell, set, pattern, variable, variable); None if nothing is missing.
    covariance: Array | None = None
    # Which variables (cell, set, pattern, variable) are observed.
    known: Array = np.ones((1, 1, 1, 1), bool)
    # Each row's own pattern (cell, set, row), if ``mean`` is for that one alone.
    pattern: Array | None = None

    @property
    def is_complete(self) -> Array:
        """By (cell, row)."""
        return self.block.baseline > 0

    def given(self, variable: int) -> Array:
        """One of all the variables (cell, row) exactly as the caller gave it, or NaN."""
        return self.block.given(variable)

    def summed_covariance(self, weights: Array, size: int) -> Array:
        """That of the first ``size`` variables, summed under weights (cell, set, row)."""
        if self.covariance is None:
            return np.zeros((len(weights), size, size))
        several = self.pattern is not None
        totals = cross(weights, self.block.of_pattern) if several else weights.sum(2)[..., None]
        return (totals[..., None, None] * self.covariance[..., :size, :size]).sum(axis=(1, 2))

    @classmethod
    def observed(cls, block: Block, variables: Sequence[int]) -> "Normal":
        """The values themselves, which mean something on complete rows."""
        return cls(block, block.values[:, None, None, variables])

    def by_row(self, values: Array) -> Array:
        """From (cell, set, pattern, ...) to an array with rows last, as ``mean`` has them."""
        if self.pattern is None:
            return values[..., None]
        index = np.expand_dims(self.pattern, tuple(range(2, values.ndim)))
        return np.take_along_axis(values[..., None], index, axis=2)

    def only(self, pattern: Array) -> "Normal":
        """For one pattern (cell, set, row) of each row."""
        mean = np.take_along_axis(self.mean, pattern[:, :, None, None], axis=2)
        return self._replace(mean=mean, pattern=pattern)


@dataclass(frozen=True)
class OutcomeModel:
    """Arrays begin with (cell, set, pattern). A target that a pattern observes predicts itself."""

    # The regressions on the sets' own columns, which also judge whether a set has enough rows.
    fits: Regressions
    coefficients: Array
    intercepts: Array
    covariance: Array
    known: Array
    # The slopes (cell, set) in an average pattern's regression.
    rank: Array
    # The complete rows (cell, 1), as a share of those that observe the least observed column.
    # So much of what the model knows comes from them.
    complete_share: Array

    def complete_side(self, block: Block) -> Normal:
        """Each row under every pattern."""
        return Normal(block, block.kept(self._means), self.covariance, self.known)

    def incomplete_side(self, block: Block) -> Normal:
        """Each row under its own pattern."""
        if self.known.shape[2] == 1:
            return self.complete_side(block)
        mean, pattern = block.kept(self._own_means)
        return Normal(block, mean, self.covariance, self.known, pattern)

    def held_out(self, block: Block) -> Normal:
        """As ``complete_side``, but as if each complete row had been left out of the fit."""
        rows, fits = self.complete_side(block), self.fits
        change = (fits.held_out(block, fits.predict(block)) - fits.predict(block))[:, :, None]
        share = self.complete_share[..., None, None, None] * ~self.known[..., None]
        return rows._replace(mean=rows.mean + change * share)

    def _means(self, block: Block) -> Array:
        lacked = ~self.known.all(axis=(0, 1, 2))
        if lacked.all():
            return linear_prediction(self.coefficients, self.intercepts, block)
        means = np.empty((*self.known.shape, block.values.shape[2]))
        means[...] = block.values[:, None, None, self.fits.targets]
        parts = self.coefficients[..., lacked, :], self.intercepts[..., lacked]
        means[..., lacked, :] = linear_prediction(*parts, block)
        return means

    def _own_means(self, block: Block) -> tuple[Array, Array]:
        pattern = block.of_pattern.argmax(axis=1)[:, None]
        return Normal(block, self._means(block)).only(pattern).mean, pattern


def fit_outcome_model(plan: Plan, targets: Sequence[int]) -> tuple[Plan, OutcomeModel]:
    """The plan comes back without the sets that have too few rows."""
    plan, fits = fit_regressions(plan, targets)
    patterns = plan.patterns
    found = fits.coefficients[..., plan.data.layout.from_source("outcome")].any(axis=2)
    choices = _COST_OF_CHOICE * found.sum(axis=-1)
    if patterns.pooled and patterns.active.any():
        model = _from_one_distribution(plan, fits)
        return plan, replace(model, rank=model.rank + choices)
    parts = fits.coefficients, fits.intercepts, fits.residual_covariance, fits.known
    slopes, intercepts, covariance, known = (each[:, :, None] for each in parts)
    rank, everything = fits.rank + choices, np.ones((len(patterns.active), 1))
    return plan, OutcomeModel(fits, slopes, intercepts, covariance, known, rank, everything)


def _from_one_distribution(plan: Plan, fits: Regressions) -> OutcomeModel:
    """Each set has one normal distribution of the targets and features, which EM fits.

    For a pattern that observes x and lacks y, it gives E[y | x] = μ_y + Σ_yx Σ_xx⁻¹ (x − μ_x) and
    Cov(y | x) = Σ_yy − Σ_yx Σ_xx⁻¹ Σ_xy.
    """
    patterns, layout, targets = plan.patterns, plan.data.layout, fits.targets
    assert patterns.pool is not None
    stepped = patterns.pool.columns
    features = [i for i in layout.with_role(*FEATURE_ROLES) if i not in targets]
    variables = np.array([*targets, *features])

    # Pattern 0 is that of the complete rows, and variable 0 is a constant.
    columns = np.concatenate(
        [patterns.observed[:, :, None] | stepped, patterns.observed_by_pattern], 2
    )
    seen = _with_constant(layout.available(columns)[..., variables])
    products = _products(plan.for_fitting, variables, stepped) * outer(seen, seen)
    usable = seen[:, :, 0] & ~_repeats_targets(products[:, :, 0], layout.needs[variables], targets)
    usable[..., 1 + len(targets) :] &= ~plan.data.left_out[..., features]
    scale = _scales(products, seen) * usable
    used = np.flatnonzero(scale.any(axis=(0, 1)) | (np.arange(1 + len(variables)) <= len(targets)))
    seen, scale, products = seen[..., used], scale[..., used], products[..., used, :][..., used]

    (cells, count, kinds, size), units = seen.shape, outer(scale, scale)[:, :, None]
    given = (seen | (scale == 0)[:, :, None]).reshape(-1, kinds, size)
    moments = fit_normal((products * units).reshape(-1, kinds, size, size), given)
    fill, unknown = (
        each.reshape(cells, count, -1, size, size) for each in conditionals(moments, given[:, 1:])
    )

    of_targets, known = slice(1, 1 + len(targets)), seen[:, :, 1:, 1 : 1 + len(targets)]
    slopes = divide(
        fill[..., of_targets, :] * scale[:, :, None, None], scale[:, :, None, of_targets, None]
    )
    coefficients = np.zeros((*known.shape, len(layout.variables)))
    coefficients[..., variables[used[1:] - 1]] = slopes[..., 1:]
    coefficients = np.where(known[..., None], np.eye(len(layout.variables))[targets], coefficients)
    ranks = (seen[:, :, 1:, 1:] & (scale[:, :, None, 1:] > 0)).sum(axis=-1)
    covariance = divide(unknown, units)[..., of_targets, of_targets]
    least_observed = patterns.overlap.observed[:, layout.required].min(axis=1)
    return OutcomeModel(
        fits, coefficients, slopes[..., 0] * ~known, covariance, known,
        (ranks * patterns.shares).sum(axis=2), divide(patterns.n_complete, least_observed)[:, None],
    )  # fmt: skip


def _with_constant(values: Array) -> Array:
    return np.concatenate([np.ones((*values.shape[:-1], 1), values.dtype), values], axis=-1)


def _products(plan: Plan, variables: Array, stepped: Array) -> Array:
    """Sums of products of (1, variables), by (cell, set, pattern), with the complete rows first."""

    def summarise(block: Block) -> tuple[Array | None, Array | None]:
        values = np.concatenate(
            [np.ones_like(block.baseline)[:, None], block.values[:, variables]], 1
        )

        def sums(weights: Array) -> Array:
            weighted = block.counted(weights)[..., None, :] * values[:, None, None]
            flat = weighted.reshape(len(values), -1, values.shape[2]) @ values.swapaxes(1, 2)
            return flat.reshape(*weighted.shape[:-1], -1)

        whole = block.seen[:, np.flatnonzero(stepped)].all(axis=1, keepdims=True)
        return (
            sums((block.complete_side * whole)[:, :, None]) if block.has_complete else None,
            sums(block.incomplete_side[:, :, None] * block.of_pattern[:, None])
            if block.has_incomplete
            else None,
        )

    return np.concatenate(plan.total(summarise, quadratic=True), axis=2)


def _repeats_targets(products: Array, needs: Array, targets: Sequence[int]) -> Array:
    """Which of (1, variables) only repeat the targets that come from the same columns."""
    centred = (products - divide(outer(*[products[..., 0]] * 2), products[..., :1, :1]))[
        ..., 1:, 1:
    ]
    centred, size = centred * (needs[:, None] == needs).all(axis=-1), len(targets)
    explained = (inverse_root(centred[..., :size, :size]) @ centred[..., :size, :]) ** 2
    repeats = explained.sum(axis=-2) > (1 - np.sqrt(ROUNDING)) * diagonal(centred)
    repeats[..., :size] = False
    return ~_with_constant(~repeats)


def _scales(products: Array, seen: Array) -> Array:
    """One over each variable's root mean square (cell, set, variable), or 0 for a constant."""
    weights = (products[..., :1, 0] * seen).sum(axis=2)
    squares, means = (
        divide(s.sum(axis=2), weights) for s in (diagonal(products), products[..., 0])
    )
    varies = squares - means**2 > ROUNDING * squares
    varies[..., 0] = True
    return divide(varies, np.sqrt(squares.clip(0)))


def conditionals(moments: Array, seen: Array) -> tuple[Array, Array]:
    """By pattern: the matrix that takes a row to its expected values, and their covariance."""
    by_pattern, identity = moments[:, None], np.eye(seen.shape[-1])
    observed = np.where(outer(seen, seen), by_pattern, identity)
    slopes = np.linalg.solve(observed, by_pattern * seen[..., None]).swapaxes(-1, -2)
    fill = np.where(seen[..., None], identity, slopes)
    return fill, (by_pattern - fill @ by_pattern) * outer(~seen, ~seen)


def fit_normal(products: Array, seen: Array) -> Array:
    """From each pattern's sums of products, for standardised variables that are 0 where missing.

    This is Rubin's monotone EM. With the variables in order of their missing values, each is
    regressed on the earlier ones among the rows that reach it. So only what is missing before a
    row's last value is filled in, and dropout takes a single step. Only the slopes B on the
    variables x that no row lacks, and the covariance S about them, change from step to step.
    """
    (models, _, size), weight = seen.shape, products[..., :1, :1]
    whole = int(np.count_nonzero(seen.all(axis=(0, 1))))
    order = np.lexsort([~seen.all(axis=(0, 1)), (weight[..., 0] * ~seen).sum(axis=(0, 1))])
    seen, products = seen[..., order], products[..., order, :][..., order]
    depth = size - seen[..., ::-1].argmax(axis=-1)
    depths, identity = np.unique(depth), np.eye(size - whole)
    reaches = (depth[:, None] >= depths[:, None]).astype(float)
    reaches = divide(reaches, reaches @ weight[..., 0])
    rows_of = depths.searchsorted(np.arange(whole, size), "right"), np.arange(size - whole)

    def means(sums: Array, models: Any) -> Array:
        flat = reaches[models] @ sums.reshape(*sums.shape[:2], sums[0, 0].size)
        return flat.reshape(*flat.shape[:2], *sums.shape[2:])

    of_x = means(products[..., :whole, :whole], ...) + _RIDGE * np.eye(whole)
    whiten, of_x = np.linalg.inv(np.linalg.cholesky(of_x)), of_x[:, 0]
    slopes, left = np.zeros((models, size - whole, whole)), np.tile(identity, (models, 1, 1))
    moving = np.arange(models)
    for _ in range(_MAX_STEPS):
        fill, unknown = conditionals(left[moving], seen[moving, :, whole:])
        fill = np.concatenate([(identity - fill) @ slopes[moving, None], fill], axis=-1)
        live = moving if len(moving) < models else ...
        filled = fill @ products[live]
        with_x = means(filled[..., :whole], live) @ whiten[live].swapaxes(-1, -2)
        squares = means(filled @ fill.swapaxes(-1, -2) + weight[live] * unknown, live)
        residual = squares - with_x @ with_x.swapaxes(-1, -2) + _RIDGE * identity
        # Row j of an inverse Cholesky factor is variable j's standardised residual.
        inverse = np.linalg.inv(np.linalg.cholesky(residual))
        root = np.linalg.inv(inverse[:, *rows_of])
        before = slopes[moving], left[moving]
        slopes[moving] = root @ (inverse @ with_x @ whiten[live])[:, *rows_of]
        left[moving] = root @ root.swapaxes(1, 2)
        change = np.dstack([(slopes[moving] - before[0]) @ of_x[live], left[moving] - before[1]])
        moving = moving[np.abs(change).max(axis=(1, 2), initial=0) > _TOLERANCE]
        if not len(moving):
            break
    both = np.hstack([np.tile(np.eye(whole), (models, 1, 1)), slopes])
    moments, back = both @ of_x @ both.swapaxes(1, 2), np.argsort(order)
    moments[:, whole:, whole:] += left
    return moments[:, back][..., back]


def expected_values(values: Array, seen: Array, weights: Array) -> tuple[Array, Array]:
    """Values (variable, row) with their conditional means in place of the zeros not ``seen``.

    Also gives the mean conditional covariance, under weights that total 1.
    """
    scale = np.sqrt(divide(values**2 @ weights, seen @ weights))
    values = np.vstack([np.ones(len(weights)), divide(values, scale[:, None])])
    patterns, ids = distinct(np.vstack([values[0] > 0, seen | (scale == 0)[:, None]]))
    members = pd.Series(ids).groupby(ids).indices
    patterns = patterns[None, list(members)]
    products = np.array([cross(values[:, r] * weights[r], values[:, r]) for r in members.values()])
    (fill,), (unknown,) = conditionals(fit_normal(products[None], patterns), patterns)
    for rows, matrix in zip(members.values(), fill, strict=True):
        values[:, rows] = matrix @ values[:, rows]
    covariance = np.tensordot(products[:, 0, 0], unknown, 1)[1:, 1:] * outer(scale, scale)
    return values[1:] * scale[:, None], covariance
