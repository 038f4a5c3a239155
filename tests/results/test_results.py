"""Every kind of result is stored, tabulated and drawn."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import CALLS, FIELDS, gaussian, scattered

from pandas_cam import CamError

FRAME = scattered().assign(
    site=["p", "q"] * 200,
    flag=np.arange(400) % 3 == 0,
    day=pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(np.arange(400) // 200, "D"),
    band=pd.cut(np.arange(400), 2),
)
NUMBERS = FRAME[["y", "x", "a", "b"]]
SPACED = FRAME.rename(columns={"y": "body height"})
FIELD = xr.Dataset(
    {
        k: (("lat", "lon", "time"), v.to_numpy().reshape(9, 8, 60))
        for k, v in gaussian(4320, y=0.4).items()
    }
)

RESULTS = {name: lambda call=call: call(FRAME.cam) for name, call in CALLS.items()} | {
    "compared": lambda: FRAME.cam.groupby("site").mean(["y", "x"], aux="a").cam.compare("site"),
    "odds ratios": lambda: CALLS["glm"](FRAME.cam).cam.transform(np.exp),
    "one number": lambda: CALLS["means"](FRAME.cam).cam.transform(lambda e: e.sum()),
    "predictions": lambda: FRAME.cam.ols("y ~ x + site", at=FRAME.dropna()[:4]),
    "predicted line": lambda: FRAME.cam.ols("y ~ x", at={"x": np.linspace(-2, 2, 300)}),
    "designed": lambda: FRAME.cam.mean(["y", "x"], strata=["site", "flag"]),
    "patterns": lambda: FRAME.cam.patterns(),
    "no gaps": lambda: gaussian().cam.mean(["y", "x"]),
    "describe": lambda: NUMBERS.cam.describe(),
    "integer labels": lambda: NUMBERS.set_axis(range(4), axis=1).cam.mean([0, 1], aux=2),
    "groups": lambda: FRAME.cam.groupby(["site", "flag"]).mean("y", aux="a"),
    "groups by day and band": lambda: FRAME.cam.groupby(["day", "band"]).ols("y ~ x"),
    "grouped patterns": lambda: FRAME.cam.groupby("site").patterns(["y", "x"]),
    "grouped curve": lambda: FRAME.cam.groupby("site").density("y", aux="a"),
    "curve": lambda: FRAME.cam.regress("b", "y"),
    "surface": lambda: FRAME.cam.density(["y", "x"], grid=20),
    "slice": lambda: FRAME.cam.density(["y", "x"], grid=20).isel(x=9),
    "awkward labels": lambda: NUMBERS.rename(columns={"y": "kg/m2", "x": "se"}).cam.density(
        ["kg/m2", "se"], grid=9
    ),
    "points": lambda: FRAME.cam.regress("b", ["y", "x"], at=NUMBERS.dropna()[:5]),
    "spaces": lambda: SPACED.cam.density("body height", at={"body height": [0.0, 1.0]}),
    "spaces by group": lambda: SPACED.cam.groupby("site").density("body height", full_output=True),
    "spaces in a formula": lambda: SPACED.cam.ols('x ~ Q("body height")', at=SPACED.dropna()[:3]),
    "points on a line": lambda: FRAME.cam.density("y", at={"y": [1.0, -1.0, 0.0]}),
    "field": lambda: FIELD.cam.mean("y", aux="a", dim="time"),
    "long series": lambda: FIELD.stack(cell=["lat", "lon"]).cam.mean("y", aux="a", dim="time"),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", RESULTS)
def test_store_summarise_and_plot(name, tmp_path):
    result = RESULTS[name]()
    assert all(isinstance(value, str | int | float) for value in result.attrs.values())
    load = xr.load_dataset if isinstance(result, xr.Dataset) else xr.load_dataarray
    for engine in ("netcdf4", "scipy"):
        result.to_netcdf(tmp_path / engine, engine=engine)
        loaded = load(tmp_path / engine, engine=engine)
        xr.testing.assert_identical(loaded, result)

    field = "n" if "patterns" in name else "estimate"
    values = result[field] if isinstance(result, xr.Dataset) else result
    np.testing.assert_array_equal(loaded.cam.summary()[field], values.values.ravel())

    _, ax = plt.subplots()
    assert loaded.cam.plot(ax=ax) is ax
    assert ax.has_data()
    ax.figure.canvas.draw()


def test_summary_of_points_shows_where_they_are():
    table = RESULTS["points"]().cam.summary()
    assert table.columns.tolist() == [
        "y",
        "x",
        "estimate",
        "se",
        "ci_low",
        "ci_high",
        "cc_estimate",
    ]


def test_summary_of_a_selection():
    result = RESULTS["groups"]()
    assert result.sel(site="p", flag=True).cam.summary()["estimate"].item() == result.estimate[0, 1]


def test_the_pictures_show_the_numbers():
    result = RESULTS["describe"]()
    baseline, cam = (container[0].get_xdata() for container in result.cam.plot().containers)
    np.testing.assert_allclose(
        np.array([baseline, cam], float), [result.cc_estimate, result.estimate]
    )
    curve = RESULTS["curve"]()
    np.testing.assert_allclose(
        [line.get_ydata() for line in curve.cam.plot().lines], [curve, curve.cc_estimate]
    )
    counts = NUMBERS.cam.patterns()
    assert [
        int(t.get_text()) for t in counts.cam.plot().get_yticklabels()
    ] == counts.n.values.tolist()


@pytest.mark.slow
def test_dollar_signs_are_text():
    # As mathtext, these would fail to draw.
    first, second, group = r"cost $\nosuch$", r"$\frac$ rate", r"_$\bad$"
    frame = FRAME.rename(columns={"y": first, "x": second, "site": group}).replace("p", r"_$\oops$")
    results = [
        frame.cam.patterns(),
        frame.cam.mean([first, second]),
        frame.cam.groupby(group).mean(first),
        frame.cam.groupby(group).density(first),
        frame.cam.regress(first, second),
        frame.cam.density([first, second], grid=20),
    ]
    for result in results:
        ax = result.cam.plot()
        ax.figure.canvas.draw()
        assert any("$\\" in text.get_text() for text in ax.figure.findobj(plt.Text))


def test_too_many_dims_for_a_picture():
    with pytest.raises(CamError, match=r"\.sel\(\)"):
        FRAME.cam.density(["y", "x", "a"], grid=5).cam.plot()


def test_a_label_with_a_space_stays_within_reach():
    assert RESULTS["spaces"]().cam.summary().columns[0] == "body height"
    assert RESULTS["spaces"]()["body_height"].attrs["long_name"] == "body height"
    assert "bandwidth_body height" in RESULTS["spaces by group"]()


@pytest.mark.parametrize("name", [name for name in RESULTS if "patterns" not in name])
def test_the_estimate_and_its_interval_come_first(name):
    result, first = RESULTS[name](), ["estimate", "se", "ci_low", "ci_high"]
    table = result.cam.summary()
    if "point" not in result.dims:
        assert table.columns[:4].tolist() == first
    if isinstance(result, xr.Dataset):
        assert re.findall(r"^    (\w+)", repr(result).split("Data variables")[1], re.M)[:4] == first


@pytest.mark.parametrize(
    "spoil",
    [
        lambda r: r * 100,
        lambda r: r + 1,
        lambda r: r * -1,
        lambda r: r**2,
        np.exp,
        np.sqrt,
        lambda r: r.isel(site=0) + r.isel(site=1),
        lambda r: r.isel(site=0) / r.isel(site=1),
        lambda r: r.drop_vars("observed").diff("site"),
        lambda r: r.mean("site"),
        lambda r: r.sum("site"),
        lambda r: r.assign(estimate=r["estimate"] * 2),
    ],
)
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_arithmetic_does_not_pass_for_a_result(spoil, gaps):
    frame = (gaussian(400, y=gaps) + 5).assign(site=FRAME["site"])
    with np.errstate(all="ignore"):
        spoilt = spoil(frame.cam.groupby("site").mean("y", aux="a"))
    for use in (spoilt.cam.summary, spoilt.cam.plot, lambda: spoilt.cam.transform(np.exp)):
        with pytest.raises(CamError, match=r"no longer a valid result.*compare.*transform"):
            use()


def test_arithmetic_on_a_curve_or_on_bare_estimates():
    with pytest.raises(CamError, match="no longer a valid result"):
        (RESULTS["surface"]() * 2).cam.summary()
    with pytest.raises(CamError, match=r"compare.*transform"):
        RESULTS["groups"]().estimate.diff("site").cam.summary()


@pytest.mark.parametrize("name", ["mean", "groups", "odds ratios", "quantile", "density", "curve"])
def test_selecting_masking_joining_and_rounding_keep_a_result_valid(name):
    result = RESULTS[name]()
    estimate = result["estimate"] if isinstance(result, xr.Dataset) else result
    kept = [result.where(estimate >= estimate.median()), result.astype(np.float32)]
    if isinstance(result, xr.Dataset):
        kept += [result.drop_vars("observed").round(decimals) for decimals in (0, 1, 2, 4)]
        kept += [xr.concat([result, result], "run", data_vars="all"), result[FIELDS[:4]]]
    for each in kept:
        assert len(each.cam.summary()) >= estimate.size
