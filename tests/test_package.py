import ast
import graphlib
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from support import CALLS, ROOT

import pandas_cam
from pandas_cam._accessors.estimators import Estimators
from pandas_cam._accessors.partitioned import DaskAccessor
from pandas_cam._options import DEFAULTS, Keywords


def run(*arguments, cwd):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=True)


@pytest.mark.slow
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


LAYERS = [
    "_accessors", "_dask", "_run", "_statistics", "_contract", "_input", "_smoothing", "_results",
    "_cam", "_outcome_model", "_plan", "_response_model", "_search", "_axes", "_engine",
    "_variance", "_summaries", "_options", "_progress", "_errors", "_arrays",
]  # fmt: skip
PACKAGE = Path(pandas_cam.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
}
IMPORTS = {
    name: re.findall(r"from pandas_cam\.(_[\w.]+) import", SOURCES[name]) for name in SOURCES
}


def test_no_import_runs_upward_or_in_a_cycle():
    depth = {folder: position for position, folder in enumerate(LAYERS)}
    pairs = [(name, each) for name in IMPORTS for each in IMPORTS[name]]
    assert len(pairs) > 100
    for name, imported in pairs:
        assert depth.get(name.split(".")[0], -1) <= depth[imported.split(".")[0]], (name, imported)
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_only_statistics_with_a_route_of_their_own_know_the_engine():
    assert "_statistics.cox" in IMPORTS
    engine = "_engine", "_plan", "_outcome_model", "_response_model", "_variance"
    knowing = {
        name.removeprefix("_statistics.")
        for name, imported in IMPORTS.items()
        if name.startswith("_statistics") and any(each.startswith(engine) for each in imported)
    }
    assert len(knowing) <= 12
    assert not knowing & {"moments", "solve", "cox"}


def test_calls_holds_every_estimator():
    assert {name for name in vars(Estimators) if name[0] != "_"} - CALLS.keys() == {"patterns"}


def test_each_estimator_is_declared_once():
    frame = pd.DataFrame({"g": [1]})
    for name, method in vars(Estimators).items():
        if not name.startswith("_"):
            for accessor in (
                pd.DataFrame.cam,
                type(frame.cam.groupby("g")),
                xr.Dataset.cam,
                DaskAccessor,
            ):
                assert getattr(accessor, name) is method
    with pytest.raises(TypeError, match="dim= is for xarray"):
        frame.cam.mean("g", dim="index")


def test_help_shows_every_keyword_in_plain_words():
    frame = pandas_cam.datasets.cohort()
    assert DEFAULTS.keys() == Keywords.__annotations__.keys()
    for holder in (frame.cam, frame.cam.groupby("sex")["bmi"], frame.to_xarray().cam):
        for name, method in inspect.getmembers(holder, inspect.ismethod):
            if not name.startswith("_"):
                assert not re.search("[α-ω]|{[a-z_]+}", method.__doc__.split(">>>")[0]), name
        parameters = inspect.signature(holder.mean).parameters
        assert DEFAULTS.keys() < parameters.keys()
        assert all(re.search(rf"^(\w+, )?{key}\b", holder.mean.__doc__, re.M) for key in DEFAULTS)
    assert frame.cam.mean("bmi", "wgt", **DEFAULTS).identical(frame.cam.mean("bmi", "wgt"))
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        frame.cam.mean("bmi", weight="wgt")


@pytest.mark.slow
def test_every_imported_library_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    listed = project["dependencies"] + extras["plot"] + extras["dask"] + extras["learn"]
    declared = {re.match(r"\w+", name.replace("scikit-", "sk"))[0] for name in listed}
    imported = set()
    for path in Path(pandas_cam.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [n.name for n in node.names]
                )
                imported |= {name.split(".")[0] for name in names}
    assert imported - sys.stdlib_module_names - {"pandas_cam"} == declared
