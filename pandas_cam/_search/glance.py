"""Quick tests of whether a search could find anything, and among which of very many columns.

A glance is Neyman's (1937) smooth test, with products added: the residuals are correlated with four
Legendre polynomials of each predictor's rank. A function of the standardised value stands in
for the rank. Where a long tail or a wild value rules that out, the search must be made.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pandas_cam._arrays import Array, apply, cross, divide, inner, standardised
from pandas_cam._engine.rows import Chunk
from pandas_cam._engine.table import Table
from pandas_cam._search.dictionary import SCORE, Dictionary, Predictor
from pandas_cam._search.forward import LEVEL, Logistic, search
from pandas_cam._search.sample import on_sample

# For a normal z, tanh(0.85 z) is within 0.02 of 2Φ(z) − 1, and its mean square is about 1/3.
_LOGISTIC, _LEAST_SQUARE = 0.85, 1 / 4
# What single precision leaves of a sum of squares that should be zero.
_ROUNDING = 1e-4
# Under MCAR, so small a share of the columns cost a search, which reads at most so many others.
_LEVEL, _MOST = 0.01, 32


class Glance(NamedTuple):
    # By (cell, function, row): a constant, each value, each rank, and the higher polynomials.
    functions: Array
    squares: Array
    # Each function's predictor; and the predictors (cell, predictor) whose ranks are not seen well.
    owners: Array
    obscure: Array

    @classmethod
    def at(cls, chunk: Chunk, predictors: Sequence[Predictor]) -> "Glance":
        count, (cells, rows) = len(predictors), chunk.variable(0).shape
        curved = [i for i, predictor in enumerate(predictors) if not predictor.is_dummy]
        functions = np.ones((1 + 2 * count + 3 * len(curved), cells, rows), np.float32)
        obscure, higher = np.zeros((cells, count), bool), iter(functions[1 + 2 * count :])
        for i, predictor in enumerate(predictors):
            z, u = functions[1 + i], functions[1 + count + i]
            z[:], seen = standardised(predictor.read(chunk))
            np.tanh(_LOGISTIC * z, out=u) if i in curved else np.copyto(u, z)
            if i in curved:
                square = u * u
                obscure[:, i] = inner(u, u) < _LEAST_SQUARE * inner(z, z)
                np.multiply(square - 1 / 3, seen, out=next(higher))
                np.multiply(square - 3 / 5, u, out=next(higher))
                np.multiply((square - 6 / 7) * square + 3 / 35, seen, out=next(higher))
        owners = np.concatenate([np.arange(count), np.arange(count), np.repeat(curved, 3)])
        functions = functions.swapaxes(0, 1)
        return cls(functions, functions**2, owners.astype(int), obscure)

    def finds(
        self, target: Array, inside: Array, allowed: Array, linear: Array, level: Array
    ) -> Array:
        """Whether each cell's regression of a target on its ``linear`` predictors lacks a term."""
        count, used = allowed.shape[1], np.append(0, 1 + np.flatnonzero(linear.any(axis=0)))
        weights, target = (
            inside.astype(np.float32),
            standardised(target * 1.0)[0].astype(np.float32),
        )
        known = np.concatenate([self.functions[:, used], target[:, None]], axis=1)
        known *= weights[:, None]
        known[:, 1:-1] *= linear[:, used[1:] - 1, None]
        sums = cross(self.functions, known)
        gram = sums[:, used, :-1] * np.insert(linear, 0, True, axis=1)[:, used, None]
        ridge = np.eye(len(used)) * (_ROUNDING**2 * sums[:, :1, :1] + 1e-9)
        inverse = np.linalg.inv(gram + ridge)
        slopes, fitted = sums[..., :-1] @ inverse, sums[:, None, used, -1] @ inverse
        residuals = known[:, -1] - (fitted.astype(np.float32) @ known[:, :-1])[:, 0]
        variance = divide(inner(residuals, residuals), sums[:, 0, 0] - len(used))[:, None]

        total = apply(self.squares, weights)
        left = total - (slopes * sums[..., :-1]).sum(axis=2)
        left *= (left > _ROUNDING * total) & np.insert(allowed[:, self.owners], 0, False, axis=1)
        alone = divide(apply(self.functions, residuals) ** 2, left)
        trends = slice(1 + count, 1 + 2 * count)
        ranks, squares = self.functions[:, trends], self.squares[:, trends]
        pairs = np.triu(allowed[:, None] & allowed[..., None], 1)
        spreads = cross(squares * weights[:, None], squares) * pairs
        products = divide(cross(ranks * residuals[:, None], ranks) ** 2, spreads)

        found = np.asarray((self.obscure & allowed).any(axis=1))
        # Trends, other shapes and products share the level equally.
        for statistics in (
            alone[:, trends],
            np.delete(alone, trends, 1),
            products[:, *np.triu_indices(count)],
        ):
            tests = np.maximum(np.count_nonzero(statistics, axis=1, keepdims=True), 1)
            found |= (statistics > variance * ndtri(level[:, None] / 6 / tests) ** 2).any(axis=1)
        return found & (variance[:, 0] > 0)


class Screen:
    """Among very many columns, finds those on which another's missing values depend.

    One product of matrices tests every trend, square and product of the columns' normal scores. The
    search then reads the few columns that stand out, as in Fan and Lv's (2008) screening.
    """

    def __init__(self, table: Table, variables: list[int]) -> None:
        sides = np.full((2, 1), len(table) / 2)
        self._sample = sample = on_sample(table, [0], sides, lambda rows: rows)
        self._predictors = [
            Predictor(v.name, v.needs, partial(Chunk.variable, position=i), v.is_dummy)
            for i, v in zip(
                variables, map(table.layout.variables.__getitem__, variables), strict=True
            )
        ]
        self._inside = np.asarray(~np.isnan(sample.values).all(axis=1))
        each = [Dictionary.of(sample, [one]).smooth[0, SCORE, 0] for one in self._predictors]
        self._scores = scores = np.vstack([self._inside, *each], dtype=np.float32).T.copy()
        self._totals, squares = scores.T @ scores, scores**2
        self._spreads = squares.T @ squares - divide(self._totals**2, self._totals[0, 0])
        tests = np.full(self._totals.shape, len(variables) ** 2)
        tests[0] = tests[:, 0] = tests[np.diag_indices(len(tests))] = 4 * len(variables)
        self._thresholds = ndtri(_LEVEL / tests / 2) ** 2

    def drivers(self, column: int) -> list[int]:
        """The columns of the terms that predict whether this one is observed."""
        observed = self._sample.observes([column])
        rarer = min(observed[0], (self._inside & ~observed)[0], key=np.count_nonzero)
        scores, share = self._scores[rarer], divide(rarer.sum(), self._inside.sum())
        statistics = divide((scores.T @ scores - share * self._totals) ** 2, self._spreads)
        others = np.array([True, *(column not in each.needs for each in self._predictors)])
        evidence = (statistics / self._thresholds * others).max(axis=1)[1:] * others[1:]
        if evidence.max() <= share * (1 - share):
            return []
        chosen = [self._predictors[i] for i in np.argsort(-evidence)[:_MOST] if others[i + 1]]
        model = Logistic(
            observed,
            self._inside,
            np.ones(observed[:, None].shape),
            np.ones((1, len(chosen)), bool),
        )
        units = self._sample.design.independent_units(self._sample.labels)
        (found,) = search(Dictionary.of(self._sample, chosen), model, LEVEL, units)
        return [i for each in found for i in each.term.needs(chosen)]
