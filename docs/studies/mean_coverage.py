"""Coverage and error of the mean, by both methods, and the size of the missingness test."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from common import (
    Rng,
    auxiliary_of,
    equicorrelated,
    punch,
    repeats,
    score,
    show,
    simulate,
    with_auxiliary,
)
from scipy.special import expit


def scattered(
    rng: Rng, rows: int, auxiliary: int, share: float, y_share: float, rho: float
) -> pd.DataFrame:
    names = [f"a{i}" for i in range(auxiliary)]
    frame = equicorrelated(rng, rows, ["y", *names], rho)
    return punch(rng, frame, {"y": y_share} | dict.fromkeys(names, share))


def at_random(rng: Rng) -> pd.DataFrame:
    frame = with_auxiliary(rng, 1000, 0, 1, 0.6)
    return frame.assign(y=frame["y"].mask(rng.random(1000) < expit(-1.5 * frame["a0"])))


def rare_event(rng: Rng) -> pd.DataFrame:
    frame = with_auxiliary(rng, 100, 400, 1, 0.8)
    return frame.assign(
        y=(frame["y"] > 1.6448536269514722).astype("boolean").mask(frame["y"].isna())
    )


def skewed(rng: Rng) -> pd.DataFrame:
    return np.exp(with_auxiliary(rng, 200, 800, 1, 0.8)) - np.exp(0.5)


SETTINGS: dict[str, Callable[[Rng], pd.DataFrame]] = {
    "30 + 300, R² 0.95": lambda rng: with_auxiliary(rng, 30, 300, 1, 0.95),
    "200 + 2,000, R² 0.95": lambda rng: with_auxiliary(rng, 200, 2000, 1, 0.95),
    "40 + 400, 10 auxiliary variables, R² 0.5": lambda rng: with_auxiliary(rng, 40, 400, 10, 0.5),
    "40 + 400, 10 useless auxiliary variables": lambda rng: with_auxiliary(rng, 40, 400, 10, 0.0),
    "scattered: 1,000 rows, 6 auxiliary variables": lambda rng: scattered(
        rng, 1000, 6, 0.25, 0.4, 0.7
    ),
    "scattered: 150 rows, 6 auxiliary variables": lambda rng: scattered(
        rng, 150, 6, 0.25, 0.4, 0.7
    ),
    "scattered: 150 rows, 6 useless auxiliary variables": lambda rng: scattered(
        rng, 150, 6, 0.25, 0.4, 0.0
    ),
    "scattered: 300 rows, rarely missing": lambda rng: scattered(rng, 300, 4, 0.01, 0.6, 0.7),
    "missing at random, R² 0.6": at_random,
    "lognormal, 200 + 800": skewed,
    "proportion 0.05, 100 + 400": rare_event,
}


def mean(make: Callable[[Rng], pd.DataFrame], method: str, rng: Rng) -> xr.Dataset:
    frame = make(rng)
    result = frame.cam.mean("y", aux=auxiliary_of(frame), method=method)
    # Both methods are judged against the plain mean, which is not the classic baseline.
    return result.assign(cc_estimate=float(frame["y"].mean()))


def main() -> None:
    count, rows = repeats(2000), {}
    for name, make in SETTINGS.items():
        truth = 0.05 if make is rare_event else 0.0
        runs = simulate(partial(mean, make, "pooled"), count)
        rows[name] = score(runs, truth) | {"p < 0.05, %": 100 * (runs["mcar_pvalue"] < 0.05).mean()}
        classic = score(simulate(partial(mean, make, "classic"), count), truth)
        rows[name] |= {f"classic {field}": classic[field] for field in ("coverage %", "MSE ratio")}
    wide = partial(scattered, rows=10_000, auxiliary=40, share=0.2, y_share=0.4, rho=0.7)
    runs = simulate(partial(mean, wide, "pooled"), max(count // 4, 1))
    rows["scattered: 10,000 rows, 40 auxiliary variables"] = score(runs, 0.0) | {
        "p < 0.05, %": 100 * (runs["mcar_pvalue"] < 0.05).mean()
    }
    show("setting", rows)


if __name__ == "__main__":
    main()
