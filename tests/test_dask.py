import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.linear_model import LinearRegression
from support import CALLS, assert_same, scattered

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamError, CamWarning

OFFERED = ["mean", "means", "var", "std", "cov", "corr", "ols", "density", "ratio", "predict"]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def make_frame(rows=900):
    frame = scattered(rows)
    frame["g"] = pd.cut(frame["b"], [-9, -1, 1, 9], labels=["low", "mid", "high"])
    frame["t"] = frame["g"].astype(object)
    frame["k"], frame["w"] = np.arange(rows) % 3, 1.0 + np.arange(rows) % 4
    # Whole partitions then lack a level, or any complete row.
    return frame.sort_values(["t", "y"]).reset_index(drop=True)


def split(frame, cuts=(0, 0, 1, 40, 300, 300, 830)):
    """Uneven partitions, some of them empty."""
    parts = [frame[start:stop] for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=frame[:0])


def agree(ours, expected):
    assert ours.pattern.values.tolist() == expected.pattern.values.tolist()
    assert_same(
        ours, expected, 1e-7, ["estimate", "cc_estimate", "gamma", "n", "n_complete", "mcar_pvalue"]
    )
    np.testing.assert_allclose(ours.se, expected.se, rtol=1e-3)
    if "cov_row" in expected:
        np.testing.assert_allclose(ours.cam.covariance(), expected.cam.covariance(), rtol=2e-3)


@pytest.mark.parametrize("name", OFFERED)
@pytest.mark.parametrize("options", [{}, {"method": "classic"}, {"weights": "w"}], ids=str)
def test_equals_the_in_memory_answer(name, options):
    frame = make_frame()
    agree(CALLS[name](split(frame).cam, **options), CALLS[name](frame.cam, **options))


@pytest.mark.parametrize(
    "call",
    [
        lambda cam: cam.mean("y", aux=["g", "a"]),
        lambda cam: cam.mean("y", aux=["t", "x", "a", "b"]),
        lambda cam: cam.var("y", model="a * t + np.tanh(x)"),
        lambda cam: cam.ols("y ~ x * g + C(k)", aux="a", weights="w"),
        lambda cam: cam.density("y", aux="t", full_output=True),
        lambda cam: cam.density(["y", "x"], grid=20, kernel="epanechnikov", full_output=True),
    ],
)
@pytest.mark.parametrize("rows", [900, 30_000])
def test_categories_formulas_and_binning(call, rows):
    frame = make_frame(rows)
    unknown = dd.from_pandas(frame, npartitions=11)
    unknown["g"] = unknown["g"].cat.as_unknown()
    expected = call(frame.cam)
    for partitioned in (split(frame), unknown):
        result = call(partitioned.cam)
        assert result.estimate.indexes.keys() == expected.estimate.indexes.keys()
        agree(result, expected)


def test_categories_that_differ_between_partitions():
    frame = make_frame()
    agree(
        split(frame).astype({"t": "category"}).cam.ols("y ~ t", aux="a"),
        frame.cam.ols("y ~ t", aux="a"),
    )


def test_patterns():
    frame = make_frame()
    assert split(frame).cam.patterns().identical(frame.cam.patterns())
    assert split(frame).cam.patterns(["t", "y"]).identical(frame.cam.patterns(["t", "y"]))


@pytest.mark.parametrize(("name", "limit"), [("mean", 2), ("corr", 3), ("ols", 5), ("density", 5)])
def test_the_number_of_passes_is_small_and_fixed(name, limit):
    for partitions in (2, 20):
        reads = []

        def counted(part, reads=reads):
            reads.append(len(part))
            return part

        frame = make_frame()
        parts = [dask.delayed(counted)(frame[i::partitions]) for i in range(partitions)]
        CALLS[name](dd.from_delayed(parts, meta=frame[:0]).cam)
        assert 0 < len(reads) <= limit * partitions


def test_bad_data_in_one_partition():
    frame = make_frame()
    with pytest.raises(CamError, match="'a' has infinite values"):
        split(frame.assign(a=frame["a"].mask(frame.index == 850, np.inf))).cam.mean("y", aux="a")
    with pytest.raises(CamError, match="'t' holds numbers as text"):
        split(frame.assign(t=frame["w"].cumsum().astype(str))).cam.mean("y", aux="t")
    with pytest.warns(CamWarning, match="case or spaces"):
        split(frame.assign(t=frame["t"].mask(frame.index == 850, "LOW"))).cam.mean("y", aux="t")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *[
            (CALLS[name], name)
            for name in ("ustat", "quantile", "glm", "estimate", "regress", "sum")
        ],
        (lambda cam: cam.describe(), "describe"),
        (lambda cam: cam.groupby("t"), "groupby"),
        (lambda cam: cam.models("y"), "models"),
        (lambda cam: cam.mean("y", aux=...), "aux=..."),
        (lambda cam: cam.mean("y", cluster="k"), "cluster="),
        (lambda cam: cam.mean("y", strata="k"), "strata="),
        (lambda cam: cam.mean("y", serial=True), "serial="),
        (lambda cam: cam.mean("y", propensity="k"), "propensity="),
        (lambda cam: cam.mean("y", controls={"a": len}), "controls="),
        (lambda cam: cam.mean("y", model=LinearRegression()), "model="),
        (lambda cam: cam.density("y", at={"y": [0]}), "at="),
        (lambda cam: cam.ols("y ~ center(x)"), "one row alone"),
        (lambda cam: cam.ols("y ~ I(x / x.std())"), "one row alone"),
    ],
)
def test_what_is_not_supported_says_so(call, message):
    with pytest.raises(NotImplementedError, match=message):
        call(split(make_frame()).cam)


def test_on_a_cluster_of_processes(tmp_path):
    frame = make_frame(20_000)
    dd.from_pandas(frame, npartitions=5).to_parquet(tmp_path)
    field = frame[["y", "a"]].assign(cell=frame.index % 4, row=frame.index // 4)
    field = field.set_index(["cell", "row"]).to_xarray()
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, Client(cluster) as client, dask.config.set(scheduler=client):
        stored = dd.read_parquet(tmp_path)
        for name in OFFERED:
            agree(CALLS[name](stored.cam), CALLS[name](frame.cam))
        agree(stored.cam.ols("y ~ x + t", aux="a"), frame.cam.ols("y ~ x + t", aux="a"))
        assert stored.cam.patterns().identical(frame.cam.patterns())
        lazy = field.chunk(cell=1).cam.mean("y", aux="a", dim="row")
        assert_same(lazy.compute(), field.cam.mean("y", aux="a", dim="row"))
