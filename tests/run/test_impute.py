"""impute fills a frame with values that look like data."""

import numpy as np
import pandas as pd
import pytest
from imputers import rubin
from scipy.special import expit
from support import approx, gaussian, real_data

from pandas_cam import CamError, CamWarning


def mixed(rows=300):
    z = gaussian(rows, columns="abcdefghi")
    frame = pd.DataFrame(
        {
            "skewed": np.exp(z["a"]).astype(np.float32),
            "count": np.exp(2 + z["b"]).round().astype("Int64"),
            "likert": (z["c"] * 1.2 + 3).round().clip(1, 5),
            "flag": (z["d"] > 0.5).astype("boolean"),
            "kind": pd.cut(z["e"], [-9, -0.5, 0.5, 9, 99], labels=[*"lmh", "unused"]),
            "text": pd.Series(np.where(z["f"] > 0, "yes", "no"), dtype=object),
            "date": pd.Timestamp("2020", tz="Asia/Tokyo")
            + pd.to_timedelta((z["g"] * 99).round(), "D"),
            "arrow": z["h"].astype("float64[pyarrow]"),
            ("a", 1): 2.0,
        }
    )
    frame = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.2).assign(whole=z["i"])
    return frame.set_axis(pd.Index(np.arange(rows) // 2, name="twice"))


def test_observed_cells_the_index_and_the_dtypes_stay_and_new_values_are_real_ones():
    frame, before = mixed(), mixed()
    filled = frame.cam.impute()
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(filled.mask(frame.isna().to_numpy()), frame)
    pd.testing.assert_series_equal(filled.dtypes, frame.dtypes)
    assert filled.notna().all(axis=None)
    assert all(filled[label].isin(frame[label].dropna()).all() for label in frame)


def test_several_lie_under_an_outer_level_and_follow_the_seed():
    frame = mixed()
    three = frame.cam.impute(m=3)
    assert three.index.names == ["imputation", "twice"]
    pd.testing.assert_series_equal(three.dtypes, frame.dtypes)
    pd.testing.assert_frame_equal(three.loc[0], frame.cam.impute())
    assert not three.loc[1].equals(three.loc[0])
    assert not frame.cam.impute(seed=1).equals(three.loc[0])


def test_only_the_named_columns_are_filled():
    frame = mixed()
    for aux in ..., None, "likert":
        filled = frame.cam.impute(["skewed", "kind"], aux)
        assert filled[["skewed", "kind"]].notna().all(axis=None)
        pd.testing.assert_frame_equal(
            *(f.drop(columns=["skewed", "kind"]) for f in (filled, frame))
        )


def test_order_and_units_change_nothing():
    frame = gaussian(y=0.3, x=0.2)
    other = frame.sample(frac=1, random_state=0).iloc[:, ::-1].assign(x=lambda f: 3 - 10 * f["x"])
    assert other.cam.impute()["y"].sort_index().equals(frame.cam.impute()["y"])


def test_columns_that_cannot_be_filled_are_named():
    frame = gaussian(y=0.3).assign(empty=np.nan, id=lambda f: f.index)
    frame["remark"] = frame["y"].map("it was {}".format, na_action="ignore")
    with pytest.warns(CamWarning, match="Not filled: 'empty', 'remark'"):
        filled = frame.cam.impute()
    assert filled.columns[filled.isna().any()].tolist() == ["empty", "remark"]
    for label in "empty", "remark":
        with pytest.raises(CamError, match=label):
            frame.cam.impute(label)


def test_a_frame_without_missing_values_comes_back_as_a_copy():
    for frame in gaussian(), gaussian()[:0]:
        pd.testing.assert_frame_equal(frame.cam.impute(), frame)
        assert len(frame.cam.impute(m=2)) == 2 * len(frame)


@pytest.mark.parametrize("options", [{"m": 0}, {"m": 2.5}, {"m": True}, {"seed": -1}], ids=str)
def test_bad_arguments_are_named(options):
    with pytest.raises(CamError, match=f"^{next(iter(options))} must"):
        gaussian(y=0.3).cam.impute(**options)


@pytest.mark.parametrize(
    "fill",
    [lambda c: c.impute(m=5)["y"].mean(), lambda c: c.mean("y", "a", method="imputation").estimate],
)
def test_a_column_with_many_zeros_keeps_its_mean(fill):
    full = gaussian(5000).assign(y=lambda f: f["y"].clip(0.3) - 0.3)
    frame = full.assign(y=full["y"].where(full.index % 2 == 0))
    assert fill(frame.cam) == approx(full["y"].mean(), rel=0.06)


def test_real_data_keep_their_relations():
    boys = real_data("boys").assign(gen=lambda f: pd.Categorical(f["gen"], ordered=True))
    filled = boys.cam.impute(m=5)
    young = filled[filled["age"] < 5]
    assert (young["gen"] == "G1").mean() > 0.6
    assert filled["hgt"].corr(filled["wgt"]) == approx(boys["hgt"].corr(boys["wgt"]), abs=0.01)


@pytest.mark.slow
def test_rubins_rules_cover():
    covered = []
    for seed in range(300):
        frame = gaussian(300, seed, 0.5, "ya")
        lost = np.random.default_rng([seed, 1]).random(300) < expit(0.5 + frame["a"])
        y = frame.assign(y=frame["y"].mask(lost)).cam.impute(m=10, seed=seed)["y"]
        each = y.groupby("imputation").agg(["mean", "sem"]).to_numpy()
        estimate, margin = rubin(each[:, 0], each[:, 1] ** 2)
        covered.append(abs(estimate) < margin)
    assert 0.92 < np.mean(covered) < 0.98
