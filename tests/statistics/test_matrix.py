"""Matrices of correlations and covariances."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import approx, assert_identity, assert_same, gaussian

from pandas_cam import CamError, CamWarning

pytestmark = pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")


def items(rows=400, seed=0, missing=0.25, names="pqrstu"):
    return gaussian(rows, seed, 0.6, names, **dict.fromkeys(names, missing))


def alpha(matrix):
    return len(matrix) / (len(matrix) - 1) * (1 - np.trace(matrix) / matrix.sum())


@pytest.mark.parametrize("name", ["corr", "cov"])
@pytest.mark.parametrize("missing", [0, 0.25])
def test_the_baseline_is_that_of_pandas(name, missing):
    frame = items(missing=missing)
    result = getattr(frame.assign(text=["k", "l"] * 200).cam, name)()
    assert result.estimate.dims == ("variable", "other")
    pd.testing.assert_frame_equal(
        result.cc_estimate.to_pandas(), getattr(frame, name)(), check_names=False
    )
    assert np.allclose(result.estimate, result.cc_estimate) == (not missing)
    assert np.array_equal(result.se, result.se.T)
    assert (result.attrs["statistic"], result.attrs["positive_semidefinite"]) == (name, 1)
    assert result.column.values.tolist() == list(frame)
    assert_identity(result)


def test_an_entry_is_its_pair_with_the_other_columns():
    frame = items()
    entry = frame.cam.corr(["p", "q", "r"], aux="s").sel(variable="q", other="p")
    assert_same(entry, frame.cam.corr("p", "q", aux=["r", "s"]))


@pytest.mark.slow
def test_order_units_and_containers_change_nothing(tmp_path):
    frame = items()
    result, other = frame.cam.corr(), frame.assign(p=1e6 + 30 * frame["p"]).iloc[::-1, ::-1]
    assert_same(other.cam.corr().sel(variable=list(frame), other=list(frame)), result, 1e-4)
    assert_same(frame.to_xarray().cam.corr(), result)
    result.to_netcdf(tmp_path / "matrix.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "matrix.nc"), result)
    groups = frame.assign(other=np.arange(400) % 2).cam.groupby("other").cov()
    assert groups.estimate.dims == ("other_", "variable", "other")


@pytest.mark.slow
def test_alpha_of_many_items_is_one_transform():
    frame = items(300, missing=0, names="abcdefghijklmnop")
    found = frame.cam.cov().cam.transform(alpha)
    left_out = np.array([alpha(frame.drop(i).cov().to_numpy()) for i in frame.index])
    assert found.estimate.item() == approx(alpha(frame.cov().to_numpy()))
    assert found.se.item() == approx(left_out.std() * np.sqrt(299), rel=0.03)


@pytest.mark.slow
def test_entries_cover_and_gain():
    runs = pd.concat({seed: items(seed=seed, names="pqrst") for seed in range(200)}, names=["run"])
    result, truth = runs.cam.groupby("run").cov(), 0.6 + 0.4 * np.eye(5)
    assert ((result.ci_low < truth) & (truth < result.ci_high)).mean() > 0.93
    assert ((result.estimate - truth) ** 2).mean() < 0.85 * (
        (result.cc_estimate - truth) ** 2
    ).mean()


def test_an_indefinite_matrix_is_named():
    frame = gaussian(90, rho=0.95, columns="pqr")
    frame.loc[:29, "p"] = frame.loc[30:59, "q"] = frame.loc[60:, "r"] = np.nan
    frame.loc[60:, "q"] *= -1
    with pytest.warns(CamWarning, match="not positive semi-definite"):
        assert frame.cam.corr().attrs["positive_semidefinite"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["p"], "two columns, or one list"), ([["p", "q"], "r"], "aux="), ([["p", "p"]], "each once")],
)
def test_bad_input(arguments, message):
    with pytest.raises(CamError, match=message):
        items().cam.corr(*arguments)
