import numpy as np
import pandas as pd
import pytest
from support import approx, assert_identity, assert_same, gaussian, trimmed_mean

from pandas_cam import CamError, _progress


def test_the_bootstrap_agrees_with_the_closed_form_mean():
    frame = gaussian(600, y=0.6, rho=0.85)
    result = frame.cam.estimate(lambda d: d["y"].mean(), "y", aux="a", n_boot=1000)
    exact = frame.cam.mean("y", aux="a")
    assert result.cc_estimate == approx(exact.cc_estimate)
    assert abs(result.estimate - exact.estimate) < 0.2 * exact.se
    assert [result.se, result.cc_se] == approx([exact.se, exact.cc_se], rel=0.1)


def test_a_series_gives_terms_and_categories_reach_the_statistic():
    frame = gaussian(y=0.5).assign(g=lambda f: np.where(f["x"] > 0, "high", "low"))
    result = frame.cam.estimate(
        lambda d: d.groupby("g")["y"].mean(), ["y", "g"], aux="a", n_boot=50
    )
    assert result.term.values.tolist() == ["high", "low"]
    np.testing.assert_allclose(result.cc_estimate, frame.groupby("g")["y"].mean())
    assert_identity(result)


def test_own_controls_get_their_own_columns():
    frame = gaussian(y=0.5)
    options = {"controls": {("a",): trimmed_mean}, "subsample": False, "n_boot": 50}
    near, far = (trimmed_mean(part[["a"]]) for _, part in frame.groupby(frame["y"].isna()))
    assert frame.cam.estimate(trimmed_mean, "y", **options).contrast.item() == approx(near - far)


@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_equal_subsamples_centre_a_statistic_that_grows_with_the_rows():
    def largest(frame):
        return frame.to_numpy().max()

    frame = gaussian(20 * 330).assign(run=lambda f: f.index // 330)
    frame["y"] = frame["y"].where(frame.index % 330 < 30)
    options = {"controls": {("a",): largest}, "n_boot": 50}
    groups = frame.cam.groupby("run")
    centred, raw = (
        groups.estimate(largest, "y", subsample=s, **options).contrast for s in (True, False)
    )
    assert abs(centred.mean()) < 3 * centred.std() / np.sqrt(20)
    assert raw.mean() < -0.5


def test_seeds_repeat_and_the_statistic_cannot_change_the_data():
    frame = gaussian(y=0.5)
    before = frame.copy()

    def meddling(d):
        value = d["y"].median()
        d.iloc[:, 0] = 0.0
        return value

    first, again, other = (
        frame.cam.estimate(meddling, "y", "a", n_boot=50, seed=s) for s in (0, 0, 1)
    )
    assert_same(first, again)
    assert first.se != other.se
    assert first.cc_estimate == frame["y"].median()
    pd.testing.assert_frame_equal(frame, before)


def test_only_long_runs_show_progress(capsys, monkeypatch):
    def run(patience, **options):
        monkeypatch.setattr(_progress, "PATIENCE_SECONDS", patience)
        gaussian(50).cam.estimate(trimmed_mean, "y", n_boot=50, **options)
        return capsys.readouterr().err

    assert run(1e9) == run(0, progress=False) == ""
    assert "bootstrap: 50/50" in run(0)
    assert "bootstrap: 50/50" in run(1e9, progress=True)


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        ("mean", {}, "must be a function"),
        (lambda d: np.nan, {}, "NaN or infinite"),
        (lambda d: "text", {}, "must return a number"),
        (trimmed_mean, {"n_boot": 5}, "at least 50"),
        (trimmed_mean, {"weights": "w"}, "weights= needs"),
        (trimmed_mean, {"propensity": "a"}, "propensity= needs"),
    ],
)
def test_bad_statistics(statistic, options, message):
    with pytest.raises(CamError, match=message):
        gaussian(y=0.5).assign(w=1).cam.estimate(statistic, "y", **options)
