"""The default, propensity=..., dropping rows, maximum likelihood and MICE on the test bed.

It takes over an hour. If $PANDAS_CAM_RUNS names a folder, finished runs are kept there and reused.
"""

import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import Rng
from gap_bed import STATISTICS, sample, truth
from gap_peers import likelihood, mice


def cam(frame: pd.DataFrame, rng: Rng, helped: bool = True, **options: Any) -> np.ndarray:
    others = ["a", "b", "c"] if helped else []
    one, two = options | {"aux": ["x"] * helped + others}, options | {"aux": others}
    results = [
        frame.cam.mean("y", **one),
        frame.cam.var("y", **one),
        frame.cam.corr("y", "x", **two),
        frame.cam.ols("y ~ x", **two).isel(term=1),
        frame.cam.glm("I(y > 0) ~ x", "binomial", **two).isel(term=1),
        frame.cam.quantile("y", 0.5, **one),
    ]
    return np.array(
        [[each[name] for name in ("estimate", "ci_low", "ci_high")] for each in results]
    )


METHODS = {
    "default": cam,
    "`propensity=...`": partial(cam, propensity=...),
    "dropping rows": partial(cam, helped=False, gamma=0),
    "likelihood": likelihood,
    "MICE": mice,
}


def _batch(method: str, population: str, kind: str, seeds: range, rows: int) -> np.ndarray:
    folder = os.environ.get("PANDAS_CAM_RUNS")
    name = "-".join(map(str, [method.strip("`=."), population, kind, seeds[0], seeds[-1], rows]))
    if folder and (path := Path(folder) / f"{name}.npy").exists():
        return np.load(path)
    found = np.zeros((len(seeds), len(STATISTICS), 4))
    for seed, out in zip(seeds, found, strict=True):
        frame, start = sample(population, kind, seed, rows), time.process_time()
        out[:, :3] = METHODS[method](frame, np.random.default_rng([seed, 1]))
        out[:, 3] = time.process_time() - start
    if folder:
        np.save(path, found)
    return found


def runs(method: str, population: str, kind: str, count: int, rows: int = 1000) -> np.ndarray:
    """(repeat, statistic, 4): the estimate, its interval, and the CPU seconds for all six."""
    batches = (range(count)[start : start + 1000] for start in range(0, count, 1000))
    return np.concatenate([_batch(method, population, kind, seeds, rows) for seeds in batches])


def judged(found: np.ndarray, population: str) -> dict[str, np.ndarray]:
    estimate, low, high, seconds = found.transpose(2, 0, 1)
    right = truth(population)
    return {
        "bias": estimate.mean(axis=0) - right,
        "spread": estimate.std(axis=0),
        "error": np.sqrt(((estimate - right) ** 2).mean(axis=0)),
        # An interval on tied data ends on the true value itself.
        "coverage": 100 * ((low <= right + 1e-9) & (right - 1e-9 <= high)).mean(axis=0),
        "ms": 1000 * seconds.mean(axis=0),
    }
