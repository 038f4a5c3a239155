"""Logistic regressions for an outcome with several levels, which are ordered or not."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit, softmax

from pandas_cam._arrays import Array
from pandas_cam._axes import Axis
from pandas_cam._contract import OfClasses
from pandas_cam._errors import CamError


class Ordinal(OfClasses):
    """Proportional odds (McCullagh, 1980): logit P(y ≤ k) = c_k − β′x, for the cut points c."""

    def __init__(self, formula: str, at: Any, margins: Any) -> None:
        super().__init__("ordinal", formula, True, at, margins)

    def shape(self, terms: Array) -> tuple[Axis, Array, Axis]:
        if terms[0] != "Intercept":
            raise CamError(
                "The cut points take the intercept's place. Remove 0 or -1 from the formula."
            )
        cuts = [f"{low}/{high}" for low, high in pairwise(self.classes.levels)]
        intercept, slopes = np.hsplit(np.eye(len(terms)), [1])
        spread = np.hstack(
            [np.tile(-slopes, (len(cuts), 1)), np.kron(np.eye(len(cuts)), intercept)]
        )
        return Axis.of("term", np.array([*terms[1:], *cuts])), spread, self.categories()

    def curve(self, linear: Array) -> tuple[Array, Array]:
        below, size = expit(linear), len(linear)
        steps = np.eye(size + 1, size) - np.eye(size + 1, size, -1)
        chances = np.diff(below, axis=0, prepend=0.0, append=1.0)
        return chances, np.einsum("ke,e...->ke...", steps, below * (1 - below))

    def intercepts(self, shares: Array) -> Array:
        return logit(shares.cumsum()[:-1])


class Multinomial(OfClasses):
    """For each level k but the first, log P(y = k)/P(y = first) = β_k′x."""

    def __init__(self, formula: str, at: Any, margins: Any) -> None:
        super().__init__("multinomial", formula, False, at, margins)

    def shape(self, terms: Array) -> tuple[Axis, Array, Axis]:
        self.attrs["reference"] = str(self.classes.levels[0])
        axis = self.categories(first=1).times(Axis.of("term", terms))
        return axis, np.eye(axis.size), self.categories()

    def curve(self, linear: Array) -> tuple[Array, Array]:
        chances = softmax(np.insert(linear, 0, 0.0, axis=0), axis=0)
        own = np.einsum("ke,k...->ke...", np.eye(len(chances))[:, 1:], chances)
        return chances, own - chances[:, None] * chances[1:]

    def intercepts(self, shares: Array) -> Array:
        return np.log(shares[1:] / shares[0])
