"""Hazard ratios and adjusted risk differences on a real cohort, beside R's mice.

Running mice takes over half an hour, so its results are kept in `cohort_mice.csv`. Delete that
file to run it again.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from cohort_bed import MECHANISMS, PREDICTORS, population, sample
from common import judged, repeats, run_r, show

HERE, TERMS, REPEATS = Path(__file__).parent, " + ".join(PREDICTORS), 200
PARTS = {
    "log hazard ratios": slice(None, -2),
    "risk difference by grade, incomplete": slice(-2, -1),
    "risk difference by hormones, complete": slice(-1, None),
}


def analyse(frame: pd.DataFrame) -> np.ndarray:
    """(output, 4): the estimate, its interval and the complete-case estimate."""
    results = [frame.cam.cox(TERMS, "dtime", "death").sel(term=cox_terms())]
    for column in ("grade", "hormon"):
        risks = frame.cam.glm(f"death ~ {TERMS}", "binomial", aux="dtime", margins=column)
        results.append(risks.cam.compare())
    fields = ["estimate", "ci_low", "ci_high", "cc_estimate"]
    return np.vstack([result.cam.summary()[fields] for result in results])


def cox_terms() -> list[str]:
    """In the order of R."""
    return ["size[T.b_middle]", "size[T.c_large]", "grade[T.top]", *PREDICTORS[2:]]


def run_mice() -> pd.DataFrame:
    samples = {(m, seed): sample(m, seed)[1] for seed in range(REPEATS) for m in MECHANISMS}
    with tempfile.TemporaryDirectory() as folder:
        given, returned = Path(folder, "given.csv"), Path(folder, "returned.csv")
        pd.concat(samples, names=["mechanism", "seed", None]).droplevel(2).to_csv(given)
        run_r("cohort.R", given, returned)
        return pd.read_csv(returned)


def keep(pooled: pd.DataFrame, truth: np.ndarray) -> None:
    tables = {}
    for mechanism, rows in pooled.groupby("mechanism"):
        estimate, margin = (rows[c].to_numpy().reshape(REPEATS, -1) for c in ("estimate", "margin"))
        found = np.stack([estimate, estimate - margin, estimate + margin], axis=-1)
        tables[mechanism] = pd.DataFrame(judged(found, truth))
    table = pd.concat(tables, names=["mechanism", "output"])
    table.to_csv(HERE / "cohort_mice.csv", float_format="%.6g")


def seconds(rows: int) -> float:
    frame, times = sample("MAR", 0, rows)[1], []
    for _ in range(3):
        start = time.process_time()
        frame.cam.cox(TERMS, "dtime", "death")
        times.append(time.process_time() - start)
    return min(times)


def seconds_of_mice() -> float:
    """For the ten imputations alone."""
    with tempfile.TemporaryDirectory() as folder:
        given, returned = Path(folder, "given.csv"), Path(folder, "returned.csv")
        sample("MAR", 0)[1].assign(mechanism="MAR", seed=0).set_index(["mechanism", "seed"]).to_csv(
            given
        )
        run_r("cohort.R", given, returned)
        return pd.read_csv(returned)["seconds"][0]


if __name__ == "__main__":
    truth, table = analyse(population())[:, 0], {}
    if not (HERE / "cohort_mice.csv").exists():
        keep(run_mice(), truth)
    for mechanism, mice in pd.read_csv(HERE / "cohort_mice.csv").groupby("mechanism"):
        found = np.array([analyse(sample(mechanism, seed)[1]) for seed in range(repeats(REPEATS))])
        ours, dropping = judged(found[..., :3], truth), judged(found[..., [3, 1, 2]], truth)
        for name, part in PARTS.items():
            ratios = np.log([ours["error"], dropping["error"]] / mice["error"].to_numpy())[:, part]
            table[f"{name}, {mechanism}"] = {
                "error ÷ mice's": np.exp(ratios[0].mean()),
                "worst": np.exp(ratios[0].max()),
                "dropping ÷ mice's": np.exp(ratios[1].mean()),
                "coverage %": ours["coverage"][part].mean(),
                "lowest %": ours["coverage"][part].min(),
                "mice's %": mice["coverage"].to_numpy()[part].mean(),
            }
    show("Rotterdam", table)
    mice = seconds_of_mice()
    times = {f"{rows:,}": seconds(rows) for rows in (10**3, 10**4, 10**5)}
    show(
        "`cox`, rows", {k: {"seconds": t, "÷ mice's on 1,000": t / mice} for k, t in times.items()}
    )
