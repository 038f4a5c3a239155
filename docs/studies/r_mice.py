"""R's mice with ten imputations, on the real populations and on the two real regressions.

This takes hours, so its results are kept in `r_mice.csv` for `beside_mice.py`. It needs
R with the package mice. Finished batches wait in the folder $PANDAS_CAM_RUNS, which several copies
of the script can share. With the argument `collect` it only writes the table, from those batches.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import population_bed
import regression_bed
from common import SMOKE, judged, kept, run_r, some
from imputers import rubin
from likelihood_peer import analyse

HERE = Path(__file__).parent
REPEATS, BATCH, IMPUTATIONS = (2, 2, 10) if SMOKE else (200, 20, 10)


def pooled(frames: dict[int, pd.DataFrame], analysis: Callable[[pd.DataFrame], Any]) -> np.ndarray:
    """(repeat, statistic, 3): the estimate and its interval, by Rubin's rules."""
    with tempfile.TemporaryDirectory() as folder:
        given, returned = Path(folder, "given.csv"), Path(folder, "returned.csv")
        pd.concat(frames, names=["seed", None]).droplevel(1).to_csv(given)
        run_r("impute.R", given, returned)
        imputed = pd.read_csv(returned)
    size = len(imputed) // (len(frames) * IMPUTATIONS)
    each = [analysis(imputed[start : start + size]) for start in range(0, len(imputed), size)]
    results = np.reshape(each, (len(frames), IMPUTATIONS, -1, 2)).swapaxes(0, 1)
    with np.errstate(divide="ignore"):
        estimates, margin = rubin(results[..., 0], results[..., 1])
    return np.stack([estimates, estimates - margin, estimates + margin], axis=-1)


def batch(setting: tuple[Any, ...], seeds: range) -> np.ndarray:
    if setting in regression_bed.SETTINGS:
        frames = {seed: regression_bed.sample(*setting, seed)[1] for seed in seeds}
        return pooled(frames, partial(regression_bed.fit, setting[0]))
    frames = {seed: population_bed.sample(*setting, seed) for seed in seeds}
    return pooled(frames, lambda frame: analyse(frame["y"].to_numpy(), frame["x"].to_numpy()))


def main() -> None:
    folder = Path(os.environ["PANDAS_CAM_RUNS"])
    settings = [
        *some(product(population_bed.real_populations(), population_bed.KINDS)),
        *some(regression_bed.SETTINGS),
    ]
    starts = range(0, REPEATS, BATCH)

    def path(setting: tuple[Any, ...], start: int) -> Path:
        return folder / ("-".join(map(str, ["mice", *setting, start])).replace("/", "-") + ".npy")

    for start, setting in product(starts, settings) if sys.argv[1:] != ["collect"] else ():
        try:
            path(setting, start).touch(exist_ok=False)
        except FileExistsError:
            continue
        np.save(path(setting, start), batch(setting, range(start, start + BATCH)))

    tables = {}
    for setting in settings:
        paths = (path(setting, start) for start in starts)
        found = np.concatenate(
            [*map(np.load, takewhile(lambda p: p.exists() and p.stat().st_size, paths))]
        )
        bed = regression_bed if setting in regression_bed.SETTINGS else population_bed
        scores = judged(found, bed.truth(setting[0]))
        tables[", ".join(map(str, setting))] = pd.DataFrame(scores).assign(repeats=len(found))
    pd.concat(tables, names=["setting", "output"]).to_csv(
        kept(HERE / "r_mice.csv"), float_format="%.6g"
    )


if __name__ == "__main__":
    main()
