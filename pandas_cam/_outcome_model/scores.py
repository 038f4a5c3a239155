"""The outcome model for whole rows: one normal distribution of mixed columns' scores.

A measurement's score is its normal score, a short scale's is its value, and a category's are its
dummies. EM gives their second moments Σ, with a constant first. A missing value is then drawn given
the rest of its row, and becomes the value of a *donor*: some row that has it.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import lu_factor, lu_solve
from scipy.special import ndtr, ndtri, softmax

from pandas_cam._arrays import ROUNDING, Array, cross, inner, outer, standardised
from pandas_cam._engine.census import distinct
from pandas_cam._engine.rows import canonical_order
from pandas_cam._errors import refuse_beyond
from pandas_cam._outcome_model.conditional import conditionals, fit_normal
from pandas_cam._summaries import middle_ranks

# Normal scores would weaken the links of a scale with no more values than this.
_SHORT_SCALE = 10
# Newton's method then gives a short scale's draws their mean to three digits.
_TILTS = 6
# The nearest rows among which a donor is drawn, as in mice.
_DONORS = 5
# A margin's shape can change by a bump at each of these normal scores, with this width.
_BUMPS, _BUMP_WIDTH = np.linspace(-3, 3, 19), 0.2
# The most values in an array by pattern or by row, and by two scores.
_MOST_VALUES, _VALUES_AT_ONCE = 2 * 10**8, 2**21


class Margin:
    """One column's ``scores`` (score, row), which depend on no unit, sign or name of a level."""

    def __init__(self, values: Array, is_category: bool) -> None:
        self.seen = seen = ~np.isnan(values)
        if not is_category and (standardised(values)[0] ** 3).sum() < 0:
            values = -values
        distinct, first, codes, counts = np.unique(values[seen], True, True, True)
        self._donors, self._shares = np.flatnonzero(seen)[first], counts / counts.sum()
        self.is_nominal = is_category or len(distinct) <= 2
        self.is_short = len(distinct) <= _SHORT_SCALE or is_category
        if self.is_nominal:
            order = np.argsort(counts, kind="stable")
            self._donors, self._shares = self._donors[order], self._shares[order]
            codes, grid = np.argsort(order)[codes], np.eye(len(order))[:-1]
        else:
            grid = (distinct - distinct[0] if self.is_short else ndtri(middle_ranks(counts)))[None]
        grid = grid - (grid @ self._shares)[:, None]
        # Each distinct value's scores.
        self._grid = grid / np.sqrt(grid**2 @ self._shares)[:, None]
        self.scores = np.zeros((len(grid), len(values)))
        self.scores[:, seen] = self._grid[:, codes]

    def draw(self, mean: Array, deviation: Array, uniform: Array) -> tuple[Array, Array]:
        """Scores (..., score) with this mean and standard deviation, and their donors."""
        if not self.is_short:
            scores = mean + deviation * ndtri(uniform)[..., None]
            return scores, self._donors[
                self._shares.cumsum()[:-1].searchsorted(ndtr(scores[..., 0]))
            ]
        if self.is_nominal:
            # The chances with this mean, or else the nearest that are not negative.
            solve = np.linalg.inv(np.vstack([np.ones(len(self._shares)), self._grid]))
            chances = solve[:, 0] + mean @ solve[:, 1:].T
            excess = (np.sort(chances)[..., ::-1].cumsum(axis=-1) - 1) / (1 + np.arange(len(solve)))
            chances = (chances - excess.max(axis=-1, keepdims=True)).clip(0)
        else:
            chances = self._tilted(mean, deviation)
        chances = chances.cumsum(axis=-1)
        chosen = (chances[..., :-1] < uniform[..., None] * chances[..., -1:]).sum(axis=-1)
        return self._grid.T[chosen], self._donors[chosen]

    def _tilted(self, mean: Array, deviation: Array) -> Array:
        """A short scale's chances: its own shares, tilted toward this mean and narrowed."""
        (grid,), variance = self._grid, np.maximum(deviation**2, np.diff(self._grid).min() ** 2 / 8)
        mean = mean.clip(grid[0], grid[-1])
        exponent = np.log(self._shares) + grid**2 / 2 - (grid - mean) ** 2 / (2 * variance)
        for _ in range(_TILTS):
            chances = softmax(exponent, axis=-1)
            reached = (chances @ grid)[..., None]
            spread = (chances @ grid**2)[..., None] - reached**2
            exponent = exponent + grid * ((mean - reached) / np.maximum(spread, variance / 4))
        return softmax(exponent, axis=-1)


class Fillings(NamedTuple):
    # The rows that were filled; their scores (row, draw, score); and by column, their donors.
    rows: Array
    scores: Array
    donors: list[Array]
    # For each nominal column: the places among those rows that lack it, and what its draws added.
    jumps: list[tuple[Array, Array]]


class ScoresModel:
    """Fitted to some columns of one cell, under weights. A row of weight 0 takes no part."""

    def __init__(self, margins: Sequence[Margin], weights: Array) -> None:
        self._margins, size = margins, len(weights)
        # Draws follow orders of the columns and the rows that only their values decide.
        every = np.vstack([m.scores for m in margins])
        links = [round((cross(m.scores, every) ** 2).sum() / size**2, 9) for m in margins]
        keys = [(not m.is_nominal, -m.seen.sum(), k) for m, k in zip(margins, links, strict=True)]
        self._order = sorted(range(len(margins)), key=keys.__getitem__)
        ordered = [margins[j] for j in self._order]
        self._scores = np.vstack([np.ones(size), *(m.scores for m in ordered)]).T
        self._rank = canonical_order(self._scores.T[::-1].round(9)).argsort()
        self._ends = np.cumsum([1, *(len(m.scores) for m in ordered)])
        patterns, ids = distinct(np.array([np.ones(size, bool), *(m.seen for m in ordered)]))
        used, self._pattern = np.unique(ids, return_inverse=True)
        self._seen = patterns[used].repeat(np.diff(self._ends, prepend=0), axis=1)
        self._members = list(pd.Series(self._pattern).groupby(self._pattern).indices.values())
        what = "The outcome model would need {} numbers for its patterns of missing values"
        refuse_beyond(_MOST_VALUES, self._seen.size * self.width, what, "Name fewer columns.")
        self._fit(weights)

    @property
    def width(self) -> int:
        return self._scores.shape[1]

    def _fit(self, weights: Array) -> None:
        """One more row, of uncorrelated scores, settles what the data leave open."""
        count = np.count_nonzero(weights)
        self.weights = weights * (count / (count + 1) / weights.sum())
        weighted = self._scores.T * self.weights
        self._products = np.array(
            [weighted[:, rows] @ self._scores[rows] for rows in self._members]
        )
        products = np.append(self._products, [np.eye(self.width) / (count + 1)], axis=0)
        seen = np.append(self._seen, np.ones((1, self.width), bool), axis=0)
        (self._moments,) = fit_normal(products[None], seen[None])
        (self._fill,), (self._unknown,) = conditionals(self._moments[None], self._seen[None])
        self._means = np.empty(self._scores.shape)
        for rows, fill in zip(self._members, self._fill, strict=True):
            self._means[rows] = self._scores[rows] @ fill.T

    def draw(self, rows: Array, count: int, rng: np.random.Generator) -> Fillings:
        """So many draws of each of these rows, as a Latin hypercube.

        The columns take turns. Each has its conditional mean and variance given the earlier draws,
        so the filled rows keep the model's second moments whatever values a column can take.
        """
        rows = rows[np.argsort(self._rank[rows])]
        pattern, scores = self._pattern[rows], self._means[rows, None].repeat(count, axis=1)
        diagonal_part = np.eye(self.width) * (self._seen[:, None] + ROUNDING)
        roots = np.linalg.cholesky(self._unknown + diagonal_part)
        donors, jumps = [rows[:, None].repeat(count, axis=1) for _ in self._margins], []
        for j, (start, stop) in zip(self._order, pairwise(self._ends), strict=True):
            margin = self._margins[j]
            lacking = np.flatnonzero(~margin.seen[rows])
            if start == stop or not len(lacking):
                # A constant has no score.
                donors[j][lacking] = margin.seen.argmax()
                continue
            strata = rng.random((len(lacking), count)).argsort(axis=1)
            uniform = (strata + rng.random(strata.shape)) / count
            root, mean = roots[pattern[lacking], :, start:stop], scores[lacking, :, start:stop]
            drawn, donors[j][lacking] = margin.draw(mean, root[:, None, start], uniform)
            jump = (drawn - mean) @ (root @ np.linalg.inv(root[:, start:stop])).swapaxes(1, 2)
            scores[lacking] += jump
            jumps += [(lacking, jump)] * margin.is_nominal
        return Fillings(rows, scores, donors, jumps)

    def matched(self, rng: np.random.Generator) -> list[Array]:
        """One proper imputation of all rows, as each column's donors (row).

        The model is fitted again under the weights of a Bayesian bootstrap (Rubin, 1981), and fills
        the rows. Each column in turn then takes a donor, from a resample of its rows, whose
        prediction from the other columns is near. This predictive mean matching (Little, 1988)
        keeps shapes that the model lacks.
        """
        from scipy.spatial import KDTree

        self._fit(rng.exponential(size=len(self._rank))[self._rank])
        rows, drawn, donors, _ = self.draw(np.arange(len(self._rank)), 1, rng)
        scores, precision = drawn[:, 0], np.linalg.inv(self._moments)
        for j, (start, stop) in zip(self._order, pairwise(self._ends), strict=True):
            seen, own = self._margins[j].seen[rows], slice(start, stop)
            if seen.all() or start == stop:
                continue
            residuals = scores @ np.linalg.solve(precision[own, own], precision[own]).T
            # A little noise lets rows with equal predictions take turns.
            predicted = rng.normal(scores[:, own] - residuals, np.sqrt(ROUNDING))
            pool = rng.choice(np.flatnonzero(seen), seen.sum())
            ranks = np.arange(min(_DONORS, len(pool)))
            near = KDTree(predicted[pool]).query(predicted[~seen], ranks + 1)[1]
            chosen = pool[near[np.arange(len(near)), rng.choice(ranks, len(near))]]
            scores[~seen, own], donors[j][~seen, 0] = scores[chosen, own], rows[chosen]
        return [each[self._rank, 0] for each in donors]

    def pull(self, drawn: Fillings, influences: Array) -> Array:
        """Each row's influence (output, row) by the model, from the draws' (output, row, draw).

        The statistic's gradient in Σ is G = Σ⁻¹ Cov(u, z z′) Σ⁻¹ / 2, over the draws' influences u
        and scores z. A row moves Σ by (I − M)⁻¹ (E[z z′ | row] − Σ), where M is the slope of an EM
        step. This is the sandwich of Robins and Wang (2000).
        """
        influences = influences - influences.mean(axis=-1, keepdims=True)
        covariance = _weighted_squares(influences, drawn.scores)
        for lacking, jump in drawn.jumps:
            # A nominal column's mean fixes its variance, which therefore has no say of its own.
            covariance -= _weighted_squares(influences[:, lacking], jump)
        precision = np.linalg.inv(self._moments)
        gradient = (precision @ covariance @ precision / 2).reshape(len(influences), -1)
        forms = lu_solve(self._information, gradient.T, trans=1).T
        by_pattern = forms @ self._unknown.reshape(len(self._unknown), -1).T
        pulls = _quadratic_forms(forms, self._means) + by_pattern[:, self._pattern]
        pulls = (pulls - (pulls @ self.weights / self.weights.sum())[:, None]) * self.weights
        for lacking, of_draws, of_rows in self._shapes(drawn):
            pulls += np.tensordot(influences[:, lacking], of_draws) @ of_rows.T
        return pulls

    def tilt(self, drawn: Fillings, changes: Array) -> Array:
        """How the draws' weights (row, draw) grow if the rows' do by ``changes``."""
        weighted = (changes - changes @ self.weights / self.weights.sum()) * self.weights
        step = cross(self._means.T * weighted, self._means.T)
        step += np.tensordot(np.bincount(self._pattern, weighted), self._unknown, 1)
        step = lu_solve(self._information, step.ravel()).reshape(step.shape)
        precision = np.linalg.inv(self._moments)
        form = precision @ step @ precision / 2
        growth = inner(drawn.scores @ form, drawn.scores)
        for lacking, jump in drawn.jumps:
            growth[lacking] -= inner(jump @ form, jump)
        for lacking, of_draws, of_rows in self._shapes(drawn):
            growth[lacking] += of_draws @ (changes @ of_rows)
        return growth - growth.mean(axis=1, keepdims=True)

    def _shapes(self, drawn: Fillings) -> Iterator[tuple[Array, Array, Array]]:
        """How each measurement's margin moves its draws: as a product, through some bumps h.

        To move the draws by h(z) is to weight them by h s − h′, where s = (Σ⁻¹ z)_j, by Stein's
        lemma. An observed row above a bump moves them by 1/(n φ) there. What is linear or quadratic
        in its score only shifts or scales the scores, which Σ undoes.
        """
        precision = np.linalg.inv(self._moments)
        for j, start in zip(self._order, self._ends, strict=False):
            margin = self._margins[j]
            if margin.is_short or not len(lacking := np.flatnonzero(~margin.seen[drawn.rows])):
                continue
            scores = drawn.scores[lacking]
            distance = (scores[..., start, None] - _BUMPS) / _BUMP_WIDTH
            slopes = (scores @ precision[start])[..., None] + distance / _BUMP_WIDTH
            own = margin.scores[0, margin.seen, None]
            rises = ndtr((own - _BUMPS) / _BUMP_WIDTH) * np.diff(_BUMPS[:2]) / _BUMP_WIDTH
            rises *= np.exp(_BUMPS**2 / 2 / (1 + _BUMP_WIDTH**2)) / len(own)
            of_rows, powers = np.zeros((len(margin.seen), len(_BUMPS))), own ** np.arange(3)
            of_rows[margin.seen] = rises - powers @ np.linalg.lstsq(powers, rises, rcond=None)[0]
            yield lacking, np.exp(-(distance**2) / 2) * slopes, of_rows

    @cached_property
    def _information(self) -> Any:
        """The factors of I − M, on flattened matrices.

        A pattern has the share π of the rows, the products S, and the matrix F that fills a row.
        With R = I − F, a change D in Σ changes its part of the step by R D (π R/2 + F S Σ_oo⁻¹)′
        and the transpose of that.
        """
        both, size = outer(self._seen, self._seen), self.width
        observed = np.linalg.inv(np.where(both, self._moments, np.eye(size))) * both
        left = np.eye(size) - self._fill
        right = left * self._products[:, :1, :1] / 2 + self._fill @ self._products @ observed
        half = np.tensordot(left, right, (0, 0)).transpose(0, 2, 1, 3)
        slope = (half + half.transpose(1, 0, 3, 2)).reshape(size**2, -1)
        return lu_factor(np.eye(size**2) - slope)


def _squares(scores: Array) -> Iterator[tuple[slice, Array]]:
    """A few rows at a time, and their flattened z z′."""
    step = _VALUES_AT_ONCE // scores.shape[1] ** 2 + 1
    for span in (slice(start, start + step) for start in range(0, len(scores), step)):
        yield span, outer(scores[span], scores[span]).reshape(-1, scores.shape[1] ** 2)


def _weighted_squares(weights: Array, scores: Array) -> Array:
    """Σ w z z′ for each output's weights (output, row, draw)."""
    weights, size = weights.reshape(len(weights), -1), scores.shape[-1]
    parts = (weights[:, span] @ squares for span, squares in _squares(scores.reshape(-1, size)))
    return sum(parts, np.zeros((len(weights), size**2))).reshape(-1, size, size)


def _quadratic_forms(forms: Array, scores: Array) -> Array:
    return np.hstack([forms @ squares.T for _, squares in _squares(scores)])
