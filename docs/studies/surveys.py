"""A stratified cluster sample under every design. `r_survey.py` gives it to R, and tests use it."""

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

STRATA = 14
CLUSTERED = {"weights": "w", "strata": "h", "cluster": "psu"}
STATISTICS = {
    "mean": lambda cam, **o: cam.mean("y", **o),
    "total": lambda cam, **o: cam.sum("y", **o),
    "ratio": lambda cam, **o: cam.ratio("y", "z", **o),
    "domain mean": lambda cam, **o: cam.groupby("g").mean("y", **o),
    "domain total": lambda cam, **o: cam.groupby("g").sum("y", **o),
    "difference": lambda cam, **o: cam.groupby("g").mean("y", **o).cam.compare(),
    "ols": lambda cam, **o: cam.ols("y ~ x + z", **o),
    "logistic": lambda cam, **o: cam.glm("high ~ x", "binomial", **o),
}


def sample(seed=0):
    """Two clusters of unequal size in each stratum, with a skewed y."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(2 * STRATA), rng.integers(5, 40, 2 * STRATA))
    rows, shared = len(unit), rng.normal(size=(3, 2 * STRATA))[:, unit]
    x, z = rng.normal(size=rows) + 0.6 * shared[0], np.exp(0.4 * rng.normal(size=rows))
    y = np.exp(1 + 0.3 * x + 0.2 * shared[1] + 0.3 * rng.normal(size=rows)) + z
    w = rng.uniform(50, 200, rows) * np.exp(0.3 * shared[2])
    frame = pd.DataFrame({"h": unit // 2, "psu": unit % 2, "w": w, "x": x, "z": z, "y": y})
    classes = {"g": rng.choice(["a", "b"], rows), "age": pd.cut(x, 3, labels=False).astype(str)}
    return frame.assign(high=(y > 4) * 1.0, **classes)


def replicated(frame, scheme, seed=0):
    """The frame with a scheme's replicate weights, and the options that go with them."""
    h, psu, rng = frame["h"].to_numpy(), frame["psu"].to_numpy(), np.random.default_rng(seed)
    strata = h.max() + 1
    signs = hadamard(1 << int(strata).bit_length())[:, 1 + h] * (2 * psu - 1)
    if scheme == "jackknife":
        units = np.arange(2 * strata)[:, None]
        factors, scale = np.where(h == units // 2, 2 * (psu != units % 2), 1), 0.5
    elif scheme == "bootstrap":
        factors, scale = 2 * (rng.integers(2, size=(100, strata))[:, h] == psu), 1 / 100
    elif scheme == "successive differences":
        rows, unit = hadamard(64), 2 * h + psu
        factors, scale = 1 + (rows[:, 1 + unit] - rows[:, 2 + unit]) / 2**1.5, 4 / 64
    else:
        k = {"BRR": 0.0, "Fay": 0.5, "Fay, negative": -0.1}[scheme]
        factors, scale = 1 + (1 - k) * signs, 1 / (len(signs) * (1 - k) ** 2)
    columns = pd.DataFrame((factors * frame["w"].to_numpy()).T, frame.index).add_prefix("rep")
    options = {"weights": "w", "replicates": list(columns), "replicate_scale": scale}
    return pd.concat([frame, columns], axis=1), options


def calibrated(frame, columns, totals=None):
    """With weights that meet the totals of these columns; by default, nearly the sample's own."""
    x = pd.get_dummies(frame[columns], drop_first=True, dtype=float)
    x, w = np.column_stack([np.ones(len(x)), x]), frame["w"].to_numpy()
    totals = w @ x * np.linspace(1.0, 1.1, x.shape[1]) if totals is None else totals
    factors = 1 + x @ np.linalg.solve((x.T * w) @ x, totals - w @ x)
    return frame.assign(w=w * factors, before=w)


def designs():
    """Each design's frame and options."""
    frame = sample()
    schemes = "jackknife", "BRR", "Fay", "Fay, negative", "successive differences", "bootstrap"
    lonely = frame[(frame["h"] > 2) | (frame["psu"] == 0)]
    zeros = frame.assign(w=frame["w"] * ((frame["h"] > 2) | (frame["psu"] == 0)))
    rows = {"weights": "w", "calibrated": ["g", "x"]}
    return {scheme: replicated(frame, scheme) for scheme in schemes} | {
        "calibrated": (calibrated(frame, ["g", "x"]), CLUSTERED | rows),
        "calibrated, no clusters": (calibrated(frame, ["g", "x"]), rows),
        "calibrated, R given the final weights": (
            calibrated(frame, ["g", "x"]).drop(columns="before"),
            CLUSTERED | rows,
        ),
        "post-stratified": (calibrated(frame, ["age"]), CLUSTERED | {"calibrated": "age"}),
        "lonely, adjust": (lonely, CLUSTERED | {"lonely": "adjust"}),
        "lonely, certainty": (lonely, CLUSTERED | {"lonely": "certainty"}),
        "zero weights": (zeros, CLUSTERED),
        "zero weights, no clusters": (zeros, {"weights": "w", "strata": "h"}),
        "zero weights, no strata": (
            zeros.assign(unit=2 * frame["h"] + frame["psu"]),
            {"weights": "w", "cluster": "unit"},
        ),
    }
