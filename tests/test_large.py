"""The fast paths for many rows agree with the plain one, in little memory."""

import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from support import CALLS, approx, assert_same, gaussian

from pandas_cam._core import fit_influence, influence, rows

pytestmark = pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")


def plain(monkeypatch):
    """All rows in one block, and no large-sample shortcut."""
    for name in ("MIN_BLOCK_VALUES", "BLOCK_VALUES"):
        monkeypatch.setattr(rows, name, 10**12)
    for module in (fit_influence, influence):
        monkeypatch.setattr(module, "NEGLIGIBLE", 0.0)


@pytest.mark.parametrize(
    "name", ["mean", "var", "corr", "quantile", "ols", "glm", "density", "regress"]
)
@pytest.mark.parametrize(
    "options", [{}, {"method": "classic"}, {"weights": "w"}, {"cluster": "c"}], ids=str
)
def test_blocks_agree_with_one_pass(name, options, monkeypatch):
    frame = gaussian(40_000, y=0.4, x=0.1, a=0.2).assign(
        w=lambda f: 1 + f.index % 3, c=lambda f: f.index % 500
    )
    fast = CALLS[name](frame.cam, **options)
    plain(monkeypatch)
    slow = CALLS[name](frame.cam, **options)
    assert_same(fast, slow, 1e-7, ["estimate", "cc_estimate", "gamma", "n"])
    assert_same(fast, slow, 5e-4, ["se", "cc_se", "mcar_pvalue"])


def test_many_patterns_and_categories(monkeypatch):
    frame = gaussian(60_000, columns="yabcdef", **dict.fromkeys("yabcdef", 0.2))
    frame["g"] = np.where(frame["f"] > 0, "p", "q")
    fast = frame.cam.mean("y", aux=list("abcdeg"))
    plain(monkeypatch)
    slow = frame.cam.mean("y", aux=list("abcdeg"))
    assert_same(fast, slow, 1e-9, ["estimate", "gamma"])
    assert fast.se == approx(slow.se, rel=1e-3)


@pytest.mark.parametrize("at_random", [False, True])
def test_columns_near_a_billion(at_random, monkeypatch):
    frame = gaussian(2_000_000, columns="yab")
    gaps = frame["a"] > frame["b"] if at_random else frame.index % 2 == 0
    frame["y"] = (frame["y"] * (1 + 0.3 * frame["a"])).mask(gaps)
    result = (frame + 1e9).cam.mean("y", aux=["a", "b"], shrink=False)
    design = sm.add_constant(frame[["a", "b"]])
    expected = sm.OLS(frame["y"], design, missing="drop").fit().predict(design).mean()
    assert result.estimate - 1e9 == approx(expected, abs=1e-6)
    plain(monkeypatch)
    assert result.se == approx(frame.cam.mean("y", aux=["a", "b"]).se, rel=1e-3)


@pytest.mark.parametrize("job", ["mean", "corr", "nullable", "groups", "field"])
def test_moments_need_less_memory_than_their_columns(job):
    frame = gaussian(1_200_000, columns="yxa", y=0.5)
    frame = frame.astype("Float64") if job == "nullable" else frame
    size, keys = frame.memory_usage(index=False).sum(), np.arange(len(frame)) % 1000
    if job == "field":
        data = xr.Dataset(
            {k: (("time", "cell"), v.to_numpy().reshape(400, -1).copy()) for k, v in frame.items()}
        )
    frame["key"] = keys
    call = {
        "corr": lambda: frame.cam.corr("y", "x", aux="a"),
        "groups": lambda: frame.cam.groupby("key").mean("y", aux=["x", "a"]),
        "field": lambda: data.cam.mean("y", aux=["x", "a"], dim="time"),
    }.get(job, lambda: frame.cam.mean("y", aux=["x", "a"]))
    call()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size
