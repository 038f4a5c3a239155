"""Files from Stata and SAS as pandas reads them, dates of every kind, and the limits on size."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import CALLS, approx, assert_same, gaussian, scattered

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamError, CamWarning


def through_stata(frame):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)


# These derive a column first, which pandas cannot do from such codes.
DERIVED = {"proportions", "crosstab", "cox", "survival", "ordinal", "multinomial"}


@pytest.mark.parametrize("name", sorted(CALLS.keys() - DERIVED))
def test_the_missing_codes_of_stata_are_missing(name):
    assert_same(CALLS[name](through_stata(scattered()).cam), CALLS[name](scattered().cam))


def test_they_are_so_in_patterns_keys_and_designs():
    frame = scattered().assign(g=lambda f: (f["a"] > 0).where(f["a"].notna()).astype(float))
    read = through_stata(frame)
    assert read.cam.patterns().identical(frame.cam.patterns())
    assert_same(read.cam.groupby("g").mean("y"), frame.cam.groupby("g").mean("y"))
    with pytest.raises(CamError, match=r"'g' has \d+ missing"):
        read.cam.mean("y", strata="g")


def test_the_zeros_and_blanks_of_sas():
    frame = gaussian(90).assign(
        event=np.arange(90) % 3 // 2 * 1.0, text=[b"yes", b"no", b"  "] * 30
    )
    read = frame.replace({"event": {0.0: 5.397605346934028e-79}})
    for call in (
        lambda cam: cam.mean("event"),
        lambda cam: cam.proportions("event"),
        lambda cam: cam.ols("y ~ C(event) + I(event == 0):x"),
        lambda cam: cam.groupby("event").mean("y"),
    ):
        assert call(read.cam).identical(call(frame.cam))
    with pytest.warns(CamWarning, match="blank strings"):
        assert frame.cam.proportions("text").estimate.values == approx([0.5, 0.5])


def test_a_dotted_name_is_told_to_use_q():
    with pytest.raises(CamError, match=r'Write it as Q\("Solar.R"\)'):
        gaussian().rename(columns={"x": "Solar.R"}).cam.ols("y ~ Solar.R")


DAYS = pd.date_range("2020", periods=300)
SERIES = gaussian()[["y"]].ewm(alpha=0.2).mean().set_axis(DAYS).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "held",
    [
        lambda days: days.date,
        lambda days: days.astype(object),
        lambda days: days.strftime("%Y-%m-%d"),
        lambda days: days.to_period("D").astype(object),
        lambda days: pd.CategoricalIndex(days.date, days.date),
        lambda days: pd.IntervalIndex.from_arrays(days, days + pd.Timedelta("1D")),
        lambda days: pd.Index(days.date, dtype="date32[pyarrow]"),
        lambda days: pd.MultiIndex.from_arrays([["site"] * len(days), days.date]),
    ],
)
def test_serial_reads_every_kind_of_date(held):
    result = SERIES.set_axis(held(SERIES.index)).cam.mean("y", serial=True)
    assert_same(result, SERIES.cam.mean("y", serial=True))


def test_serial_names_times_that_it_cannot_follow():
    for frame in (SERIES.reset_index(), SERIES.set_axis(SERIES.index.strftime("%d/%m/%Y"))):
        with pytest.warns(CamWarning, match="may hold times and is not in order"):
            frame.cam.mean("y", serial=True)
    SERIES.sort_index().reset_index().cam.mean("y", serial=True)


def test_a_panel_with_lasting_unit_effects_is_named():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(30), DAYS[:60]], names=["unit", "day"])
    noise = pd.DataFrame({"y": (rng.normal(size=(30, 60)) + rng.normal(size=60)).ravel()}, index)
    noise.cam.mean("y", serial=True)
    lasting = noise + 2 * rng.normal(size=30).repeat(60)[:, None]
    for panel in (lasting, lasting.reset_index("unit").sample(frac=1, random_state=0)):
        with pytest.warns(CamWarning, match="'unit' differ for good.*cluster="):
            panel.cam.mean("y", serial=True)
    with pytest.warns(CamWarning, match="differ for good"):
        lasting.to_xarray().cam.mean("y", serial=True)
    lasting.reset_index("unit").cam.ols("y ~ 0 + C(unit)", serial=True)


def test_dask_resamples_refuses_the_index_and_bears_an_empty_frame():
    data = scattered(200).set_axis(DAYS[:200].rename("time")).to_xarray()
    lazy = data.chunk(time=50).cam.resample(time="QS").mean("y", aux="a")
    assert_same(lazy.compute(), data.cam.resample(time="QS").mean("y", aux="a"))
    frame = dd.from_pandas(scattered().assign(g=np.arange(400) % 9), 2)
    with pytest.raises(CamError, match="cannot read the index"):
        frame.cam.ols("y ~ I(a.index.to_numpy() * 1.0)")
    with pytest.raises(CamError, match="Too few complete rows"):
        frame[frame["g"] > 9].cam.mean("y", cluster="g")


LARGE = gaussian(5000).assign(id=np.arange(5000), u=np.arange(5000) % 90, v=np.arange(5000) // 90)
DAILY = gaussian().set_axis(DAYS.rename("time"))


@pytest.mark.parametrize(
    "call",
    [
        lambda: LARGE.cam.ols("y ~ C(id)"),
        lambda: LARGE.cam.ols("y ~ C(u) * C(v)"),
        lambda: LARGE.cam.mean("y", model="C(id)"),
        lambda: LARGE.cam.ols("y ~ " + " * ".join(f"I(x + {i})" for i in range(40))),
        lambda: LARGE.astype({"id": str}).cam.mean("y", weights="u", calibrated="id"),
        lambda: DAILY.cam.groupby(pd.Grouper(freq="ms")),
        lambda: DAILY.to_xarray().cam.resample(time="ms"),
        lambda: pd.DataFrame(np.eye(20, 2500) / 2).cam.mean(0, aux=list(range(1, 2500))),
        lambda: LARGE.cam.groupby(["id", "u"]).quantile("y", np.linspace(0.1, 0.9, 200)),
    ],
)
def test_what_is_too_large_is_refused(call):
    with pytest.raises(CamError, match="and the limit is"):
        call()
