"""Hold a change of the code to the results from before it.

    python docs/studies/unchanged.py record FILE     # before the change
    python docs/studies/unchanged.py compare FILE    # after it

This calls every statistic with every kind of option, on every container. Further arguments keep
only the calls whose names have all of those words.
"""

import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import xarray as xr
from common import SMOKE, equicorrelated, punch
from scipy.special import expit
from sklearn.linear_model import Ridge

import pandas_cam.dask  # noqa: F401

AUX = ["a", "b"]
GRID = {"y": np.linspace(-2, 2, 5), "x": np.linspace(-1, 1, 4)}


def huber(rows: Any, theta: np.ndarray) -> list[np.ndarray]:
    residual = np.tanh(rows["y"] - theta[0] - theta[1] * rows["x"])
    return [residual, residual * rows["x"]]


def average(frame: pd.DataFrame, weights: Any = None) -> float:
    return np.average(frame["y"], weights=weights)


STATISTICS: dict[str, Callable[..., xr.Dataset]] = {
    "mean": lambda cam, **o: cam.mean("y", AUX, **o),
    "means": lambda cam, **o: cam.mean(["y", "x", "yes"], AUX, **o),
    "shift": lambda cam, **o: cam.mean("y", AUX, shift=[0, 1], **o),
    "sum": lambda cam, **o: cam.sum("y", AUX, **o),
    "ratio": lambda cam, **o: cam.ratio("y", "count", "a", **o),
    "proportions": lambda cam, **o: cam.proportions("level", AUX, **o),
    "std": lambda cam, **o: cam.std("y", ["skewed", "level"], **o),
    "cov": lambda cam, **o: cam.cov("y", "x", "a", **o),
    "corr": lambda cam, **o: cam.corr("y", "x", "a", **o),
    "quantile": lambda cam, **o: cam.quantile("y", [0.3, 0.5], AUX, **o),
    "ols": lambda cam, **o: cam.ols("y ~ x + level", "a", **o),
    "predict": lambda cam, **o: cam.ols("y ~ x", "a", at={"x": [-1.0, 2.0]}, **o),
    "logistic": lambda cam, **o: cam.glm("yes ~ x", "binomial", "a", **o),
    "poisson": lambda cam, **o: cam.glm("count ~ y", "poisson", "a", exposure="w", **o),
    "density": lambda cam, **o: cam.density(["y", "x"], grid=GRID, full_output=True, **o),
    "regress": lambda cam, **o: cam.regress(
        "b", ["y", "x"], grid=GRID, bandwidth=0.5, full_output=True, **o
    ),
    "ustat": lambda cam, **o: cam.ustat("kendall", ["y", "x"], "a", **o),
    "solve": lambda cam, **o: cam.solve(huber, ["y", "x"], [0, 0], "a", **o),
    "estimate": lambda cam, **o: cam.estimate(average, "y", "a", n_boot=50, **o),
}
SLOW = {"ustat", "solve", "estimate", "regress"}
OPTIONS: dict[str, dict[str, Any]] = {
    "plain": {},
    "weights": {"weights": "w"},
    "cluster": {"cluster": "unit"},
    "survey": {"weights": "w", "strata": "site", "cluster": "unit", "fpc": "units"},
    "serial": {"serial": True},
    "propensity": {"propensity": ...},
    "named": {"propensity": "c"},
    "probability": {"probability": "chance"},
    "gamma": {"gamma": 0.2},
    "unshrunk": {"shrink": False},
    "flexible": {"model": "flexible"},
    "learner": {"model": Ridge()},
    "controls": {"controls": {"c": lambda *rows, **_: rows[0]["c"] * rows[-1]["c"]}},
}
OPTIONS |= {
    f"classic-{name}": OPTIONS[name] | {"method": "classic"}
    for name in ("plain", "weights", "cluster", "propensity", "named", "probability", "gamma")
}


@cache
def sample(mechanism: str, rows: int) -> pd.DataFrame:
    rng, position = np.random.default_rng(0), np.arange(rows)
    full = equicorrelated(rng, rows, ["y", "x", "a", "b", "c"], 0.6)
    chance = expit(0.7 + full["c"] * (mechanism != "MCAR"))
    if mechanism == "MAR":
        full["a"] = (full["a"] + 2 * full["c"]) / 3
    frame = full.assign(y=full["y"].where(rng.random(rows) < chance))
    if mechanism != "one":
        frame = punch(rng, frame, {"x": 0.15, "a": 0.1, "b": 0.1})
    return frame.assign(
        yes=np.sign(frame["y"]).clip(0),
        count=rng.poisson(np.exp(0.5 * full["y"])),
        level=pd.cut(frame["x" if mechanism != "one" else "y"] + full["b"], [-99, -1, 1, 99]),
        skewed=np.exp(1.5 * frame["a"]),
        chance=chance,
        w=1.0 + position % 4,
        site=position % 3,
        unit=position % 60,
        units=50,
    ).astype({"level": str}).replace({"level": {"nan": None}})  # fmt: skip


def grid(frame: pd.DataFrame) -> Any:
    return frame.set_index([frame.index // 2, frame.index % 2]).to_xarray()


CONTAINERS: dict[str, tuple[int, Callable[[pd.DataFrame], Any], list[str]]] = {
    "frame": (300, lambda f: f.cam, list(OPTIONS)),
    "groups": (
        900,
        lambda f: f.cam.groupby("site"),
        ["plain", "weights", "survey", "classic-plain"],
    ),
    "dataset": (600, lambda f: grid(f).cam, ["plain", "weights", "serial"]),
    "large": (40_000, lambda f: f.cam, ["plain", "weights", "cluster", "classic-propensity"]),
    "dask": (600, lambda f: dd.from_pandas(f, 2).cam, ["plain"]),
    "dask-groups": (900, lambda f: dd.from_pandas(f, 2).cam.groupby("site"), ["plain"]),
}


def calls() -> Iterator[tuple[str, str, str, str]]:
    for container, (rows, _, options) in CONTAINERS.items():
        for mechanism, option, statistic in product(["MCAR", "MAR", "one"], options, STATISTICS):
            if (statistic not in SLOW or rows < 1000) and (mechanism != "one" or rows == 300):
                yield container, mechanism, option, statistic


def outcome(call: tuple[str, str, str, str]) -> dict[str, Any]:
    """A result's variables and the kinds of its warnings, or else the kind of its error."""
    container, mechanism, option, statistic = call
    rows, accessor, _ = CONTAINERS[container]
    run = partial(STATISTICS[statistic], **OPTIONS[option])
    with warnings.catch_warnings(record=True) as heard, dask.config.set(scheduler="sync"):
        warnings.simplefilter("always")
        try:
            cam = accessor(sample(mechanism, rows))
            result = run(cam, dim="level_0") if container == "dataset" else run(cam)
        except Exception as error:
            return {"error": np.array(type(error).__name__)}
    kinds = np.array(sorted(each.category.__name__ for each in heard), str)
    return {"warnings": kinds} | {str(name): v.values for name, v in result.variables.items()}


def is_same(now: np.ndarray, before: np.ndarray) -> bool:
    if now.shape != before.shape or before.dtype.kind != "f":
        return np.array_equal(now, before)
    size = np.abs(before[np.isfinite(before)]).max(initial=0)
    return np.allclose(now, before, 1e-7, 1e-7 * size + 1e-12, equal_nan=True)


def movement(now: dict[str, Any], before: dict[str, Any]) -> str:
    """The furthest that an estimate or an end of its interval has moved."""
    if "se" not in now or "se" not in before or now["se"].shape != before["se"].shape:
        return ""
    steps = np.abs([now[name] - before[name] for name in ("estimate", "ci_low", "ci_high")])
    errors = np.where(before["se"] > 0, before["se"], np.inf)
    return f"by {np.fmax.reduce(steps / errors, axis=None):.3f} se"


def main(action: str, path: str, *words: str) -> None:
    chosen = [call for call in calls() if set(words) <= set(call)][:: 50 if SMOKE else 1]
    with ProcessPoolExecutor() as pool:
        results = dict(zip(chosen, pool.map(outcome, chosen, chunksize=10), strict=True))
    if action == "record":
        Path(path).write_bytes(pickle.dumps(results))
        print(f"{len(results)} calls, {sum('error' in r for r in results.values())} refused")
        return
    recorded, moved = pickle.loads(Path(path).read_bytes()), 0
    for call, now in results.items():
        before = recorded[call]
        names = now.keys() ^ before.keys() or [n for n in now if not is_same(now[n], before[n])]
        if names:
            moved += 1
            print(*call, "differs in", now.get("error", sorted(names)), movement(now, before))
    sys.exit(f"{moved} of {len(results)} calls differ" if moved else None)


if __name__ == "__main__":
    main(*sys.argv[1:])
