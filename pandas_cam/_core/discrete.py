"""Mend the Gaussian model's moments for binary and categorical columns.

The square of a 0/1 column is the column itself, and two dummies of one category have the product
0. The model takes the noise about a prediction to be the same in all rows, and so gets those wrong
when the rows with gaps have other predictions. Its means are right, and they fix the products.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import cross, diagonal, inverse_root
from pandas_cam._typing import Array


class Discrete(NamedTuple):
    """One column's variables, as positions in the moments of (1, targets)."""

    own: Array
    # Their products (cell, variable, variable, 1 + variable) as functions of (1, those variables).
    products: Array
    # How each target moves with them (cell, 1 + target, variable); 0 where it is not discrete.
    spill: Array

    def mend(self, moments: Array) -> Array:
        right = (self.products * moments[:, None, None, 0, np.append(0, self.own)]).sum(axis=-1)
        return cross(self.spill @ (right - moments[:, self.own][..., self.own]), self.spill)

    def pull_back(self, forms: Array) -> Array:
        """What a statistic with these gradients gains in gradient through ``mend``."""
        inner = self.spill.swapaxes(1, 2)[:, None] @ forms @ self.spill[:, None]
        found = np.zeros(forms.shape)
        found[:, :, self.own[:, None], self.own] = -inner
        found[:, :, 0, np.append(0, self.own)] = np.einsum("gqij,gijv->gqv", inner, self.products)
        return found


def discrete_columns(plan: Plan, targets: Sequence[int]) -> list[Discrete]:
    """The own columns with gaps whose variables' products are linear in them, in some cell."""
    needs = plan.layout.needs[list(targets)]
    alone = needs.T & (needs.sum(axis=1) == 1)
    columns = (alone.any(axis=1) & plan.sets.gappy.any(axis=0)).nonzero()[0]
    groups = [1 + alone[column].nonzero()[0] for column in columns]

    def summarise(block: Block) -> tuple[Array, tuple[tuple[Array, Array], ...]]:
        values = np.concatenate(
            [np.ones_like(block.base)[:, None], block.values[:, targets]], axis=1
        )
        weighted, higher = values * block.base[:, None], []
        for own in groups:
            left, right = weighted[:, np.append(0, own)], values[:, own]
            third = np.stack([cross(right * values[:, None, j], left) for j in own], axis=1)
            higher.append((third, (weighted[:, own] * right * right * right).sum(axis=-1)))
        return cross(weighted, values), tuple(higher)

    if not groups:
        return []
    second, higher = plan.total(summarise)
    found = []
    for column, own, (third, fourth) in zip(columns, groups, higher, strict=True):
        products = third @ _inverse(second, np.append(0, own))[:, None]
        explained = diagonal((products * third).sum(axis=-1))
        closed = np.asarray((fourth - explained <= 1e-9 * fourth).all(axis=1))
        if closed.any():
            others = np.flatnonzero(np.append(True, ~needs[:, column]))
            given = np.append(own, others)
            slopes = second[:, :, given] @ _inverse(second, given)[..., : len(own)]
            slopes[:, others] = 0.0
            found.append(Discrete(own, products, slopes * closed[:, None, None]))
    return found


def _inverse(second: Array, which: Array) -> Array:
    root = inverse_root(second[:, which][..., which])
    return root.swapaxes(1, 2) @ root
