"""What the package says about the gaps."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from gappy import KINDS, at_random
from scipy.special import expit
from support import CALLS, gaussian, real_data

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamWarning, MissingnessWarning


def said(call, category=CamWarning):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(each.message) for each in caught if each.category is category]


def test_the_missingness_warning_names_only_columns_with_missing_values():
    cam = at_random("one pattern").cam
    for call in (partial(cam.ols, "y ~ x", aux="a"), cam.describe):
        assert not said(call, MissingnessWarning)
        (message,) = said(partial(call, method="classic"), MissingnessWarning)
        assert message.startswith("The values of 'y' are not")
        assert len(message) < 300


@pytest.mark.parametrize("name", ["mean", "means", "sum", "quantile", "ols", "glm", "density"])
@pytest.mark.parametrize("method", ["pooled", "classic"])
def test_its_remedy_works_on_the_same_call(name, method):
    frame = at_random("dropout", 2000)
    cam = frame.assign(y=frame["y"].mask(frame["x"] + frame["b"].fillna(0) > 1.5)).cam
    cam = cam if name == "density" else frame.cam
    messages = said(lambda: CALLS[name](cam, method=method), MissingnessWarning)
    assert ["pass propensity=..." in each for each in messages] == [True] * (method == "classic")
    assert not said(lambda: CALLS[name](cam, method=method, propensity=...), MissingnessWarning)


def test_it_names_the_option_that_assumes_mcar():
    cam = at_random("one pattern").cam
    calls = {"gamma=": {"gamma": 0.5}, "controls=": {"controls": {"a": lambda row: row["a"]}}}
    for option, given in calls.items():
        (message,) = said(partial(cam.mean, "y", aux="a", **given), MissingnessWarning)
        assert f"as {option} assumes" in message


def test_boys_too_young_for_any_measurement():
    boys = real_data("boys")
    (message,) = said(lambda: boys.cam.mean("tv", aux="age"))
    young = boys["age"][boys["age"] < boys["age"][boys["tv"].notna()].min()]
    assert (
        f"'age' from {young.min():g} to {young.max():g}, as {len(young) / len(boys):.0%}" in message
    )


@pytest.mark.parametrize(
    ("lost", "words"),
    [
        (lambda f: f["a"] > 1.4, "'a' from 1."),
        (lambda f: f["a"].abs() < 0.5, "'a' from -0.4"),
        (lambda f: f["a"].abs() > 1, "'a' from"),
        (lambda f: f["k"] == "new", "'k' equal to 'new', as 10% of the rows"),
        (lambda f: f["day"] >= "2021", "'day' from 2021-01-01"),
    ],
)
@pytest.mark.parametrize("rows", [600, 40_000])
def test_rows_that_no_complete_row_comes_near(lost, words, rows):
    frame = gaussian(rows, y=0.2).assign(
        k=np.where(np.arange(rows) % 10 == 3, "new", "old"),
        day=pd.Timestamp("2020") + pd.to_timedelta(np.arange(rows) % 499, "D"),
    )
    frame["y"] = frame["y"].mask(lost(frame))
    (message,) = said(lambda: frame.cam.mean("y", aux=["a", "k", "day"]))
    assert words in message


def test_the_group_is_named():
    frame = gaussian(900, y=0.2).assign(site=lambda f: np.array(list("pqr"))[f.index % 3])
    frame["y"] = frame["y"].mask((frame["site"] == "q") & (frame["a"] > 0))
    assert "of the rows of 'q'" in said(lambda: frame.cam.groupby("site").mean("y", aux="a"))[0]


@pytest.mark.slow
def test_ordinary_missing_values_raise_no_such_alarm():
    frames = [
        at_random(kind, n, seed)
        for kind in KINDS[:3]
        for n in (80, 2000)
        for seed in range(3)
        for kind in KINDS[:3]
        for rows in (80, 2000)
        for seed in range(3)
    ]
    steep = gaussian(3000)
    frames.append(
        steep.assign(
            y=steep["y"].mask(np.random.default_rng(1).random(3000) < expit(2 * steep["a"]))
        )
    )
    frames += [np.exp(gaussian(2000, seed, y=0.99)) for seed in range(5)]
    assert not [text for frame in frames for text in said(lambda f=frame: f.cam.mean("y", aux=...))]


def test_a_correction_that_leaves_the_range_is_not_dropped_silently():
    frame = pd.DataFrame({"a": np.append(np.arange(40.0), np.arange(30.0, 230))})
    frame["y"] = (frame["a"] > 20).where(frame.index < 40).astype(float)
    assert any(
        "beyond its possible values" in text for text in said(lambda: frame.cam.mean("y", aux="a"))
    )
