"""What the studies share: simulated frames, a seeded loop, and tables."""

import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pandas_cam

Rng = np.random.Generator
DOCS = Path(__file__).resolve().parents[1]
FIELDS = ["estimate", "se", "ci_low", "ci_high", "cc_estimate", "mcar_pvalue"]
# A smoke run shows only that a script works. This names a folder for what it writes.
SMOKE = "PANDAS_CAM_SMOKE" in os.environ
NEEDS_R = "The rest of this study needs R."

# Under a true null one run in a thousand warns, and some studies break the null on purpose.
warnings.simplefilter("ignore", pandas_cam.CamWarning)


def repeats(default: int) -> int:
    """The number of repeats: the script's first argument, if it has one."""
    return 2 if SMOKE else int(sys.argv[1]) if len(sys.argv) > 1 else default


def some(settings: Iterable[Any]) -> list[Any]:
    """All of them, or in a smoke run the first."""
    return list(islice(settings, 1 if SMOKE else None))


def kept(path: Path) -> Path:
    """Where to write a file that the repository keeps. A smoke run must leave that as it is."""
    return Path(os.environ["PANDAS_CAM_SMOKE"], path.name) if SMOKE else path


def run_r(script: str, *arguments: Any) -> str:
    """What a script of this folder prints."""
    if shutil.which("Rscript") is None:
        sys.exit(NEEDS_R)
    command = ["Rscript", DOCS / "studies" / script, *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def real_data(name: str) -> pd.DataFrame:
    """One of the paper's data sets, from $PANDAS_CAM_DATA or else from ../shared/data."""
    folder = os.environ.get("PANDAS_CAM_DATA")
    if folder:
        return pd.read_csv(Path(folder) / f"{name}.csv")
    path = DOCS.parents[1] / "shared" / "data" / f"{name}.csv"
    if not path.exists():
        sys.exit(f"Export {name}.csv from the R package mice; set PANDAS_CAM_DATA to its folder.")
    return pd.read_csv(path)


def with_auxiliary(rng: Rng, complete: int, other: int, auxiliary: int, r2: float) -> pd.DataFrame:
    """A standard normal y, missing in the last rows, and columns that explain r2 of it."""
    x = rng.normal(size=(complete + other, auxiliary))
    y = np.sqrt(r2 / auxiliary) * x.sum(axis=1) + np.sqrt(1 - r2) * rng.normal(size=len(x))
    y[complete:] = np.nan
    return pd.DataFrame(x).add_prefix("a").assign(y=y)


def equicorrelated(rng: Rng, rows: int, columns: list[str], rho: float) -> pd.DataFrame:
    noise = np.sqrt(1 - rho) * rng.normal(size=(rows, len(columns)))
    return pd.DataFrame(np.sqrt(rho) * rng.normal(size=(rows, 1)) + noise, columns=columns)


def punch(rng: Rng, frame: pd.DataFrame, shares: Mapping[str, float]) -> pd.DataFrame:
    """Remove each value with its column's chance."""
    missing = {name: frame[name].mask(rng.random(len(frame)) < p) for name, p in shares.items()}
    return frame.assign(**missing)


def auxiliary_of(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name.startswith("a")]


def simulate(run: Callable[[Rng], xr.Dataset], count: int) -> dict[str, np.ndarray]:
    """Each field of ``count`` results. Repeat i always has seed i."""
    results = (run(np.random.default_rng(seed)) for seed in range(count))
    values = np.array([[result[name].values for name in FIELDS] for result in results])
    return dict(zip(FIELDS, values.swapaxes(0, 1), strict=True))


def score(runs: Mapping[str, np.ndarray], truth: Any) -> dict[str, Any]:
    error = runs["estimate"] - truth
    covered = (runs["ci_low"] <= truth) & (truth <= runs["ci_high"])
    return {
        "coverage %": 100 * covered.mean(axis=0),
        "MSE ratio": (error**2).mean(axis=0) / ((runs["cc_estimate"] - truth) ** 2).mean(axis=0),
        "bias": error.mean(axis=0),
    }


def judged(found: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """From (repeat, output, 3): an estimate and its interval. A failure counts as not covering."""
    estimate, low, high = found.transpose(2, 0, 1)
    return {
        "error": np.sqrt(np.nanmean((estimate - truth) ** 2, axis=0)),
        # An interval on tied data ends on the true value itself.
        "coverage": 100 * ((low <= truth + 1e-9) & (truth - 1e-9 <= high)).mean(axis=0),
    }


def show(title: str, rows: Mapping[Any, Mapping[str, Any]]) -> None:
    """Print a Markdown table."""
    columns = list(dict.fromkeys(name for row in rows.values() for name in row))
    header = " | ".join([title, *columns])
    print(f"\n| {header} |\n|{' --- |' * (header.count('|') + 1)}")
    for label, row in rows.items():
        cells = [_cell(name, row.get(name, "")) for name in columns]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    digits = 1 if "%" in column else 3
    return ", ".join(f"{number:.{digits}f}" for number in np.ravel(value))
