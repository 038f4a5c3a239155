"""The effect in a trial with dropout, beside a mixed model for repeated measures in R's nlme.

Scores at baseline and three visits have correlations of 0.7 to the power of their distance, and
treatment adds 0.4 by the last. Patients who do badly leave more often, and more so on placebo.
"""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from common import repeats, run_r, show, some
from scipy.special import expit

EFFECT, VISITS, MIXED_MODELS = 0.4, ["visit1", "visit2", "visit3"], 200


def trial(patients: int, noise: str, seed: int) -> pd.DataFrame:
    rng, shape = np.random.default_rng(seed), (4, patients)
    shocks = (
        rng.normal(size=shape) if noise == "normal" else (rng.gamma(2, size=shape) - 2) / 2**0.5
    )
    active, level, gone = np.arange(patients) % 2, shocks[0], np.zeros(patients, bool)
    frame = pd.DataFrame({"active": active, "baseline": (score := level)})
    for number, name in enumerate(VISITS, 1):
        gone |= rng.random(patients) < expit(-1.9 - 0.4 * active - (1.2 - 0.8 * active) * score)
        level = 0.7 * level + np.sqrt(1 - 0.7**2) * shocks[number]
        score = level + EFFECT * active * number / 3
        frame[name] = np.where(gone, np.nan, score)
    return frame


def ours(frame: pd.DataFrame) -> list[float]:
    result = frame.cam.ols("visit3 ~ active + baseline", aux=VISITS[:2]).sel(term="active")
    return [result[name].item() for name in ("estimate", "ci_low", "ci_high", "cc_estimate")]


def mixed_models(frames: list[pd.DataFrame]) -> np.ndarray:
    wide = pd.concat(dict(enumerate(frames)), names=["seed", "patient"]).reset_index()
    long = pd.wide_to_long(wide, "visit", ["seed", "patient"], "number").dropna().sort_index()
    long = long.rename(columns={"visit": "score"}).rename_axis(index={"number": "visit"})
    with tempfile.TemporaryDirectory() as folder:
        given, returned = Path(folder, "given.csv"), Path(folder, "returned.csv")
        long.to_csv(given)
        run_r("trial.R", given, returned)
        return pd.read_csv(returned).to_numpy()


def scored(found: np.ndarray) -> tuple[float, float]:
    covered = (found[:, 1] <= EFFECT) & (found[:, 2] >= EFFECT)
    return (found[:, 0].mean() - EFFECT) / found[:, 0].std(), 100 * covered.mean()


if __name__ == "__main__":
    table = {}
    for patients, noise in some(product((100, 300), ("normal", "skewed"))):
        frames = [trial(patients, noise, seed) for seed in range(repeats(1000))]
        found, mixed = np.array([*map(ours, frames)]), mixed_models(frames[:MIXED_MODELS])
        errors = [np.mean((each[: len(mixed), 0] - EFFECT) ** 2) for each in (found, mixed)]
        table[f"{patients}, {noise}"] = {
            "lost %": 100 * np.mean([frame["visit3"].isna().mean() for frame in frames]),
            "bias ÷ se": scored(found)[0],
            "coverage %": scored(found)[1],
            "completers' bias ÷ se": scored(found[:, [3, 1, 2]])[0],
            "MMRM's bias ÷ se": scored(mixed)[0],
            "MMRM's coverage %": scored(mixed)[1],
            "error ÷ MMRM's": np.sqrt(errors[0] / errors[1]),
        }
    show("patients, scores", table)
