"""The fast paths for many rows agree with the plain one, in little memory."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from support import CALLS, approx, assert_same, gaussian

from pandas_cam import CamWarning
from pandas_cam import _summaries as ranks
from pandas_cam._cam import influence
from pandas_cam._engine import table
from pandas_cam._response_model import balancing as balancing_weights
from pandas_cam._smoothing import variance

pytestmark = pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")


def plain(monkeypatch):
    """All rows in one block, and no large-sample shortcut."""
    for name in ("MIN_BLOCK_VALUES", "BLOCK_VALUES"):
        monkeypatch.setattr(table, name, 10**12)
    for module in (balancing_weights, influence):
        monkeypatch.setattr(module, "NEGLIGIBLE", 0.0)


@pytest.mark.parametrize(
    "name", ["mean", "var", "corr", "quantile", "ols", "glm", "density", "regress"]
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "classic"},
        {"weights": "w"},
        {"cluster": "c"},
        {"strata": "w", "propensity": "b"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_blocks_agree_with_one_pass(name, options, monkeypatch):
    frame = gaussian(40_000, y=0.4, x=0.1, a=0.2).assign(
        w=lambda f: 1 + f.index % 3, c=lambda f: f.index % 500
    )
    fast = CALLS[name](frame.cam, **options)
    plain(monkeypatch)
    slow = CALLS[name](frame.cam, **options)
    assert_same(fast, slow, 1e-7, ["estimate", "cc_estimate", "gamma", "n"])
    assert_same(fast, slow, 5e-4, ["se", "cc_se"])
    # A p-value moves by several times the share that its standard error does.
    assert_same(fast, slow, 5e-3, ["mcar_pvalue"])


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "few"},
        {"cluster": "c", "strata": "few", "weights": "w"},
        {"strata": "few", "fpc": "size"},
        {"propensity": "b"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
def test_a_curves_units_may_lie_in_several_parts(options, monkeypatch):
    frame = gaussian(900, y=0.4).assign(c=lambda f: f.index % 60, w=lambda f: f.index % 7, size=2e3)
    frame["few"] = frame["c"] % 4
    at_once = CALLS["density"](frame.cam, **options)
    monkeypatch.setattr(variance, "_ROWS_AT_ONCE", 100)
    assert_same(CALLS["density"](frame.cam, **options), at_once, 1e-9)


def test_many_patterns_and_categories(monkeypatch):
    frame = gaussian(60_000, columns="yabcdef", **dict.fromkeys("yabcdef", 0.2))
    frame["g"] = np.where(frame["f"] > 0, "p", "q")
    fast = frame.cam.mean("y", aux=list("abcdeg"))
    plain(monkeypatch)
    slow = frame.cam.mean("y", aux=list("abcdeg"))
    assert_same(fast, slow, 1e-9, ["estimate", "gamma"])
    assert fast.se == approx(slow.se, rel=1e-3)


@pytest.mark.parametrize("at_random", [False, True])
@pytest.mark.slow
def test_columns_near_a_billion(at_random, monkeypatch):
    frame = gaussian(2_000_000, columns="yab")
    gaps = (
        frame["a"] > frame["b"] + gaussian(2_000_000, 1)["y"] if at_random else frame.index % 2 == 0
    )
    frame["y"] = (frame["y"] * (1 + 0.3 * frame["a"])).mask(gaps)
    options = {"aux": ["a", "b"], "model": "linear", "shrink": False}
    result = (frame + 1e9).cam.mean("y", **options)
    design = sm.add_constant(frame[["a", "b"]])
    expected = sm.OLS(frame["y"], design, missing="drop").fit().predict(design).mean()
    if at_random:
        expected = frame.cam.mean("y", **options).estimate
    assert result.estimate - 1e9 == approx(expected, abs=result.se.item() / 100)
    plain(monkeypatch)
    assert result.se == approx(frame.cam.mean("y", **options).se, rel=1e-3)


LONG_TAILED = {
    "normal": lambda rng, size: rng.normal(size=size),
    "tied": lambda rng, size: rng.poisson(3, size) * 1.0,
    "mostly zero": lambda rng, size: rng.lognormal(size=size) * (rng.random(size) < 0.3),
    "no mean": lambda rng, size: rng.pareto(0.5, size),
    "far apart": lambda rng, size: rng.normal(size=size) + 1e9 * (rng.random(size) < 0.4),
}


@pytest.mark.parametrize("kind", LONG_TAILED)
@pytest.mark.filterwarnings("ignore:.*where the others lie")
def test_the_baselines_quantiles_are_exact_without_a_sort(kind):
    rng, levels = np.random.default_rng(0), [0.01, 0.3, 0.5, 0.9]
    frame = pd.DataFrame({"y": LONG_TAILED[kind](rng, 60_001), "w": rng.integers(1, 4, 60_001)})
    for weights, rows in (None, frame), ("w", frame.loc[frame.index.repeat(frame["w"])]):
        found = frame.cam.quantile("y", levels, weights=weights).cc_estimate
        np.testing.assert_allclose(found, rows["y"].quantile(levels), rtol=1e-12)


@pytest.mark.parametrize("shape", [np.asarray, np.round, lambda a: np.exp(6 * a)])
@pytest.mark.parametrize("options", [{}, {"propensity": ...}, {"model": "flexible"}], ids=str)
@pytest.mark.filterwarnings("ignore:.*where the others lie")
def test_ranks_by_class_are_as_good_as_exact_ones(shape, options, monkeypatch):
    frame = gaussian(40_000, y=0.5).assign(a=lambda f: shape(f["a"]))
    call = frame.cam.mean if options else frame.cam.median
    by_class = call("y", aux="a", **options)
    monkeypatch.setattr(ranks, "MAX_EXACT_ROWS", 10**9)
    exact = call("y", aux="a", **options)
    assert abs(by_class.estimate - exact.estimate) < 0.02 * exact.se
    assert by_class.se == approx(exact.se, rel=0.01)


def test_without_closing_in_a_long_tail_hides_the_ranks(monkeypatch):
    frame = gaussian(40_000, y=0.5).assign(a=lambda f: np.exp(6 * f["a"]))
    with warnings.catch_warnings(action="ignore", category=CamWarning):
        efficiency = frame.cam.median("y", aux="a", model="linear").efficiency
        monkeypatch.setattr(ranks, "_ZOOMS", 0)
        assert frame.cam.median("y", aux="a", model="linear").efficiency < efficiency - 0.05


@pytest.mark.parametrize("name", ["quantile", "glm", "mean"])
def test_row_order_and_units_change_nothing_among_many_rows(name):
    frame = gaussian(40_000, y=0.5).assign(b=lambda f: np.exp(f["b"]))
    options = {"propensity": ...} if name == "mean" else {}
    other = frame.sample(frac=1, random_state=0).assign(a=lambda f: 7 - 1e3 * f["a"])
    assert_same(*(CALLS[name](f.cam, model="linear", **options) for f in (other, frame)), 1e-6)
    # The search reads a sample, which is another one in another order.
    found, expected = (CALLS[name](f.cam, **options) for f in (other, frame))
    assert (abs(found.estimate - expected.estimate) < expected.se / 10).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda cam: cam.median("y", aux=["x", "a"]),
        lambda cam: cam.mean("y", aux=["x", "a"], propensity=...),
        lambda cam: cam.sum("y", aux="a", strata="s", cluster="c"),
        lambda cam: cam.glm("high ~ x", "binomial", aux="a", model="linear"),
        lambda cam: cam.groupby("g").mean("y", aux=["x", "a"]),
        lambda cam: cam.density("y", aux="x", grid=8, cluster="c"),
    ],
    ids=["median", "propensity", "design", "glm", "groups", "density"],
)
@pytest.mark.slow
def test_other_paths_need_less_than_twice_their_columns(call):
    frame = gaussian(1_000_000, columns="yxa", y=0.5).assign(c=lambda f: f.index % 1000)
    frame["s"], frame["high"] = frame["c"] % 20, np.sign(frame["y"]).clip(0)
    frame["g"] = frame.index // 1000
    call(frame[:2000].cam)
    tracemalloc.start()
    call(frame.cam)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 3 * 8 * len(frame)


@pytest.mark.parametrize("job", ["mean", "corr", "nullable", "field"])
@pytest.mark.slow
def test_moments_need_less_memory_than_their_columns(job):
    frame = gaussian(1_200_000, columns="yxa", y=0.5)
    frame = frame.astype("Float64") if job == "nullable" else frame
    size = frame.memory_usage(index=False).sum()
    if job == "field":
        data = xr.Dataset(
            {k: (("time", "cell"), v.to_numpy().reshape(400, -1).copy()) for k, v in frame.items()}
        )
    call = {
        "corr": lambda: frame.cam.corr("y", "x", aux="a"),
        "field": lambda: data.cam.mean("y", aux=["x", "a"], dim="time"),
    }.get(job, lambda: frame.cam.mean("y", aux=["x", "a"]))
    call()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size
