"""Pictures get the panels and the axes that make them readable."""

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import approx, gaussian

from pandas_cam import CamError

FRAME = gaussian(1200, y=0.3).assign(
    big=lambda f: 5000 + 100 * f["b"],
    site=["p", "q"] * 600,
    arm=np.arange(1200) % 3,
    kind=np.arange(1200) // 600,
    day=pd.date_range("2020", periods=1200, freq="6h"),
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def panels(result):
    figure = result.cam.plot().figure
    figure.canvas.draw()
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def field(calendar="standard"):
    values = gaussian(9 * 8 * 72, y=0.3).to_numpy().T.reshape(4, 72, 9, 8)
    time = xr.date_range("2000", periods=72, freq="MS", calendar=calendar)
    dims = "time", "lat", "lon"
    return xr.Dataset({"y": (dims, values[0] + 280), "a": (dims, values[2])}, {"time": time})


def test_variables_and_terms_get_panels_when_their_scales_differ():
    assert len(panels(FRAME.cam.mean(["y", "x"]))) == 1
    found = panels(FRAME.cam.describe(["big", "y", "site"], aux=None))
    assert list(map(ticks, found)) == [["big"], ["y"], ["site=p", "site=q"]]
    assert found[0].get_xlim()[0] > 4900
    found = panels(FRAME.cam.ols("I(y + 500) ~ x + site"))
    assert list(map(ticks, found)) == [["Intercept"], ["site[T.q]", "x"]]
    found = panels(FRAME.cam.groupby("site").mean(["big", "y"]))
    assert [ax.get_title() for ax in found] == ["big", "y"]
    assert found[1].get_xlim()[1] < 1


def test_odds_ratios_have_a_log_axis_and_a_baseline_that_is_symmetric_on_it():
    frame = FRAME[:80].dropna()
    result = frame.cam.glm("I(y > 0) ~ x", "binomial").cam.transform(np.exp)
    (ax,) = panels(result)
    assert ax.get_xscale() == "log"
    assert ax.get_xlabel().startswith("odds ratio")
    baseline = np.array(ax.containers[0][2][0].get_segments())[..., 0]
    assert baseline.T.ravel() == approx(np.ravel([result.ci_low, result.ci_high]), rel=1e-5)


@pytest.mark.parametrize("calendar", [None, "standard", "360_day"])
def test_dates_lie_on_a_time_axis(calendar):
    if calendar:
        result = field(calendar).cam.resample(time="YS").mean("y", dim=...)
        start = np.datetime64("2000-01-01")
    else:
        result = FRAME.cam.groupby([pd.Grouper(key="day", freq="MS"), "site"]).mean("y")
        start = np.datetime64("2020-01-01")
    (ax,) = panels(result)
    assert isinstance(ax.xaxis.get_major_locator(), matplotlib.dates.AutoDateLocator)
    assert ax.lines[0].get_xdata()[0] == start


@pytest.mark.slow
def test_a_third_dim_gets_facets():
    for result, count in [
        (FRAME.cam.groupby(["site", "arm", "kind"]).mean("y"), 2),
        (FRAME.cam.groupby(["site", "arm"]).density("y"), 2),
        (FRAME.cam.groupby("arm").density(["y", "x"], grid=20), 3),
        (field().cam.groupby("time.season").mean("y"), 4),
    ]:
        assert len(panels(result)) == count
    limits = {ax.collections[0].get_clim() for ax in panels(result)}
    assert limits == {(result.estimate.min().item(), result.estimate.max().item())}
    with pytest.raises(CamError, match="one Axes"):
        result.cam.plot(ax=plt.subplots()[1])


def test_a_trend_map_has_its_own_colours_centred_on_no_trend():
    result = field().cam.ols("y ~ center(time.dt.year)", dim="time")
    level, trend = (ax.collections[0] for ax in panels(result))
    assert level.get_clim()[0] > 270
    assert sum(trend.get_clim()) == 0
    np.testing.assert_array_equal(trend.get_array(), result.estimate[..., 1])


def test_the_estimate_is_drawn_over_the_baseline():
    estimate, baseline = FRAME.cam.density("y").cam.plot().lines
    assert estimate.get_zorder() > baseline.get_zorder()


@pytest.mark.filterwarnings("ignore:.*where the others lie")
def test_an_outlier_does_not_squeeze_a_density():
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME.index == 0, 999))
    assert frame.cam.density("y").cam.plot().get_xlim()[1] < 10


def test_predictions_and_margins_along_one_column_are_curves():
    values = np.linspace(-1, 1, 9)
    for option in ({"at": {"x": values, "site": "p"}}, {"margins": {"x": values}}):
        ax = FRAME.cam.ols("y ~ x + site", **option).cam.plot()
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "predicted y")
        assert ax.lines[0].get_xdata() == approx(values)


def test_ratios_share_one_log_axis():
    model = FRAME.assign(t=np.exp(FRAME["a"])).cam.cox("big + x + site", "t", FRAME["arm"] > 0)
    (ax,) = model.cam.transform(np.exp).cam.plot().figure.axes
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "hazard ratio, with 95% intervals")


def test_a_matrix_is_a_heat_map():
    result = FRAME.cam.corr(["y", "x", "a"])
    ax = result.cam.plot()
    assert np.array_equal(ax.images[0].get_array(), result.estimate)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["y", "x", "a"]


def test_the_tipping_point_of_one_arm_is_marked():
    frame = FRAME.assign(y=FRAME["y"] + 0.3 * FRAME["kind"])
    model = frame.cam.ols("y ~ kind + x", shift=np.linspace(-2, 0, 9), shift_rows="kind")
    assert model.sel(term="kind").cam.plot().texts[0].get_text().startswith("tips at -")
