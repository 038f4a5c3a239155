"""Both models on the real columns of real_columns.py, with 100 of 1,000 rows complete."""

import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import auxiliary_of, repeats, show
from imputers import IMPUTATIONS, match, rubin
from real_columns import AUXILIARY, chosen
from scipy.stats import gmean, t

ROWS, COMPLETE = 1000, 100
MODELS = {"default": "auto", "flexible": "flexible"}
# Each statistic's call, its value in a population, and its share of the repeats.
STATISTICS: dict[str, tuple[Callable[..., xr.Dataset], Callable[[pd.DataFrame], float], float]] = {
    "mean": (lambda cam, **o: cam.mean("y", **o), lambda p: p["y"].mean(), 1),
    "var": (lambda cam, **o: cam.var("y", **o), lambda p: p["y"].var(ddof=0), 0.2),
    "median": (lambda cam, **o: cam.quantile("y", **o), lambda p: p["y"].median(), 0.2),
    "slope": (
        lambda cam, **o: cam.ols("y ~ a3", **o).sel(term="a3"),
        lambda p: p["y"].cov(p["a3"]) / p["a3"].var(),
        0.2,
    ),
}


def samples(name: str, population: pd.DataFrame, count: int) -> pd.DataFrame:
    """Draws with replacement, one after the other."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    frame = population.iloc[rng.integers(len(population), size=count * ROWS)].reset_index(drop=True)
    frame["y"] = frame["y"].where(frame.index % ROWS < COMPLETE)
    return frame.assign(repeat=frame.index // ROWS)


def matched(frame: pd.DataFrame) -> xr.Dataset:
    """The mean by predictive mean matching with five donors, as R's mice imputes by default."""
    rng, missing, found = np.random.default_rng(0), np.arange(ROWS) >= COMPLETE, []
    for rows in frame[["y", *auxiliary_of(frame)]].to_numpy().reshape(-1, ROWS, AUXILIARY + 1):
        y, auxiliary = rows[:, 0], rows[:, 1:] - rows[~missing, 1:].mean(axis=0)
        auxiliary /= np.maximum(auxiliary[~missing].std(axis=0), 1e-9)
        _, sizes, axes = np.linalg.svd(auxiliary[~missing], full_matrices=False)
        features = np.column_stack([np.ones(ROWS), auxiliary @ axes[sizes > 1e-4].T])
        # A trace of noise keeps the fit's variance positive where the complete rows are all alike.
        noisy = y + 1e-9 * rng.normal(size=ROWS)
        filled = np.array(
            [[*y[~missing], *match(features, noisy, missing, rng)] for _ in range(IMPUTATIONS)]
        )
        found.append(rubin(filled.mean(axis=1), filled.var(axis=1, ddof=1) / ROWS))
    estimate, margin = (xr.DataArray(each) for each in np.transpose(found))
    return xr.Dataset(
        {"estimate": estimate, "ci_low": estimate - margin, "ci_high": estimate + margin}
    )


def one_column(job: tuple[str, pd.DataFrame, int]) -> pd.DataFrame:
    (name, population, count), found = job, {}
    for statistic, (call, value, share) in STATISTICS.items():
        frame, truth = samples(name, population, max(round(count * share), 2)), value(population)
        cam = frame.cam.groupby("repeat")
        plain, runs = call(cam), {}
        if statistic == "mean":
            margin = t.ppf(0.975, COMPLETE - 1) * plain["se"]
            plain["ci_low"], plain["ci_high"] = plain.estimate - margin, plain.estimate + margin
            runs["matching"] = matched(frame)
        runs |= {
            label: call(cam, aux=auxiliary_of(population), model=m) for label, m in MODELS.items()
        }
        for label, run in (runs | {"plain": plain}).items():
            found[statistic, label] = {
                "error": float(((run["estimate"] - truth) ** 2).mean()),
                "coverage": 100 * float(((run.ci_low <= truth) & (truth <= run.ci_high)).mean()),
            }
    return pd.DataFrame(found).T


def summary(error: pd.DataFrame, coverage: pd.DataFrame, label: str) -> dict[str, Any]:
    # On ties a median can be right every time, which leaves no ratio.
    usable = (error > 0).all(axis=1)
    ratio, lead = (error[label] / error["plain"])[usable], coverage[label] - coverage["plain"]
    return {
        "columns": int(usable.sum()),
        "MSE ratio, geometric mean": gmean(ratio),
        "worst": ratio.max(),
        "coverage %": coverage[label].mean(),
        "plain coverage %": coverage["plain"].mean(),
        "worst difference, %": lead.min(),
    }


def main() -> None:
    columns = chosen()
    with ProcessPoolExecutor() as pool:
        found = pool.map(one_column, [(*each, repeats(2000)) for each in columns.items()])
    table = pd.concat(dict(zip(columns, found, strict=True))).unstack([1, 2], sort=False)
    error, coverage = table["error"], table["coverage"]
    rows = {
        f"{statistic}, {label}": summary(error[statistic], coverage[statistic], label)
        for statistic in STATISTICS
        for label in [*MODELS, "matching"]
        if label in error[statistic]
    }
    show("statistic", rows)
    error, coverage = error["mean"], coverage["mean"]
    rows = {
        name: {"skewness": f"{population['y'].skew():.1f}"}
        | {f"{label} MSE ratio": error[label][name] / error["plain"][name] for label in MODELS}
        | {f"{label} coverage %": coverage[label][name] for label in [*MODELS, "plain"]}
        for name, population in columns.items()
    }
    show("mean of", rows)


if __name__ == "__main__":
    main()
