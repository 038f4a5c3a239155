"""Among very many columns, find those on which another's missing values depend.

One product of matrices tests every trend, square and product of the columns' normal scores. The
search then reads the few columns that stand out, as in Fan and Lv's (2008) screening.
"""

from functools import partial

import numpy as np
from scipy.special import ndtri

from pandas_cam._engine.rows import Chunk
from pandas_cam._engine.table import Table
from pandas_cam._numerics.linalg import divide
from pandas_cam._search.dictionary import SCORE, Dictionary, Predictor
from pandas_cam._search.forward import LEVEL, Logistic, search
from pandas_cam._search.sample import on_sample

# Under MCAR, so small a share of the columns cost a search, which reads at most so many others.
_LEVEL, _MOST = 0.01, 32


class Screen:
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
