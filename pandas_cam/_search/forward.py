"""Forward selection: add the term with the strongest evidence, refit, and go on while one passes.

For a model with residuals r, and a term t less its regression on that model's terms, the score
statistic is χ² = (Σ r t)² / Var(Σ r t). The candidates come in families, such as all steps, which
share the test's level equally. So a plain trend needs less evidence than one step among hundreds.
As in Friedman's (1991) MARS, a term that was chosen can be the parent of products.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, expit, ndtri

from pandas_cam._arrays import (
    ROUNDING,
    Array,
    apply,
    cross,
    divide,
    inner,
    inverse_root,
    newton,
    sum_by,
    zero_filled,
)
from pandas_cam._search.dictionary import RANK, SCORE, STEP, VALUE, Dictionary, Term

# A model that lacks no term gains one with a chance below this.
LEVEL = 0.1
# The usual rule of thumb for a model's size (Peduzzi and others, 1996).
ROWS_PER_COEFFICIENT = 10
# The best of all a column's steps is as large as the best of so many independent tests (Miller and
# Siegmund, 1982).
_TESTS_PER_COLUMN = 25
# The time grows with the square of the terms.
_MOST_TERMS = 16
# Once a model is known to be wrong, a needless term costs less than a missed one. So the level for
# every later term is so many times as high.
_LATER = 5
# At this level χ² is about 1, which is what a useless term has on average.
_HIGHEST_LEVEL = 0.3


class Finding(NamedTuple):
    term: Term
    # For the test that it is not needed, with Bonferroni's correction.
    pvalue: float
    # Its slope as the score estimates it, and the share of its χ² that lies beyond the threshold.
    slope: float
    surplus: float


@dataclass(frozen=True)
class LeastSquares:
    """A least-squares regression to be searched, in every cell."""

    # By (cell, row): what is predicted, and which rows count.
    target: Array
    inside: Array
    # The terms so far (cell, term, row), of which the first is a constant.
    terms: Array
    # The predictors (cell, predictor) that it may use.
    allowed: Array

    # The forms of the factors, and those of them that make products of two predictors.
    forms, products = range(VALUE, STEP), (VALUE, RANK)

    def fit(self) -> tuple[Array, Array, Array]:
        """Each row's residual and its variance; and terms that are orthonormal under those."""
        basis = _orthonormal(self.terms, weights := self.inside * 1.0)
        target = self.target * weights
        residuals = target - (apply(basis, target)[:, None] @ basis)[:, 0] * weights
        squares = inner(residuals, residuals)[:, None]
        # An exact fit leaves only rounding error to explain.
        squares *= squares > ROUNDING * inner(target, target)[:, None]
        variance = divide(
            squares, self.rows[:, None] - basis.any(axis=2).sum(axis=1, keepdims=True)
        )
        variance = variance.clip(0)
        return residuals, weights * variance, basis * divide(1.0, np.sqrt(variance))[..., None]

    @property
    def rows(self) -> Array:
        """Those that its size is measured against, by cell."""
        return np.count_nonzero(self.inside, axis=1)

    def of_cells(self, cells: Array) -> "LeastSquares":
        return type(self)(*(each[cells] for each in vars(self).values()))


class Logistic(LeastSquares):
    """For a target of zeros and ones. It reads ranks alone, which no wild value can hurt."""

    forms, products = range(RANK, STEP), (RANK, SCORE)

    def fit(self) -> tuple[Array, Array, Array]:
        # A standard normal prior keeps the slopes finite where the two sides do not overlap.
        prior = np.diag(np.arange(self.terms.shape[1]) > 0) * 1.0
        chance = divide(self.rows, np.count_nonzero(self.inside, axis=1))[:, None]

        def chances(slopes: Array) -> Array:
            return expit((slopes[:, None] @ self.terms)[:, 0])

        def equations(slopes: Array) -> tuple[Array, Array]:
            chance = chances(slopes)
            weighted = self.terms * (self.inside * chance * (1 - chance))[:, None]
            score = apply(self.terms, self.inside * (self.target - chance))
            return score - slopes @ prior, cross(weighted, self.terms) + prior

        if prior.any():
            chance = chances(np.nan_to_num(newton(equations, np.zeros(self.terms.shape[:2]))))
        variances = self.inside * (chance * (1 - chance))
        return self.inside * (self.target - chance), variances, _orthonormal(self.terms, variances)

    @property
    def rows(self) -> Array:
        return np.count_nonzero(self.inside & self.target, axis=1)


def _orthonormal(terms: Array, weights: Array) -> Array:
    return inverse_root(cross(terms * weights[:, None], terms)) @ terms


class _Candidate(NamedTuple):
    """The best of one family, by a quick version of the statistic. Arrays are by cell."""

    statistic: Array
    # The family's size.
    tests: Array
    # Its parent's place among the chosen terms, or -1; and its factors' form, predictors and cut.
    parent: Array
    form: int
    predictors: Array
    cut: Array

    def of_cells(self, cells: Array) -> "_Candidate":
        return _Candidate._make(each if isinstance(each, int) else each[cells] for each in self)


def search(
    dictionary: Dictionary,
    model: LeastSquares,
    level: Array | float,
    units: tuple[Array, int] | None = None,
    least_gain: Array | float = 0.0,
) -> list[list[Finding]]:
    """Each cell's terms. A model that lacks none gains one with a chance below ``level``.

    ``units`` has each row's cluster and the number of those, if the rows are not independent. A
    term must also explain a share ``least_gain`` of what is left.
    """
    found: list[list[Finding]] = [[] for _ in model.target]
    levels = np.broadcast_to(level, len(found))[:, None]
    floors = (least_gain * model.rows)[:, None]
    cells: Array = np.arange(len(found))
    parents: Array = np.zeros((len(found), 0, model.target.shape[1]))
    model = replace(model, allowed=model.allowed & dictionary.smooth[:, VALUE, 0].any(axis=2))
    for count in range(_MOST_TERMS):
        residuals, variances, basis = model.fit()
        candidates = list(_candidates(dictionary, model, parents, residuals, variances, basis))
        tests = np.stack([each.tests for each in candidates], axis=1)
        tests = np.maximum(tests * np.count_nonzero(tests, axis=1, keepdims=True), 1)
        each_level = np.minimum(levels[cells] * (_LATER if count else 1) / tests, _HIGHEST_LEVEL)
        thresholds = np.maximum(ndtri(each_level / 2) ** 2, floors[cells])
        quick = np.stack([each.statistic for each in candidates], axis=1)
        hopeful = (quick > (0 if count else thresholds / 2)).any(axis=1)
        hopeful &= model.rows >= ROWS_PER_COEFFICIENT * (count + 1)
        if not hopeful.any():
            break
        if not hopeful.all():
            dictionary, model = dictionary.of_cells(hopeful), model.of_cells(hopeful)
            candidates = [each.of_cells(hopeful) for each in candidates]
            by_cell = cells, parents, residuals, variances, basis, tests, thresholds, quick
            cells, parents, residuals, variances, basis, tests, thresholds, quick = (
                each[hopeful] for each in by_cell
            )

        factors = [
            [dictionary.heights(c.form, j, c.cut) for j in c.predictors.T] for c in candidates
        ]
        products = np.stack([*map(_product, [parents] * len(factors), candidates, factors)], axis=1)
        terms, seen = zero_filled(products)
        # Centred where it is observed, a term says nothing of which rows observe it.
        terms -= divide(apply(terms, variances), apply(seen * 1.0, variances))[..., None]
        terms *= seen
        statistics, slopes = _score_test(terms, residuals, variances, basis, units)
        surplus = np.where(quick > 0, statistics - thresholds, 0.0)
        most, (best,) = _best(surplus)
        passed = most > 0
        if not passed.any():
            break

        at = np.flatnonzero(passed), best[passed]
        deviations, new_parents = np.nanstd(products[at], axis=1), np.zeros(products[at].shape)
        for place, (cell, which) in enumerate(zip(*at, strict=True)):
            _, _, parent, form, predictors, _ = candidates[which]
            own = [
                dictionary.factor(int(cell), form, predictor, heights[cell])
                for predictor, heights in zip(predictors[cell], factors[which], strict=True)
            ]
            earlier = found[cells[cell]]
            inherited = earlier[parent[cell]].term.factors if parent[cell] >= 0 else ()
            term = Term((*inherited, *own), np.nanmean(products[cell, which]), deviations[place])
            statistic = statistics[cell, which]
            pvalue = chdtrc(1, statistic) * tests[cell, which] * LEVEL / levels[cells[cell], 0]
            slope = slopes[cell, which] * deviations[place]
            earlier.append(Finding(term, pvalue, slope, surplus[cell, which] / statistic))
            if not inherited and len(set(predictors[cell])) == 1:
                new_parents[place] = products[cell, which]
        if not passed.all():
            dictionary, model = dictionary.of_cells(passed), model.of_cells(passed)
        chosen = (terms[at] / deviations[:, None])[:, None]
        model = replace(model, terms=np.concatenate([model.terms, chosen], axis=1))
        cells, parents = cells[passed], np.concatenate([parents[passed], new_parents[:, None]], 1)
    return found


def _product(parents: Array, candidate: _Candidate, factors: list[Array]) -> Array:
    product = factors[0] if len(factors) == 1 else factors[0] * factors[1]
    if candidate.parent[0] < 0:
        return product
    return product * parents[np.arange(len(parents)), candidate.parent]


def _score_test(
    terms: Array, residuals: Array, variances: Array, basis: Array, units: tuple[Array, int] | None
) -> tuple[Array, Array]:
    """χ² and the slope (cell, term), with the largest of the model's and the robust variances."""
    total = apply(terms**2, variances)
    terms = terms - cross(terms, basis * variances[:, None]) @ basis
    scores, squares = apply(terms, residuals), terms**2
    information = apply(squares, variances)
    information *= information > np.sqrt(ROUNDING) * total
    variance = np.maximum(information, apply(squares, residuals**2))
    statistics = divide(scores**2, variance * (information > 0))
    if units is not None:
        # The score statistic of G clusters' totals is at most G. Their likelihood ratio is not.
        totals = sum_by(*units, terms * residuals[:, None])
        count = np.count_nonzero(totals, axis=2)
        left = 1 - divide(scores**2, count * inner(totals, totals))
        statistics = np.minimum(statistics, (1 - count) * np.log(left.clip(ROUNDING)))
    return statistics, divide(scores, information)


def _candidates(
    dictionary: Dictionary,
    model: LeastSquares,
    parents: Array,
    residuals: Array,
    variances: Array,
    basis: Array,
) -> Iterator[_Candidate]:
    cells, allowed = len(residuals), model.allowed
    orphan, no_cut = np.full(cells, -1), np.zeros(cells, int)
    smooth = dictionary.smooth[:, model.forms.start :]

    # A factor alone, or its square. The model's own terms may have most of it already.
    # A dummy is the same in every form.
    distinct = np.zeros(smooth.shape[1:4], bool)
    distinct[0, 0] = distinct[..., dictionary.measured] = True
    distinct &= allowed.any(axis=0)
    flat = smooth[:, distinct]
    total = apply(flat**2, variances)
    left = total - (cross(flat, basis * variances[:, None]) ** 2).sum(axis=2)
    left *= left > np.sqrt(ROUNDING) * total
    statistics = np.zeros(smooth.shape[:4])
    statistics[:, distinct] = divide(apply(flat, residuals) ** 2, left)
    for form, by_power in zip(model.forms, statistics.swapaxes(0, 1), strict=True):
        for power in 1, 2:
            best, (predictor,) = _best(by_power[:, power - 1] * allowed)
            repeated = np.repeat(predictor[:, None], power, axis=1)
            yield _Candidate(best, allowed.sum(axis=1), orphan, form, repeated, no_cut)

    pairs = np.triu(allowed[:, None] & allowed[..., None], 1)
    for form in model.products if pairs.any() else ():
        factors = dictionary.smooth[:, form, 0]
        scores = cross(factors * residuals[:, None], factors)
        best, both = _best(divide(scores**2 * pairs, variances.sum(axis=1)[:, None, None]))
        yield _Candidate(best, pairs.sum(axis=(1, 2)), orphan, form, np.transpose(both), no_cut)

    # With the residual's own square in its variance, no single row can make a step.
    spreads = (variances + residuals**2) / 2
    steps = _TESTS_PER_COLUMN * allowed[:, dictionary.measured].sum(axis=1)
    if steps.any():
        best, predictor, cut = _best_step(dictionary, allowed, residuals, spreads)
        yield _Candidate(best, steps, orphan, STEP, predictor[:, None], cut)

    if not (count := (parents != 0).any(axis=2).sum(axis=1)).any():
        return
    used = np.flatnonzero(parents.any(axis=(0, 2)))
    parents = zero_filled(parents[:, used])[0]
    residuals, spreads = parents * residuals[:, None], parents**2 * spreads[:, None]
    for form in model.products:
        factors = dictionary.smooth[:, form, 0]
        statistics = divide(cross(residuals, factors) ** 2, cross(spreads, factors**2))
        best, (parent, predictor) = _best(statistics * allowed[:, None])
        tests = count * allowed.sum(axis=1)
        yield _Candidate(best, tests, used[parent], form, predictor[:, None], no_cut)
    if steps.any():
        sums = zip(residuals.swapaxes(0, 1), spreads.swapaxes(0, 1), strict=True)
        by_parent = np.array([_best_step(dictionary, allowed, *each) for each in sums])
        best, (parent,) = _best(by_parent[:, 0].T)
        predictor, cut = by_parent[parent, 1:, np.arange(cells)].T
        predictor = predictor.astype(int)
        yield _Candidate(best, count * steps, used[parent], STEP, predictor[:, None], cut)


def _best_step(
    dictionary: Dictionary, allowed: Array, residuals: Array, spreads: Array
) -> tuple[Array, Array, Array]:
    """Its statistic, predictor and cut. Cumulative sums give all the cuts at once."""
    used = np.flatnonzero(allowed[:, dictionary.measured].any(axis=0))
    order, has_cut = dictionary.order[:, used], dictionary.has_cut[:, used]
    predictors = dictionary.measured[used]
    order += residuals.shape[1] * np.arange(len(order))[:, None, None]
    # The missing values come last in the order.
    last = np.count_nonzero(~np.isnan(dictionary.values[:, predictors]), axis=2, keepdims=True) - 1
    below, spread = (each.take(order).cumsum(axis=2) for each in (residuals, spreads))
    total, whole = (np.take_along_axis(each, last, axis=2) for each in (below, spread))
    below -= spread * divide(total, whole)
    spread *= 1 - spread * divide(1.0, whole)
    below *= below * has_cut
    below /= np.abs(spread) + (np.sqrt(ROUNDING) * whole + (whole == 0))
    cuts = below.argmax(axis=2)
    statistics = np.take_along_axis(below, cuts[..., None], axis=2)[..., 0]
    best, (which,) = _best(statistics * allowed[:, predictors])
    # Rows that do not count may lie between the two sides, so the cut goes halfway.
    cells = np.arange(len(cuts))
    values = dictionary.values[cells, predictors[which]]
    low = values.take(order[cells, which, cuts[cells, which]])
    high = np.where((values > low[:, None]) & (spreads > 0), values, np.inf).min(axis=1)
    return best, predictors[which], (low + high) / 2


def _best(statistics: Array) -> tuple[Array, tuple[Array, ...]]:
    """Each cell's largest, and its place along the other axes.

    Some terms are the same but for rounding, as a dummy and its square are. The first one wins.
    """
    flat = statistics.reshape(len(statistics), -1)
    largest = flat.max(axis=1)
    first = (flat >= (1 - np.sqrt(ROUNDING)) * largest[:, None]).argmax(axis=1)
    return largest, np.unravel_index(first, statistics.shape[1:])
