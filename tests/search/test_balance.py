"""df.cam.balance."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit
from support import approx, gaussian

from pandas_cam import CamError


def driven(rows=4000):
    frame = gaussian(rows, rho=0.3).assign(k=lambda f: np.where(f["x"] > 0, "$p$", "q"))
    frame["p"] = expit(frame["a"] - frame["b"] ** 2 / 2 + 0.5).clip(0.1, 0.9)
    return frame.assign(y=frame["y"].where(np.random.default_rng(1).random(rows) < frame["p"]))


def test_before_is_the_standardised_difference_and_after_is_near_zero():
    frame = driven()
    found = frame.cam.balance("y", aux=["a", "b", "k"])
    columns = frame[["a", "b"]]
    expected = (columns[frame["y"].notna()].mean() - columns.mean()) / columns.std(ddof=0)
    assert found.before.sel(term=["a", "b"]).values == approx(expected)
    assert abs(found.after).max() < 0.06 < 0.2 < abs(found.before).max()
    assert set(found.attrs["response_terms"].split(", ")) < set(found.term.values)
    assert found.n_effective < found.n_complete == frame["y"].count()
    assert found.attrs["response_terms"] == frame.cam.mean("y", aux=["a", "b", "k"]).response_terms


def test_with_known_chances_it_is_the_weighted_mean():
    frame = driven()
    found = frame.cam.balance("y", aux="a", probability="p", method="classic")
    weights = frame["y"].notna() / frame["p"]
    difference = np.average(frame["a"], weights=weights) - frame["a"].mean()
    assert found.after.sel(term="a") == approx(difference / frame["a"].std(ddof=0))
    assert found.n_effective == approx(weights.sum() ** 2 / (weights**2).sum())


def test_without_weights_nothing_changes():
    found = gaussian(1000, y=0.3).cam.balance("y", aux=["a", "b"])
    assert found.after.values == approx(found.before)
    assert found.n_effective == approx(found.n_complete)


def test_sampling_weights_are_a_term():
    frame = driven().assign(w=lambda f: np.exp(f["a"] / 2))
    found = frame.cam.balance("y", weights="w").sel(term="w")
    assert abs(found.after) < found.before / 4


def test_it_takes_the_columns_of_a_regression_and_incomplete_auxiliaries():
    frame = driven()
    frame = frame.assign(
        x=frame["x"].mask(frame.index % 5 == 0), b=frame["b"].mask(frame.index % 7 == 0)
    )
    found = frame.cam.balance(["y", "x"], aux=["a", "b"])
    assert found.n_complete == len(frame.dropna(subset=["y", "x"]))
    assert abs(found.after.sel(term="a")) < 0.05


def test_it_is_tabled_plotted_and_stored(tmp_path):
    found = driven().cam.balance("y", aux=["a", "b", "k"])
    assert found.cam.summary().shape == (found.sizes["term"], 2)
    ax = found.cam.plot()
    ax.figure.canvas.draw()
    assert {label.get_text() for label in ax.get_yticklabels()} == set(found.term.values)
    assert sorted(ax.lines[-1].get_xdata()) == approx(np.sort(found.after))
    found.to_netcdf(tmp_path / "balance.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "balance.nc"), found)


def test_a_column_that_no_row_has_is_an_error():
    with pytest.raises(CamError, match="'y'"):
        driven().assign(y=np.nan).cam.balance("y", aux="a")
