"""shift= on mean, and its plot."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from support import approx, assert_identity, assert_same, gaussian, scattered

from pandas_cam import CamError, CamWarning


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"cluster": "c"}, {"propensity": ...}, {"method": "classic"}],
    ids=str,
)
def test_it_moves_the_mean_by_the_share_of_missing_values(options):
    frame = scattered().assign(w=lambda f: 1 + f.index % 3, c=lambda f: f.index % 40)
    plain = frame.cam.mean("y", aux="a", **options)
    found = frame.cam.mean("y", aux="a", shift=[-2, 0, 1], **options)
    share = np.average(frame["y"].isna(), weights=frame["w"] if "weights" in options else None)
    assert found.estimate.values == approx(float(plain.estimate) + share * np.array([-2, 0, 1]))
    assert_same(found.sel(shift=0), plain)
    assert_same(found.sel(shift=1), frame.cam.mean("y", aux="a", shift=1, **options))
    assert_identity(found)


def test_the_interval_counts_the_error_of_that_share():
    frame = gaussian(400 * 200, y=0.4).assign(run=lambda f: f.index // 200)
    found = frame.cam.groupby("run").mean("y", aux="a", shift=[4]).squeeze("shift")
    assert ((found.ci_low < 1.6) & (found.ci_high > 1.6)).mean() == approx(0.95, abs=0.033)


def test_shifts_covary_and_survive_a_file(tmp_path):
    frame = scattered()
    frame.cam.mean(["y", "x"], shift=[0, 1]).to_netcdf(tmp_path / "shifted.nc")
    step = xr.load_dataset(tmp_path / "shifted.nc").cam.compare("shift").squeeze("comparison")
    gaps = frame[["y", "x"]].isna()
    assert step.estimate.values == approx(gaps.mean())
    assert step.se.values == approx(gaps.sem(), rel=0.01)


def test_the_plot_marks_where_the_interval_reaches_the_reference():
    frame = (scattered() + 0.3).cam
    found = frame.mean("y", aux="a", shift=np.linspace(-2, 0.5, 26))
    for reference in (None, 0.1):
        marks = [text.xy[0] for text in found.cam.plot(reference=reference).texts]
        tipped = frame.mean("y", aux="a", shift=marks)
        assert [tipped.ci_low[0], tipped.ci_high[1]] == approx([reference or 0] * 2, abs=1e-3)
    assert not (scattered() + 50).cam.mean("y", shift=[0, 1]).cam.plot().texts
    plt.close("all")


def test_refusals():
    for shift in ("up", [], [np.nan], [[1]]):
        with pytest.raises(CamError, match="in the units of 'y'"):
            scattered().cam.mean("y", shift=shift)


def test_nothing_to_shift_is_said():
    cam = gaussian(x=0.3).cam
    for call in lambda: cam.mean("y", shift=1), lambda: cam.ols("y ~ x", shift=1):
        with pytest.warns(CamWarning, match="none to move"):
            call()


@pytest.mark.parametrize("bound", [0, 1])
def test_a_share_at_its_bound_is_that_of_the_filled_column(bound):
    frame = gaussian(1000, y=0.4).assign(y=lambda f: np.sign(f["y"]).clip(0))
    filled, shift = frame["y"].fillna(bound), 4 * bound - 2
    with pytest.warns(CamWarning, match="between 0 and 1"):
        mean, fit = frame.cam.mean("y", "a", shift=shift), frame.cam.ols("y ~ 1", shift=shift)
    for result in mean, fit:
        assert result.estimate.item() == approx(filled.mean(), abs=0.002)
        assert result.se.item() == approx(filled.sem(), rel=0.05)
