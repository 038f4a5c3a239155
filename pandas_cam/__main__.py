"""``python -m pandas_cam``: the baseline beside CAM, on the simulated cohort."""

import pandas as pd

from pandas_cam.datasets import cohort


def main() -> None:
    frame = cohort()
    truth = frame.attrs["truth"]["mean"]["bmi"]
    helpers = ["wgt", "sex"]
    results = {
        "baseline (complete cases)": frame.cam.mean("bmi"),
        "CAM": frame.cam.mean("bmi", aux=helpers),
    }
    table = pd.concat([result.cam.summary() for result in results.values()]).set_axis(list(results))
    print(f"Simulated cohort: {len(frame)} children, {frame['bmi'].isna().sum()} without a BMI.")
    print(f'df.cam.mean("bmi", aux={helpers})'.replace("'", '"'), end="\n\n")
    print(table[["estimate", "se", "ci_low", "ci_high", "efficiency"]].round(3).to_string())
    print(f"\nThe true mean is {truth}.")


if __name__ == "__main__":
    main()
