"""What the first release stored still opens, and its classic numbers stand."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from released.record import FOLDER, STORED, classic
from support import approx

from pandas_cam import CamError

RECORDED = json.loads((FOLDER / "classic.json").read_text())


def load(name):
    return (xr.load_dataarray if name == "density" else xr.load_dataset)(FOLDER / f"{name}.nc")


@pytest.mark.parametrize("name", STORED)
def test_stored_results_summarise_and_plot(name):
    result, field = load(name), "n" if name == "patterns" else "estimate"
    values = result if name == "density" else result[field]
    np.testing.assert_array_equal(result.cam.summary()[field], values.values.ravel())
    assert result.cam.plot().has_data()
    plt.close("all")


def test_stored_results_do_what_needs_no_covariance():
    stored = load("ols")
    odds = stored.cam.transform(np.exp)
    np.testing.assert_allclose(
        [odds.ci_low, odds.se], [np.exp(stored.ci_low), odds.estimate * stored.se], 1e-6
    )
    assert stored.cam.test("x")["statistic"] == approx(
        (stored.estimate / stored.se).sel(term="x") ** 2
    )
    assert load("mean").cam.covariance().shape == (1, 1)
    for method, arguments in [("covariance", []), ("compare", ["term"]), ("test", [["x", "site"]])]:
        with pytest.raises(CamError, match=f"{method}.. needs the covariance.*saved"):
            getattr(stored.cam, method)(*arguments)


@pytest.mark.parametrize("key", RECORDED)
@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_classic_numbers_do_not_move(key):
    found = classic(*key.split())
    for field, values in RECORDED[key].items():
        np.testing.assert_allclose(found[field], values, 1e-7, 1e-12, err_msg=field)
