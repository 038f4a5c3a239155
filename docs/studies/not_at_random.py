"""The mean when missingness depends on an auxiliary variable, or on the missing value itself."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import Rng, repeats, score, show, simulate
from scipy.special import expit

ROWS = 2000


def run(curved_outcome: bool, missing: str, options: dict[str, Any], rng: Rng) -> xr.Dataset:
    a, noise = rng.normal(size=(2, ROWS))
    y = 0.8 * a + 0.4 * (a**2 - 1) * curved_outcome + 0.6 * noise
    logit = {"linear": 0.3 + 0.8 * a, "step": np.where(a > 0.3, 1.8, -0.6), "own value": 0.3 + y}
    frame = pd.DataFrame(
        {"y": np.where(rng.random(ROWS) < expit(logit[missing]), y, np.nan), "a": a}
    )
    return frame.cam.mean("y", aux="a", **options).assign(cc_estimate=float(frame["y"].mean()))


def main() -> None:
    weighted = {"propensity": "a", "model": "linear"}
    cases = {
        "both models right": (False, "linear", weighted),
        "only the propensity model right": (True, "linear", weighted),
        "only the outcome model right": (False, "step", weighted),
        "only the propensity model right, classic": (
            True,
            "linear",
            weighted | {"method": "classic"},
        ),
        "both models wrong": (True, "step", weighted),
        "the same data, by default": (True, "step", {}),
        "not at random: missingness depends on y": (False, "own value", weighted),
    }
    rows = {}
    for name, case in cases.items():
        runs = simulate(partial(run, *case), repeats(1000))
        found = score(runs, 0.0)
        rows[name] = {
            "plain mean's bias": runs["cc_estimate"].mean(),
            "bias": found["bias"],
            "coverage %": found["coverage %"],
        }
    show("setting", rows)


if __name__ == "__main__":
    main()
