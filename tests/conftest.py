import pytest

from pandas_cam._response_model.dependence import Links


@pytest.fixture
def constant_chances(monkeypatch):
    """The default never fits weights, so that a test sees the rest of the estimator alone."""
    monkeypatch.setattr(Links, "excess", lambda self, columns, level=0: 0.0 * columns)
