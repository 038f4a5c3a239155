"""The paper's illustrative example and Examples 1 and 2: simulated variances beside formulas."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import Rng, repeats, show, simulate
from scipy.stats import norm

SIGMA = 0.2


def gaussian(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    return rng.multivariate_normal([1, 1], [[1, 0.9], [0.9, 1]], rows).T


def exponential(rng: Rng, rows: int) -> tuple[np.ndarray, np.ndarray]:
    x = rng.exponential(size=rows)
    return x, x + SIGMA * rng.normal(size=rows)


def expected_x(y: np.ndarray) -> np.ndarray:
    """E(X | Y = y) in Examples 1 and 2."""
    cut = SIGMA - y / SIGMA
    return y - SIGMA**2 + SIGMA * np.exp(norm.logpdf(cut) - norm.logsf(cut))


def run(draw: Callable[..., Any], rows: int, cov: bool, options: dict, rng: Rng) -> xr.Dataset:
    x, y = draw(rng, rows)
    frame = pd.DataFrame({"x": np.where(np.arange(rows) < rows // 2, x, np.nan), "y": y})
    if cov:
        return frame.cam.cov("x", "y", method="classic", **options)
    return frame.cam.mean("x", aux="y", method="classic", **options)


def limit(influence: np.ndarray, control: np.ndarray) -> float:
    """n₀ Var = Var(ψ) (1 - p₁ Corr²(ψ, c)) from the Hájek projections, with p₁ = 1/2."""
    return influence.var() * (1 - 0.5 * np.corrcoef(influence, control)[0, 1] ** 2)


def main() -> None:
    x, y = exponential(np.random.default_rng(0), 10_000_000)
    product, fitted = (x - 1) * (y - 1), expected_x(y)
    cases = {
        "toy, known γ": (gaussian, 2000, False, lambda a: a["y"], 0.45, 1 - 0.9**2 / 2),
        "toy, estimated γ": (gaussian, 2000, False, lambda a: a["y"], None, 1 - 0.9**2 / 2),
        "Example 1, practical": (
            exponential, 1000, False, lambda a: a["y"], None, 1 - 0.5 / (1 + SIGMA**2),
        ),
        "Example 1, optimal": (
            exponential, 1000, False, lambda a: expected_x(a["y"]), None, 1 - 0.5 * fitted.var(),
        ),
        "Example 2, practical": (
            exponential, 1000, True, lambda a, b: 0.5 * (a["y"] - b["y"]) ** 2, None,
            limit(product, (y - 1) ** 2),
        ),
        "Example 2, optimal": (
            exponential, 1000, True, optimal_pair, None, limit(product, (fitted - 1) * (y - 1)),
        ),
    }  # fmt: skip
    rows = {}
    for name, (draw, size, cov, control, gamma, formula) in cases.items():
        options = {"controls": {("y",): control}, "gamma": gamma}
        runs = simulate(partial(run, draw, size, cov, options), repeats(2000))
        rows[name] = {
            "formula": formula,
            "simulated": size / 2 * runs["estimate"].var(),
            "baseline formula": product.var() if cov else 1.0,
            "baseline simulated": size / 2 * runs["cc_estimate"].var(),
        }
    show("n₀ × variance", rows)


# The kernel sees each y many times, so E(X | Y) comes from a fine table.
_NODES = np.linspace(-2, 25, 5401)
_TABLE = expected_x(_NODES)


def optimal_pair(a: dict, b: dict) -> np.ndarray:
    first, second = (np.interp(row["y"], _NODES, _TABLE) for row in (a, b))
    return 0.5 * (first - second) * (a["y"] - b["y"])


if __name__ == "__main__":
    main()
