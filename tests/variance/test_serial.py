"""Rows in time order."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter
from support import CALLS, approx, assert_same, gaussian, scattered

from pandas_cam import CamError, CamWarning

DAYS = pd.date_range("2021", periods=365)


def series(phi=0.8, seed=0):
    frame = scattered(365, seed)
    noise = np.random.default_rng(seed).normal(size=365)
    return frame.add(lfilter([1], [1, -phi], noise), axis=0)


def cosines(length, count):
    return np.sqrt(2) * np.cos(
        np.pi * np.outer(np.arange(1, count + 1), np.arange(length) + 0.5) / length
    )


def test_the_covariance_is_that_of_twenty_cosine_projections():
    frame = series()[["y", "x"]].fillna(0.3)
    projections = cosines(365, 20) @ (frame - frame.mean()) / 365
    result = frame.cam.mean(["y", "x"], serial=True)
    np.testing.assert_allclose(result.cam.covariance(), projections.T @ projections / 20)
    np.testing.assert_allclose(
        result.ci_high - result.estimate, stats.t.ppf(0.975, 20) * result.se, 1e-3
    )


def test_a_trend_or_a_long_missing_value_costs_degrees_of_freedom():
    frame = series().assign(t=range(365))
    trend = frame.cam.ols("y ~ t", serial=True).sel(term="t")
    assert trend.ci_df < 12
    assert trend.ci_scale > 1.03
    assert frame.assign(y=frame["y"][:120]).cam.mean("y", serial=True).ci_df < 7


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_a_time_index_sets_the_order_and_the_estimate_stays(name):
    frame = series()
    result = CALLS[name](frame.cam, serial=True)
    shuffled = frame.set_axis(DAYS).sample(frac=1, random_state=0)
    assert_same(CALLS[name](shuffled.cam, serial=True), result, 1e-6)
    # The levels' chances are curved, and the search needs more evidence of that in a time series.
    if name not in ("estimate", "regress"):
        curved = "quantile", "proportions", "crosstab", "ordinal", "multinomial"
        close = 0.05 if name in curved else 1e-6
        assert_same(result, CALLS[name](frame.cam), close, ["estimate"])


def test_rows_at_one_time_count_together():
    frame = series().set_axis(DAYS)
    twice = pd.concat([frame, frame]).cam.mean("y", serial=True)
    assert_same(twice, frame.cam.mean("y", serial=True))


@pytest.fixture
def panel():
    """Three sites that share most of their weather."""
    sites = {site: series() + 0.3 * series(seed=seed) for seed, site in enumerate("pqr", 1)}
    return pd.concat(
        {site: frame.set_axis(DAYS) for site, frame in sites.items()}, names=["site", "time"]
    )


@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
@pytest.mark.parametrize("name", ["mean", "means", "var", "quantile", "ols"])
def test_groups_and_cells_equal_their_own_series(panel, name):
    grouped = CALLS[name](panel.cam.groupby("site"), serial=True)
    gridded = CALLS[name](panel.to_xarray().cam, dim="time", serial=True)
    alone = CALLS[name](panel.loc["q"].cam, serial=True)
    for result in (grouped, gridded):
        assert_same(result.sel(site="q"), alone)
        np.testing.assert_allclose(result.sel(site="q").cam.covariance(), alone.cam.covariance())
    np.testing.assert_allclose(grouped.cam.covariance(), gridded.cam.covariance(), 1e-6)


def test_a_difference_between_sites_is_that_of_the_paired_series(panel):
    panel = panel.fillna(0.0)
    difference = (panel.loc["q"] - panel.loc["p"]).cam.mean("y", serial=True)
    data = panel.to_xarray()
    for source in (data, data.chunk(site=1)):
        compared = source.cam.mean("y", dim="time", serial=True).cam.compare("site")
        assert_same(compared.sel(comparison="q - p"), difference)
    both = data.cam.mean("y", dim=["site", "time"], serial=True)
    assert_same(both, panel.groupby("time").mean().cam.mean("y", serial=True))


def test_a_period_keeps_its_own_covariance():
    frame = series().assign(t=np.arange(365) + 2000.0, late=np.arange(365) > 200)
    result = frame.cam.groupby("late").ols("y ~ t", serial=True).sel(late=True)
    alone = frame.query("late").cam.ols("y ~ t", serial=True)
    middle = [each.cam.transform(lambda e: e[0] + 2280 * e[1]).se for each in (result, alone)]
    assert middle[0] == approx(middle[1], rel=1e-4)


@pytest.mark.parametrize("name", ["mean", "quantile", "ols", "estimate", "density"])
@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_correlated_rows_along_time_warn(name):
    frame = series(0.9).assign(x=scattered(365, 5)["x"])
    for index in (DAYS, DAYS.to_period(), DAYS.tz_localize("UTC")):
        with pytest.warns(CamWarning, match="along the time index are correlated.*serial=True"):
            CALLS[name](frame.set_axis(index).cam)
    with pytest.warns(CamWarning, match="along the dim 'time'"):
        CALLS[name](frame.rename_axis("time").to_xarray().expand_dims(site=2).cam, dim="time")


def test_no_warning_without_need_or_without_time():
    frame = series().set_axis(DAYS)
    # Warnings are errors here. The regression's errors are independent, though its columns are not.
    results = [
        frame.assign(y=frame["x"] + scattered(365, 5)["a"].to_numpy()).cam.ols("y ~ x"),
        frame.reset_index().cam.mean("y"),
        frame.assign(month=DAYS.month).cam.mean("y", cluster="month"),
        *(scattered(365, seed).set_axis(DAYS).cam.mean("y", aux="a") for seed in range(50)),
    ]
    assert all("serial" not in result.attrs for result in results)


def test_bad_times():
    frame = series()
    with pytest.raises(CamError, match="True or False"):
        frame.cam.mean("y", serial="date")
    with pytest.raises(CamError, match="time index has missing values"):
        frame.set_axis(DAYS.where(DAYS.day > 1)).cam.mean("y", serial=True)
    with pytest.raises(CamError, match="at least two times"):
        frame.set_axis(DAYS[:1].repeat(365)).cam.mean("y", serial=True)
    with pytest.raises(CamError, match="which of the dims"):
        xr.Dataset({"y": (("u", "v"), np.eye(5))}).cam.mean("y", serial=True)


def test_a_total_of_independent_days_gets_no_warning_of_correlation(recwarn):
    gaussian(400).add(10).set_axis(pd.date_range("2000", periods=400)).cam.sum("y")
    assert not recwarn
