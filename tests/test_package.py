import inspect
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr

import pandas_cam


def run(*arguments, cwd):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=True)


def test_import_loads_no_heavy_library(tmp_path):
    code = "import sys, pandas_cam; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(run("-c", code, cwd=tmp_path).stdout.split())
    assert "pandas_cam" in loaded
    assert not loaded & {"statsmodels", "patsy", "matplotlib", "dask", "sklearn"}


def test_the_demo_shows_the_baseline_beside_cam(tmp_path):
    output = run("-m", "pandas_cam", cwd=tmp_path)
    result = pandas_cam.datasets.cohort().cam.mean("bmi", aux=["wgt", "sex"])
    assert f"{result.estimate:.3f}" in output.stdout
    assert f"{result.cc_estimate:.3f}" in output.stdout
    assert output.stderr == ""


@pytest.mark.parametrize("accessor", [pd.DataFrame.cam, xr.Dataset.cam, xr.DataArray.cam])
def test_every_method_documents_its_arguments_with_an_example(accessor):
    for name, method in inspect.getmembers(accessor, inspect.isfunction):
        if not name.startswith("_"):
            assert ">>>" in method.__doc__
            assert all(
                arg in method.__doc__ for arg in list(inspect.signature(method).parameters)[1:]
            )
