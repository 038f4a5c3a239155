"""The paper's six models for densities and regressions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import Rng
from scipy.stats import multivariate_normal


class DensityModel(NamedTuple):
    draw: Callable[[Rng, int], np.ndarray]
    density: Callable[[np.ndarray, np.ndarray], np.ndarray]
    reach: tuple[float, float]

    def frame(self, rng: Rng, rows: int) -> pd.DataFrame:
        return pd.DataFrame(self.draw(rng, rows), columns=["x1", "x2"])

    def grid(self) -> dict[str, np.ndarray]:
        return {
            name: np.linspace(-r, r, 100) for name, r in zip(["x1", "x2"], self.reach, strict=True)
        }

    def errors(self, estimate: np.ndarray) -> tuple[float, float]:
        """Total variation and integrated squared error on the grid."""
        first, second = self.grid().values()
        error = estimate - self.density(*np.meshgrid(first, second, indexing="ij"))
        area = (first[1] - first[0]) * (second[1] - second[0])
        return 0.5 * np.abs(error).sum() * area, (error**2).sum() * area


class RegressionModel(NamedTuple):
    draw: Callable[[Rng, int], np.ndarray]
    curve: Callable[[pd.DataFrame], pd.Series]
    noise: float

    def features(self, rng: Rng, rows: int) -> pd.DataFrame:
        return pd.DataFrame(self.draw(rng, rows)).rename(columns=lambda j: f"x{j + 1}")

    def frame(self, rng: Rng, rows: int) -> pd.DataFrame:
        x = self.features(rng, rows)
        return x.assign(y=self.curve(x) + self.noise * rng.normal(size=rows))


def _disc(rng: Rng, rows: int) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi, rows)
    return np.sqrt(rng.random((rows, 1))) * np.column_stack([np.cos(angle), np.sin(angle)])


def _boxes(rng: Rng, rows: int) -> np.ndarray:
    left = rng.random(rows) < 0.25
    return rng.random((rows, 2)) + np.column_stack([np.where(left, -2, 1), np.full(rows, -0.5)])


def _box_density(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (np.abs(y) < 0.5) * (0.25 * (np.abs(x + 1.5) < 0.5) + 0.75 * (np.abs(x - 1.5) < 0.5))


_NORMAL = multivariate_normal([0, 0], 0.3 * np.eye(2) + 0.7)
DENSITIES = {
    "density 1": DensityModel(
        lambda rng, rows: _NORMAL.rvs(rows, rng),
        lambda x, y: _NORMAL.pdf(np.dstack([x, y])),
        (4.5, 4.5),
    ),
    "density 2": DensityModel(_disc, lambda x, y: (x**2 + y**2 < 1) / np.pi, (1.8, 1.8)),
    "density 3": DensityModel(_boxes, _box_density, (3.3, 1.1)),
}
REGRESSIONS = {
    "regression 1": RegressionModel(
        lambda rng, rows: rng.random((rows, 3)), lambda x: x.x1 + x.x2, 0.1
    ),
    "regression 2": RegressionModel(
        lambda rng, rows: rng.random((rows, 3)), lambda x: (x.x1 - x.x2) ** 2, 0.1
    ),
    "regression 3": RegressionModel(
        lambda rng, rows: rng.multivariate_normal([0, 0], 0.3 * np.eye(2) + 0.8, rows),
        lambda x: np.sin(2 * x.x1),
        0.3,
    ),
}
