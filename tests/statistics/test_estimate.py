import warnings

import numpy as np
import pandas as pd
import pytest
from support import approx, assert_identity, assert_same, gaussian, trimmed_mean

from pandas_cam import CamError, CamWarning


@pytest.mark.slow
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
@pytest.mark.slow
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


def fragile(share):
    """A mean that raises on about this share of the resamples of the complete rows."""

    def statistic(rows):
        values = rows["y"].to_numpy()
        if len(set(values)) < len(values) and abs(values.sum()) * 1e4 % 1 < share:
            warnings.warn("about to fail", RuntimeWarning, stacklevel=1)
            raise np.linalg.LinAlgError("Singular matrix")
        return values.mean()

    return statistic


@pytest.mark.filterwarnings("always:about to fail")
def test_failed_resamples_are_counted_and_left_out():
    frame = gaussian()
    with pytest.warns(
        CamWarning, match=r"on \d\d of 200 .* LinAlgError \(Singular matrix\)"
    ) as caught:
        found = frame.cam.estimate(fragile(0.1), "y", n_boot=200)
    assert len(caught) == 1
    assert found.se == approx(frame["y"].sem(), rel=0.15)
    with pytest.raises(CamError, match=r"on 50 of 50 .* LinAlgError \(Singular matrix\)"):
        frame.cam.estimate(fragile(1), "y", n_boot=50)


def test_a_control_that_fails_is_left_out_by_name():
    def mean_of_known_values(rows):
        if not rows["y"].isin(frame["y"]).all():
            raise KeyError("an unknown value")
        return rows["y"].mean()

    frame = gaussian(y=0.5)
    with pytest.warns(CamWarning, match="control for the pattern 'y' is left out.* KeyError"):
        found = frame.cam.estimate(mean_of_known_values, "y", aux="x", n_boot=50)
    assert found.estimate == found.cc_estimate
    assert_identity(found)


@pytest.mark.parametrize(
    ("lost", "cause"),
    [(lambda f: f["c"] == 0, "so few clusters"), (lambda f: f.index < 5, "10 incomplete rows")],
)
def test_the_real_cause_is_named_when_the_incomplete_rows_cannot_be_used(lost, cause):
    frame = gaussian(600).assign(c=lambda f: f.index % 20)
    frame["y"] = frame["y"].mask(lost(frame))
    with pytest.warns(CamWarning, match=cause):
        found = frame.cam.estimate(trimmed_mean, "y", aux="a", cluster="c", n_boot=100)
    assert found.estimate == found.cc_estimate


def test_a_resample_calls_the_statistic_three_times_however_unequal_the_sides():
    sizes = []

    def mean(rows):
        sizes.append(len(rows))
        return rows["y"].mean()

    frame = gaussian(2000, y=0.9)
    found = frame.cam.estimate(mean, "y", aux="a", n_boot=200)
    assert len(sizes) < 3 * 200 + 50
    assert max(sizes) < 1.2 * len(frame)
    assert found.se == approx(frame.cam.mean("y", "a").se, rel=0.15)
