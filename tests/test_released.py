"""What the first release stored still opens, and its classic numbers stand."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from released.record import FOLDER, STORED, classic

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


@pytest.mark.parametrize("key", RECORDED)
@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_classic_numbers_do_not_move(key):
    found = classic(*key.split())
    for field, values in RECORDED[key].items():
        np.testing.assert_allclose(found[field], values, 1e-7, 1e-12, err_msg=field)
