import os

# Test workers already fill the cores, and more threads only fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest

from pandas_cam._plan import terms


@pytest.fixture
def constant_chances(monkeypatch):
    """The default never fits weights, so that a test sees the rest of the estimator alone."""

    def nothing(sample, dictionary, missingness, models):
        return [[[]] * sample.cells for _ in missingness.steps]

    monkeypatch.setattr(terms, "search_steps", nothing)
