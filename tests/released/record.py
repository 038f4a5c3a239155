"""What the releases stored and computed. To record that again, run this on a release's commit.

Format 1 is that of 23e57a0, and format 2 that of 5139355. The argument says which it is.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from support import CALLS, FIELDS, gaussian, scattered

FOLDER = Path(__file__).parent
NUMBERS = [*FIELDS, "gamma", "contrast", "mcar_pvalue"]

STORED = {
    "mean": lambda frame: frame.cam.mean("y", aux=["a", "b"]),
    "groups": lambda frame: frame.cam.groupby("site").quantile("y", [0.25, 0.5], aux="a"),
    "ols": lambda frame: frame.cam.ols("y ~ x + site", aux="a"),
    "density": lambda frame: frame.cam.density("y", aux="a", grid=12),
    "patterns": lambda frame: frame.cam.patterns(["y", "x"]),
}

CLASSIC_CALLS = [
    "mean", "means", "var", "std", "cov", "corr", "ustat", "quantile", "ols", "glm", "estimate",
    "density", "regress",
]  # fmt: skip
CLASSIC_OPTIONS = {
    "plain": {},
    "integrated": {"integrate": True},
    "weights": {"weights": "w"},
    "gamma": {"gamma": 0.2},
    "cluster": {"cluster": "c"},
    "propensity": {"propensity": "a"},
}
# The second release added these.
LATER_OPTIONS = {
    "stepwise": {"propensity": ...},
    "named": {"propensity": ["a", "w"], "cluster": "c"},
    "probability": {"probability": "p"},
    "strata": {"strata": "site", "weights": "w"},
}
RECORDS = {
    1: (CLASSIC_CALLS, CLASSIC_OPTIONS),
    2: ([*CLASSIC_CALLS, "sum", "ratio", "predict"], LATER_OPTIONS),
}


def sample(one_pattern=False):
    frame = gaussian(400) if one_pattern else scattered()
    if one_pattern:
        frame.loc[frame.index % 3 == 0, ["y", "x"]] = np.nan
    return frame.assign(site=["p", "q"] * 200, w=1 + frame.index % 5, c=frame.index % 40, p=0.4)


def classic(name, option):
    """The fields of a classic call; of a curve, at a few points."""
    cam = sample(option == "propensity").cam
    result = CALLS[name](cam, method="classic", **(CLASSIC_OPTIONS | LATER_OPTIONS)[option])
    step = 9 if name in ("density", "regress") else 1
    return {field: result[field].values.ravel()[::step].tolist() for field in NUMBERS}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, (names, options) = FOLDER / f"format{sys.argv[1]}", RECORDS[int(sys.argv[1])]
    for name, call in STORED.items():
        call(sample()).to_netcdf(folder / f"{name}.nc", engine="scipy")
    lines = [
        f'"{name} {option}": {json.dumps(classic(name, option))}'
        for name in names
        for option in options
    ]
    (folder / "classic.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
