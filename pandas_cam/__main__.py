"""``python -m pandas_cam``: the baseline beside CAM, on the simulated cohort."""

import pandas as pd

from pandas_cam.datasets import cohort

_REPEATS = 500
_METHODS = {"baseline (complete cases)": None, "CAM": ["wgt", "sex"]}


def main() -> None:
    frame = cohort()
    truth = frame.attrs["truth"]["mean"]["bmi"]
    print(f"Simulated cohort: {len(frame)} children, {frame['bmi'].isna().sum()} without a BMI.")
    print('df.cam.mean("bmi", aux=["wgt", "sex"])', end="\n\n")
    table = pd.concat([frame.cam.mean("bmi", aux).cam.summary() for aux in _METHODS.values()])
    table = table.set_axis(list(_METHODS))[["estimate", "se", "ci_low", "ci_high", "efficiency"]]
    print(table.round(3).to_string())

    print(f"\nThe true mean is {truth}. Any one cohort can be unlucky, so here are {_REPEATS}:\n")
    many = cohort(len(frame) * _REPEATS)
    groups = many.assign(repeat=many.index // len(frame)).cam.groupby("repeat")
    scores = {}
    for name, aux in _METHODS.items():
        runs = groups.mean("bmi", aux).cam.summary()
        scores[name] = {
            "root mean squared error": ((runs["estimate"] - truth) ** 2).mean() ** 0.5,
            "coverage": ((runs["ci_low"] <= truth) & (truth <= runs["ci_high"])).mean(),
        }
    print(pd.DataFrame(scores).T.round(3).to_string())


if __name__ == "__main__":
    main()
