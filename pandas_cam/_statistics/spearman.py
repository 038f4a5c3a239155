"""Spearman's correlation: Pearson's, of the middle ranks u and v.

A row's influence is that on Pearson's correlation, plus what it does to the ranks of the rows above
it. The correlation moves with another row's u by its weight times v − ρ u, once both are
standardised.
"""

from collections.abc import Callable, Hashable

import numpy as np

from pandas_cam._arrays import ROUNDING, Array
from pandas_cam._contract import Columns, Fisher, Fit, Ranked, Statistic


class Spearman(Statistic):
    scale, order = Fisher(), 2

    def __init__(self, x: Hashable, y: Hashable) -> None:
        super().__init__("corr", [Ranked(x), Ranked(y)])
        self.title, self.attrs["correlation"] = "Spearman's correlation", "spearman"

    def fit(self, rows: Columns, weights: Array) -> Fit:
        x, y = (rows[label] for label in self.columns)
        rank_x, rank_y = _below(x, weights), _below(y, weights)
        u, v = rank_x(x) - 0.5, rank_y(y) - 0.5
        spread_u, spread_v = np.sqrt(np.square([u, v]) @ weights)
        if min(spread_u, spread_v) < ROUNDING:
            constant = self.columns[int(spread_v < spread_u)]
            self.notes.append(f"The correlation is NaN where {constant!r} is constant.")
            return Fit(np.zeros(1), lambda new: 0 * new[constant][None], unknown=True)
        u, v = u / spread_u, v / spread_v
        rho = np.clip(weights @ (u * v), -1, 1)
        by_u = _below(x, weights * (v - rho * u) / spread_u)
        by_v = _below(y, weights * (u - rho * v) / spread_v)

        def uncentred(new: Columns) -> Array:
            x, y = (new[label] for label in self.columns)
            u, v = (rank_x(x) - 0.5) / spread_u, (rank_y(y) - 0.5) / spread_v
            return (u * v - rho * (u**2 + v**2) / 2 - by_u(x) - by_v(y))[None] * (
                1 - abs(rho) > ROUNDING
            )

        mean = uncentred(rows) @ weights
        return Fit(np.array([rho]), lambda new: uncentred(new) - mean)


def _below(values: Array, weights: Array) -> Callable[[Array], Array]:
    """Gives the total weight of the rows below any values, with half of those that tie."""
    order = values.argsort()
    ordered, totals = values[order], np.append(0.0, weights[order].cumsum())
    return lambda new: (
        (totals[ordered.searchsorted(new)] + totals[ordered.searchsorted(new, "right")]) / 2
    )
