import numpy as np
import pandas as pd
import pytest
from support import CALLS, approx, assert_same, scattered

from pandas_cam import CamError, CamWarning, MissingnessWarning


@pytest.fixture
def frame():
    rng = np.random.default_rng(5)
    return scattered(900).assign(
        site=rng.choice(["north", "east", "south"], 900, p=[0.5, 0.3, 0.2]),
        year=rng.choice([2021, 2020], 900),
        w=rng.uniform(1, 2, 900),
        c=rng.integers(30, size=900),
    )


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    "options", [{}, {"method": "classic"}, {"weights": "w"}, {"cluster": "c"}], ids=str
)
@pytest.mark.slow
def test_groups_equal_a_loop(frame, name, options):
    result = CALLS[name](frame.cam.groupby("site"), **options)
    assert result.site.values.tolist() == ["east", "north", "south"]
    for site, rows in frame.groupby("site"):
        alone = CALLS[name](rows.cam, **options)
        group = result.sel(site=site, pattern=alone.pattern)
        if name == "sum" or (name == "estimate" and "cluster" in options):
            # A total's error includes its group's size, and groups share their draws of clusters.
            assert_same(group, alone, 1e-7, ["cc_estimate", "n_complete"])
            continue
        assert_same(group, alone, 1e-7, [v for v in alone if v != "observed" and "cov" not in v])
        # Groups that share clusters take their correlations from the rows' influences alone.
        of_shares = name in ("proportions", "crosstab") and "cluster" in options
        if name not in ("density", "regress") and not of_shares:
            expected = alone.cam.covariance().to_numpy()
            np.testing.assert_allclose(group.cam.covariance(), expected, 1e-6, 1e-12)


def test_several_keys_with_an_absent_combination(frame):
    frame = frame.query("site != 'east' or year != 2020")
    result = frame.cam.groupby(["site", "year"]).mean("y", aux="a")
    assert result.estimate.dims == ("site", "year")
    expected = frame.groupby(["site", "year"])["y"].agg(["mean", "count"]).to_xarray()
    np.testing.assert_allclose(result.cc_estimate, expected["mean"])
    np.testing.assert_array_equal(result.n_complete, expected["count"].fillna(0))


def test_keys_may_be_series_or_index_levels(frame):
    expected = frame.cam.groupby("site").mean("y", aux="a")
    assert frame.set_index("site").cam.groupby("site").mean("y", aux="a").identical(expected)
    assert frame.cam.groupby(frame["site"].astype("category")).mean("y", aux="a").equals(expected)
    bands = pd.cut(frame["w"], [1, 1.5, 2], labels=["small", "large"])
    assert frame.cam.groupby(bands).mean("y").w.values.tolist() == ["small", "large"]
    assert frame.rename(columns={"site": "n"}).cam.groupby("n").mean("y").estimate.dims == ("n_",)


@pytest.mark.parametrize("name", ["mean", "var", "quantile", "ols", "density"])
def test_small_groups_fall_back_under_one_warning(frame, name):
    full = frame.dropna()
    few = pd.concat([full[:3], full[3:9].assign(y=np.nan)]).assign(site="few")
    frame = pd.concat([frame, few, full[:4].assign(site="none", y=np.nan)])
    with pytest.warns(CamWarning) as caught:
        result = CALLS[name](frame.cam.groupby("site"))
    (message,) = [str(w.message) for w in caught if "Too few usable" in str(w.message)]
    assert "the baseline for 'few'. The estimate is NaN for 'none'" in message
    assert result.estimate.sel(site="none").isnull().all()
    np.testing.assert_allclose(result.estimate.sel(site="few"), result.cc_estimate.sel(site="few"))
    assert result.n_complete.sel(site=["few", "none"]).values.tolist() == [3, 0]


def test_rows_without_a_key_are_counted_but_empty_rows_are_not(frame):
    expected = frame.cam.groupby("site").mean("y", aux="a")
    assert_same(frame.reindex(range(910)).cam.groupby("site").mean("y", aux="a"), expected)
    frame.loc[:6, "site"] = None
    assert frame.cam.groupby("site").mean("y").n.sel(pattern="site").max() == 7


def test_curves_share_one_grid_and_record_each_bandwidth(frame):
    frame["y"] += 5 * (frame["site"] == "east")
    result = frame.cam.groupby("site").density("y", aux="a", grid=300)
    assert result.dims == ("site", "y")
    np.testing.assert_allclose(result.integrate("y"), 1, atol=1e-3)
    alone = frame.query("site == 'east'").cam.density("y")
    assert result.bandwidth_y.sel(site="east") == approx(alone.attrs["bandwidth_y"])
    with pytest.raises(CamError, match="both split the data"):
        frame.cam.groupby("year").density("year")


def test_fixed_weights_go_by_label(frame):
    groups = frame.cam.groupby("site")
    gamma = groups.mean("y", aux=["a", "b"], gamma={"y+a": 0.25}).gamma
    assert (gamma == 0.25 * (gamma.pattern == "y+a")).all()
    with pytest.raises(CamError, match="pattern label"):
        groups.mean("y", aux=["a", "b"], gamma=[0.1, 0.2, 0.3])


def test_patterns_and_describe_by_group(frame):
    groups = frame[["y", "a", "site"]].cam.groupby("site")
    alone = frame.query("site == 'east'")[["y", "a"]].cam
    assert groups.patterns().n.sel(site="east", drop=True).equals(alone.patterns().n)
    assert_same(
        groups.describe().sel(site="east"), alone.describe(), fields=["estimate", "n_missing"]
    )


def test_one_bad_group_warns_but_chance_among_thousands_does_not(frame):
    many = scattered(200_000).assign(key=lambda f: f.index // 100)
    assert many.cam.groupby("key").mean("y", aux="b").sizes["key"] == 2000
    frame["y"] = frame["y"].mask((frame["site"] == "north") & (frame["b"] + frame["x"] > 0))
    with pytest.warns(MissingnessWarning, match="1 of 3"):
        frame.cam.groupby("site").mean("y", aux="b", method="classic")
