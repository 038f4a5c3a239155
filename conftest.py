"""Settings for the tests and the docstring examples."""

import os

# Test workers already fill the cores, and more threads only fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace: dict[str, object]) -> None:
    import pandas_cam

    doctest_namespace["pandas_cam"] = pandas_cam
