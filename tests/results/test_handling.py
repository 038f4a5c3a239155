"""What test() reads, and what a result bears before it is compared."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from support import CALLS, approx, assert_same, gaussian, scattered

from pandas_cam import CamError, CamWarning

FRAME = gaussian(400).assign(g=np.arange(400) % 5, site=np.repeat(list("pqrs"), 100))


@pytest.mark.parametrize("contrast", ["a - x", "a = x", "a + x = 1", "2 * a - 1", "a = 0, x = b"])
def test_a_contrast_is_that_of_statsmodels(contrast):
    peer = smf.ols("y ~ a + x + b", FRAME).fit(cov_type="HC1").wald_test(contrast, scalar=True)
    test = FRAME.cam.ols("y ~ a + x + b").cam.test(contrast)
    assert [test.statistic, test.df] == approx([peer.statistic, peer.df_denom])


@pytest.mark.parametrize("text", ["site - x", "y ~ x", "x - nothing"])
def test_what_is_neither_term_nor_contrast_is_refused(text):
    with pytest.raises(CamError, match="cannot read"):
        FRAME.cam.ols("y ~ site + x").cam.test(text)


@pytest.mark.parametrize(
    ("term", "df"),
    [("C(g,Poly)", 4), ("I(x-1)", 1), ("bs(x,df = 4)", 4), ('C(site,Treatment("q")):x', 4)],
)
def test_a_term_is_found_as_it_was_typed(term, df):
    assert FRAME.cam.ols(f"y ~ {term}").cam.test(term).df == df


def test_a_nested_factor_is_tested_on_what_can_be_estimated(tmp_path):
    frame = FRAME.assign(urban=(FRAME["site"] > "q") * 1.0, y=FRAME["y"] + (FRAME["site"] == "s"))
    with pytest.warns(CamWarning, match="cannot tell"):
        frame.cam.groupby(frame["g"] > 9).ols("y ~ urban + site").to_netcdf(tmp_path / "fit.nc")
    result = xr.load_dataset(tmp_path / "fit.nc").isel(g=0)
    peer = smf.ols("y ~ site", frame).fit(cov_type="HC1")
    peer = peer.wald_test("site[T.q] = 0, site[T.r] = site[T.s]", scalar=True)
    assert [(test := result.cam.test("site")).statistic, test.df] == approx([peer.statistic, 2])
    assert result.cam.test("site[T.r] - site[T.s]").pvalue < 1e-6
    assert result.cam.test("urban").df == 0
    with pytest.warns(CamWarning, match="leaves them out"):
        result.drop_vars("aliased_cov").cam.test("site")


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_no_ordinary_handling_spoils_a_result(name):
    result = CALLS[name](scattered().cam)
    some = result[["estimate", "se", "ci_low", "ci_high"]]
    for handled in (result.round(3), result.round(0), result.astype("float32"), some):
        assert len(handled.cam.summary()) == result.estimate.size
        for function in (np.exp, abs, lambda e: 0 * e, lambda e: 1 - e):
            with warnings.catch_warnings():
                if function is abs and (handled.estimate == 0).any():
                    warnings.filterwarnings("ignore", ".* is flat at the estimates")
                assert len(handled.cam.transform(function).cam.summary()) == result.estimate.size


@pytest.mark.parametrize("groups", [5, 300])
def test_independent_groups_stay_so(groups):
    result = gaussian(6000).assign(g=np.arange(6000) % groups).cam.groupby("g").mean("y")
    expected, fields = result.cam.compare(reference=0), ["estimate", "se", "ci_low", "ci_high"]
    for handled in (result.round(5), result.astype("float32"), result[[*fields, "ci_df"]]):
        differences = handled.cam.compare(reference=0)
        assert_same(differences, expected, 1e-3, fields)
        assert len(differences.cam.summary()) == groups - 1
    assert len(result.cam.transform(lambda e: e / e.sel(g=0)).cam.summary()) == groups
    with pytest.warns(CamWarning, match="rounded to 0.1"):
        result.round(1).cam.compare(reference=0)


@pytest.mark.parametrize("groups", [2, 300])
def test_groups_of_two_calls_are_not_taken_as_independent(groups):
    frame = gaussian(6000).assign(g=np.arange(6000) % groups)
    first = frame.cam.groupby("g").mean("y")
    second = frame.assign(g=-1 - frame["g"]).cam.groupby("g").mean("y")
    for joined in (
        xr.concat([first.isel(g=[0]), second.isel(g=[-1])], "g", data_vars="all"),
        xr.concat([first.isel(g=0, drop=True), second.isel(g=-1, drop=True)], "g", data_vars="all"),
    ):
        with pytest.raises(CamError, match="joined from several"):
            joined.cam.compare("g")


def test_a_reused_coordinate_does_not_make_cells_independent():
    sites = gaussian(2500).assign(g=np.arange(2500) % 250).cam.groupby("g").mean("y")["g"]
    cells = xr.Dataset({"y": (("time", "g"), np.random.default_rng(0).normal(size=(30, 250)))})
    for result in (
        cells.assign_coords(g=sites).cam.mean("y", dim="time"),
        cells.cam.mean("y", dim="time").assign_coords(g=sites),
    ):
        with pytest.raises(CamError, match="needs the covariance"):
            result.isel(g=[0, 1]).cam.compare()


def test_single_precision_keeps_its_errors_through_a_transform():
    result = (gaussian(50_000) + 288).cam.mean(["y", "x"])
    shifted = result.astype("float32").cam.transform(lambda e: e - 273.15)
    assert shifted.se.values == approx(result.se, rel=1e-3)
    assert pd.notna(shifted.cam.compare().pvalue)
