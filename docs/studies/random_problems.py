"""Random problems with values missing at random, and one sample of each.

Four columns of random kinds decide who has y, through one or two terms of random shapes. The terms
mostly move y too, in its mean, its slope on x or its spread. The search was developed on other
problems, which had none of the shapes and kinds of column that are marked with a star.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import Rng, repeats, show
from scipy.special import expit, ndtr
from scipy.stats import poisson, rankdata

import pandas_cam

POPULATION, SIZES = 150_000, (500, 2000, 8000)
# Each makes a column from a standard normal one.
KINDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": lambda z: z,
    "lognormal": np.exp,
    "yes or no": lambda z: 1.0 * (z > -0.4),
    "five-point scale": lambda z: np.digitize(z, [-1.2, -0.4, 0.4, 1.2]) + 1.0,
    "count*": lambda z: poisson.ppf(ndtr(z), 2.0),
    "two humps*": lambda z: z / 3 + 2 * np.sign(z - 0.3),
    "heavy tails*": lambda z: np.sinh(1.5 * z),
    "top-coded*": lambda z: np.minimum(np.round(40 + 12 * z), 50),
    "eight levels*": lambda z: np.floor(8 * ndtr(z)),
}
# Each is a function of three columns' ranks, which lie between 0 and 1.
SHAPES: dict[str, Callable[..., np.ndarray]] = {
    "trend": lambda u, v, w: u,
    "bowl": lambda u, v, w: np.abs(u - 0.45),
    "threshold": lambda u, v, w: u < 0.35,
    "product": lambda u, v, w: (2 * u - 1) * (2 * v - 1),
    "wave*": lambda u, v, w: np.sin(3 * np.pi * u),
    "hinge*": lambda u, v, w: np.maximum(u - 0.6, 0),
    "corner*": lambda u, v, w: (u > 0.45) & (v < 0.55),
    "larger of two*": lambda u, v, w: np.maximum(u, v),
    "mismatch*": lambda u, v, w: np.abs(u - v),
    "ring*": lambda u, v, w: np.hypot(u - 0.5, v - 0.5) < 0.35,
    "three-way*": lambda u, v, w: (2 * u - 1) * (2 * v - 1) * (2 * w - 1),
}
# Each statistic's call, and its value in a population.
STATISTICS: dict[str, tuple[Callable[..., Any], Callable[[pd.DataFrame], float]]] = {
    "mean": (lambda cam, aux: cam.mean("y", aux), lambda p: p["y"].mean()),
    "std": (lambda cam, aux: cam.std("y", aux), lambda p: p["y"].std()),
    "upper quartile": (
        lambda cam, aux: cam.quantile("y", 0.75, aux=aux),
        lambda p: p["y"].quantile(0.75),
    ),
    "corr": (lambda cam, aux: cam.corr("y", "x", aux=aux), lambda p: p["y"].corr(p["x"])),
    "OLS slope": (
        lambda cam, aux: cam.ols("y ~ x", aux).sel(term="x"),
        lambda p: np.polyfit(p["x"], p["y"], 1)[0],
    ),
    "logistic slope": (
        lambda cam, aux: cam.glm("I(y > 0) ~ x", "binomial", aux=aux).sel(term="x"),
        lambda p: sm.Logit(p["y"] > 0, sm.add_constant(p["x"])).fit(disp=0).params["x"],
    ),
}


def standardised(values: np.ndarray) -> np.ndarray:
    return (values - np.mean(values)) / (np.std(values) or 1.0)


def problem(rng: Rng) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """A population, a sample of it with missing values, and what its first term is like."""
    kinds, shapes = rng.choice(list(KINDS), 4), rng.choice(list(SHAPES), rng.integers(1, 3))
    normal = 0.4 * rng.normal(size=POPULATION) + np.sqrt(0.84) * rng.normal(size=(4, POPULATION))
    columns = [KINDS[kind](z) for kind, z in zip(kinds, normal, strict=True)]
    ranks = (rankdata(columns, axis=1) - 0.5) / POPULATION
    orders = [rng.permutation(4)[:3] for _ in shapes]
    terms = [standardised(SHAPES[s](*ranks[o])) for s, o in zip(shapes, orders, strict=True)]

    x = 0.6 * standardised(ranks[0]) + 0.8 * rng.normal(size=POPULATION)
    spread = np.exp(rng.choice([0, 0.25]) * terms[0].clip(-2, 2))
    y = (0.6 + rng.choice([0, 0.4]) * terms[0]) * x + 0.4 * standardised(ranks[1])
    y += rng.choice([0, 0.5, 1], len(terms)) @ terms + spread * rng.normal(size=POPULATION)
    population = pd.DataFrame({"y": y, "x": x, **dict(zip("abcd", columns, strict=True))})
    for name, kind in zip("abcd", kinds, strict=True):
        if kind == "eight levels*":
            # The levels' names tell nothing of their order.
            population[name] = rng.permutation(list("pqrstuvw"))[population[name].astype(int)]

    rows = rng.choice(SIZES)
    slopes = rng.choice([-1, 1], len(terms)) * rng.uniform(0.6, 1.4, len(terms))
    chance = expit(0.4 + slopes @ terms)[:rows].clip(0.1, 0.95)
    sample = population[:rows].assign(
        y=lambda f: f["y"].where(rng.random(rows) < chance),
        x=lambda f: f["x"].mask(rng.random(rows) < rng.choice([0, 0.2])),
    )
    return population, sample, {"shape": shapes[0], "column": kinds[orders[0][0]], "rows": rows}


def outcome(seed: int) -> dict[str, Any]:
    """The errors are in lengths of the interval's arm on the side of the truth."""
    population, sample, about = problem(np.random.default_rng(seed))
    name = list(STATISTICS)[seed % len(STATISTICS)]
    call, value = STATISTICS[name]
    with warnings.catch_warnings(record=True, action="always") as said:
        found, truth = call(sample.cam, list("abcd")), value(population)
    arm = found["ci_low" if truth < found.estimate else "ci_high"] - found.estimate
    return about | {
        "statistic": name,
        "error": float((truth - found.estimate) / arm),
        "dropping": float(abs(truth - found.cc_estimate) / (1.96 * found.cc_se)),
        "warned": any(each.category is pandas_cam.MissingnessWarning for each in said),
    }


def summary(rows: pd.DataFrame) -> dict[str, Any]:
    return {
        "problems": len(rows),
        "coverage %": 100 * (rows["error"] <= 1).mean(),
        "confidently wrong %": 100 * (1 - (rows["error"] <= 2).mean()),
        "warned %": 100 * rows["warned"].mean(),
        "dropping's coverage %": 100 * (rows["dropping"] <= 1).mean(),
    }


def main() -> None:
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(outcome, range(repeats(2400)), chunksize=10))
    show("problems", {"all": summary(table)})
    for by in ("rows", "statistic", "shape", "column"):
        show(by, {label: summary(rows) for label, rows in table.groupby(by)})


if __name__ == "__main__":
    main()
