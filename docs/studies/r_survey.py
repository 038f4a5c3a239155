"""Estimates and standard errors beside those of R's survey package, whose values the tests keep."""

import io
import json
import tempfile

import numpy as np
import pandas as pd
from common import DOCS, kept, run_r, show, some
from surveys import STATISTICS, designs


def from_r(name: str, frame: pd.DataFrame, options: dict) -> dict[str, list[list[float]]]:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        more = options.get("lonely", "fail"), str(options.get("replicate_scale", "none"))
        text = run_r("survey.R", file.name, name, *more)
    table = pd.read_csv(io.StringIO(text), sep=";", header=None, index_col=0)
    return {key: rows.to_numpy().T.tolist() for key, rows in table.groupby(level=0, sort=False)}


if __name__ == "__main__":
    of_r, table = {}, {}
    for name, (frame, options) in some(designs().items()):
        of_r[name], table[name] = from_r(name, frame, options), {}
        for statistic, theirs in of_r[name].items():
            result = STATISTICS[statistic](frame.cam, **options)
            ours = np.array([result["estimate"].values.ravel(), result["se"].values.ravel()])
            table[name][f"{statistic} %"] = 100 * np.abs(ours / theirs - 1).max()
    show("largest difference from R", table)
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in of_r.items()]
    path = kept(DOCS / "studies" / "r_survey.json")
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
