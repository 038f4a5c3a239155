"""Coverage under replicate weights and calibration, with missing values in real columns."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import Rng, real_data, repeats, show
from scipy.special import expit
from surveys import CLUSTERED, calibrated, replicated

PUPILS = real_data("brandsma")[["sch", "sex", "lpo", "lpr", "iqv", "apo"]].dropna()
SCHOOLS = list(PUPILS.groupby("sch").indices.values())
STRATA = 30


def drawn(rng: Rng, at_random: bool) -> pd.DataFrame:
    """Two schools for each stratum, with replacement. About 40% of the pupils lack lpo."""
    picks = [SCHOOLS[school] for school in rng.integers(len(SCHOOLS), size=2 * STRATA)]
    unit = np.arange(2 * STRATA).repeat([len(rows) for rows in picks])
    frame = PUPILS.iloc[np.concatenate(picks)].reset_index(drop=True)
    score = (frame["lpr"] - PUPILS["lpr"].mean()) / PUPILS["lpr"].std()
    lost = rng.random(len(frame)) < expit(-0.4 - 0.8 * score * at_random)
    weight = len(SCHOOLS) / (2 * STRATA)
    return frame.assign(h=unit // 2, psu=unit % 2, w=weight, lpo=frame["lpo"].mask(lost))


def to_totals(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
    known = ["sex", "iqv"]
    totals = [len(PUPILS), *PUPILS[known].sum()]
    return calibrated(frame, known, totals), CLUSTERED | {"calibrated": known}


DESIGNS = {name: partial(replicated, scheme=name) for name in ("jackknife", "Fay", "bootstrap")}
DESIGNS["calibrated"] = to_totals
STATISTICS = {
    "`mean`": (lambda cam, **o: cam.mean("lpo", **o), PUPILS["lpo"].mean()),
    "`sum`": (lambda cam, **o: cam.sum("lpo", **o), PUPILS["lpo"].sum()),
    "`ratio`": (
        lambda cam, **o: cam.ratio("lpo", "apo", **o),
        PUPILS["lpo"].sum() / PUPILS["apo"].sum(),
    ),
    "a domain's mean": (
        lambda cam, **o: cam.groupby("sex").mean("lpo", **o),
        PUPILS.groupby("sex")["lpo"].mean().iloc[-1],
    ),
    "`ols` slope": (
        lambda cam, **o: cam.ols("lpo ~ iqv", **o),
        smf.ols("lpo ~ iqv", PUPILS).fit().params.iloc[-1],
    ),
}

if __name__ == "__main__":
    table = {}
    for name, design in DESIGNS.items():
        covered = np.zeros((len(STATISTICS), 2))
        for seed, at_random in np.ndindex(count := repeats(1000), 2):
            frame, options = design(drawn(np.random.default_rng(seed), bool(at_random)))
            for row, (call, truth) in zip(covered, STATISTICS.values(), strict=True):
                result = call(frame.cam, aux="lpr", **options)
                low, high = (result[end].values.ravel()[-1] for end in ("ci_low", "ci_high"))
                row[at_random] += 100 * (low <= truth <= high) / count
        table[name] = {f"{each} %": row for each, row in zip(STATISTICS, covered, strict=True)}
    show("coverage: MCAR, MAR", table)
