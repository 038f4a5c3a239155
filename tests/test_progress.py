"""A call that runs long says how far it is."""

import time

import dask.dataframe as dd
import pytest
from sklearn.linear_model import LinearRegression
from support import gaussian, trimmed_mean

import pandas_cam.dask  # noqa: F401
from pandas_cam import _progress


def test_only_long_runs_show_progress(capsys, monkeypatch):
    def run(patience, **options):
        monkeypatch.setattr(_progress, "PATIENCE_SECONDS", patience)
        gaussian(50).cam.estimate(trimmed_mean, "y", n_boot=50, **options)
        return capsys.readouterr().err

    assert run(1e9) == run(0, progress=False) == ""
    assert "bootstrap: 50/50" in run(0)
    assert "bootstrap: 50/50" in run(1e9, progress=True)


class Slow(LinearRegression):
    def fit(self, *data):
        time.sleep(0.08)
        return super().fit(*data)


@pytest.mark.parametrize(
    ("call", "shown"),
    [
        (lambda f: f.cam.groupby(f.index % 3).ustat("gini", "y"), "gini, groups: 3/3"),
        (lambda f: f.cam.describe(), "columns: 4/4"),
        (lambda f: f.cam.mean("y", aux="a", model=Slow()), "mean, 0 s"),
        (
            lambda f: (
                dd.from_pandas(f, 1)
                .map_partitions(lambda p: time.sleep(0.3) or p, meta=f)
                .cam.mean("y")
            ),
            "pass 1 over the rows",
        ),
    ],
)
def test_any_kind_of_call_reports_on_one_line(call, shown, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "PATIENCE_SECONDS", 0)
    call(gaussian(3000, y=0.5))
    out, err = capsys.readouterr()
    assert shown in err
    assert (out, err.count("\n"), err[-1]) == ("", 1, "\n")
