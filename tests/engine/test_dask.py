import threading
import warnings
from functools import partial

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from gappy import at_random
from sklearn.linear_model import LinearRegression
from support import CALLS, assert_same, gaussian, scattered

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamError, CamWarning
from pandas_cam._dask import passes

IN_MEMORY = "ustat", "solve", "estimate", "regress", "margins", "cox", "describe"
IN_MEMORY += "survival", "ordinal", "multinomial", "quantreg", "spearman"
OFFERED = {name: CALLS[name] for name in CALLS if name not in IN_MEMORY}
OFFERED["proportions"] = lambda cam, **o: cam.proportions("level", aux=["a", "b"], **o)
DESIGNS = [
    {"cluster": "c"},
    {"strata": "k", "fpc": "size"},
    {"strata": "k", "cluster": "c", "weights": "some", "fpc": "size"},
    {"propensity": "w"},
    {"probability": "p", "cluster": "c"},
]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def make_frame(rows=900):
    frame = scattered(rows)
    frame["g"] = pd.cut(frame["b"], [-9, -1, 1, 9], labels=["low", "mid", "high"])
    frame["t"] = frame["g"].astype(object)
    frame["k"], frame["w"] = np.arange(rows) % 3, 1.0 + np.arange(rows) % 4
    frame["c"], frame["size"] = [f"unit {i % 150}" for i in range(rows)], rows + frame["k"]
    frame["some"], frame["p"] = frame["w"] * (frame.index % 50 > 0), 0.65
    frame["level"] = frame["y"].round().clip(-1, 1)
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
    for name in {"se", "cc_se", "ci_scale"} & set(expected):
        np.testing.assert_allclose(ours[name], expected[name], rtol=1e-3)
    np.testing.assert_allclose(ours.ci_high - ours.ci_low, expected.ci_high - expected.ci_low, 2e-3)
    if "cov_row" in expected:
        np.testing.assert_allclose(
            ours.cam.covariance(),
            expected.cam.covariance(),
            2e-3,
            1e-4 * float(expected.se.min()) ** 2,
        )


def same_answer(name, frame, by=None, cuts=(0, 0, 1, 300, 830), **options):
    ours, expected = (
        OFFERED[name](each.cam if by is None else each.cam.groupby(by), **options)
        for each in (split(frame, cuts), frame)
    )
    agree(ours, expected)


@pytest.mark.parametrize("name", OFFERED)
@pytest.mark.parametrize("options", [{}, {"method": "classic"}, {"weights": "w"}], ids=str)
def test_equals_the_in_memory_answer(name, options):
    same_answer(name, make_frame(), **options)


@pytest.mark.parametrize("name", ["means", "sum", "quantile", "glm"])
@pytest.mark.parametrize("options", DESIGNS, ids=str)
@pytest.mark.filterwarnings("ignore:probability='p' does not fit", "ignore:fpc='size' only")
@pytest.mark.slow
def test_designs_and_response_models(name, options):
    same_answer(name, make_frame(), cuts=(0, 1, 300), **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [("quantile", {}), ("glm", {}), ("density", {}), ("corr", {"propensity": ...})],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_missing_values_that_depend_on_observed_values(name, options):
    same_answer(name, at_random("gappy driver").sort_values("y"), cuts=(0, 400), **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[(name, {}) for name in ("means", "sum", "ols", "quantile", "proportions", "density")],
        ("sum", DESIGNS[1]),
        ("means", DESIGNS[2]),
        ("mean", DESIGNS[3]),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:fpc='size' only")
@pytest.mark.slow
def test_groups(name, options):
    same_answer(name, make_frame(), "w", cuts=(0, 1, 300), **options)


@pytest.mark.slow
def test_group_keys():
    frame = make_frame().rename_axis("row")
    ddf = dd.from_pandas(frame, npartitions=3)
    for by, options in [
        (lambda f: ["k", f["w"] > 2], {}),
        (lambda f: "g", {"dropna": False}),
        (lambda f: "c", {"sort": False}),
    ]:
        ours, expected = (each.cam.groupby(by(each), **options) for each in (ddf, frame))
        # Dask has its own dtype for text, which the key's attributes record.
        assert ours.patterns(["y", "x"]).equals(expected.patterns(["y", "x"]))
        with warnings.catch_warnings(action="ignore", category=CamWarning):
            agree(ours["y"].mean(aux="a"), expected["y"].mean(aux="a"))
    with pytest.warns(CamWarning, match=f"{frame['t'].isna().sum()} row.s. have no value"):
        ddf.cam.groupby("t").mean("y")
    assert ddf.set_index("k").cam.groupby("k").mean("y").k.values.tolist() == [0, 1, 2]


def test_a_group_without_an_estimate_leaves_the_others_alone():
    frame = make_frame().assign(y=lambda f: f["y"].mask(f["k"] == 1))
    with pytest.warns(CamWarning, match="oo few"):
        found = split(frame).cam.groupby("k").median("y", aux="a")
    assert found.estimate.isnull().values.tolist() == [False, True, False]


def test_a_failure_in_one_group_is_raised():
    frame = make_frame()
    frame["share"] = (frame["y"] > 0) * np.where(frame["k"] == 1, 2, 1)
    with pytest.raises(CamError, match="between 0 and 1"):
        split(frame).cam.groupby("k").glm("share ~ x", "binomial")


def test_groups_start_no_thread(monkeypatch):
    groups = split(make_frame()).cam.groupby("k")
    monkeypatch.delattr(threading.Thread, "start")
    with dask.config.set(scheduler="sync"):
        assert groups.sum("y", "a").estimate.notnull().all()


@pytest.mark.slow
def test_many_rows_are_ranked_alike_and_never_collected(monkeypatch):
    frame, sizes = gaussian(300_000, y=0.5).assign(c=lambda f: f.index % 40), []
    summary = passes._unless_empty

    def measured(*given):
        sizes.append(len(cloudpickle.dumps(found := summary(*given))))
        return found

    monkeypatch.setattr(passes, "_unless_empty", measured)
    same_answer("quantile", frame, cuts=(0, 150_000), cluster="c")
    same_answer("mean", frame, cuts=(0, 150_000), propensity=...)
    # The largest is the search's sample, of 64 √n rows.
    assert 0 < max(sizes) < frame.memory_usage().sum() / 8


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
@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
@pytest.mark.slow
def test_categories_formulas_and_binning(call, rows):
    frame = make_frame(rows)
    unknown = dd.from_pandas(frame, npartitions=11 if rows < 1000 else 2)
    unknown["g"] = unknown["g"].cat.as_unknown()
    expected = call(frame.cam)
    for partitioned in (split(frame, (0, 1, 300)), unknown):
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


def count_passes(call, partitions):
    reads, frame = [], make_frame()

    def counted(part):
        reads.append(len(part))
        return part

    parts = [dask.delayed(counted)(frame[i::partitions]) for i in range(partitions)]
    with warnings.catch_warnings(action="ignore", category=CamWarning):
        call(dd.from_delayed(parts, meta=frame[:0]).cam)
    return len(reads) / partitions


@pytest.mark.parametrize(
    ("name", "options", "limit"),
    [
        ("mean", {}, 4),
        ("corr", {}, 5),
        ("ols", {}, 5),
        ("density", {}, 7),
        ("sum", {}, 6),
        ("quantile", {}, 11),
        ("glm", {}, 15),
        ("mean", {"cluster": "c"}, 8),
        ("mean", {"propensity": "w"}, 19),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_number_of_passes_is_small_and_fixed(name, options, limit):
    few, many = (count_passes(partial(OFFERED[name], **options), count) for count in (1, 9))
    assert 0 < few == many <= limit


def test_the_samples_of_many_groups_take_turns(monkeypatch):
    def call(cam):
        return results.append(cam.groupby("k").mean(["y", "x"], aux="a"))

    results = []
    at_once = count_passes(call, 2)
    monkeypatch.setattr("pandas_cam._dask.rows._MAX_SAMPLED", 1)
    assert count_passes(call, 2) > at_once
    assert results[0].identical(results[1])


def test_groups_and_levels_share_their_passes():
    levels = np.linspace(0.2, 0.8, 4)
    assert count_passes(lambda cam: cam.groupby(["k", "w"]).quantile("y", levels), 2) <= 12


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
        *[(CALLS[name], name) for name in ("ustat", "estimate", "regress")],
        (lambda cam: cam.describe(), "describe"),
        (lambda cam: cam.groupby(np.sign), "group key"),
        (lambda cam: cam.groupby("k").density("y"), "without grid="),
        (lambda cam: cam.models("y"), "models"),
        (lambda cam: cam.mean("y", aux=...), "aux=..."),
        (lambda cam: cam.density("y", cluster="k"), "density with cluster="),
        (lambda cam: cam.mean("y", serial=True), "serial="),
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


@pytest.mark.slow
def test_on_a_cluster_of_processes(tmp_path):
    frame = make_frame(20_000)
    dd.from_pandas(frame, npartitions=2).to_parquet(tmp_path)
    field = frame[["y", "a"]].assign(cell=frame.index % 4, row=frame.index // 4)
    field = field.set_index(["cell", "row"]).to_xarray()
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, Client(cluster) as client, dask.config.set(scheduler=client):
        stored = dd.read_parquet(tmp_path)
        for call in OFFERED.values():
            agree(call(stored.cam), call(frame.cam))
        options = {"strata": "k", "cluster": "c", "propensity": "w"}
        agree(*(each.cam.groupby("k").sum("y", "a", **options) for each in (stored, frame)))
        agree(stored.cam.ols("y ~ x + t", aux="a"), frame.cam.ols("y ~ x + t", aux="a"))
        assert stored.cam.patterns().identical(frame.cam.patterns())
        lazy = field.chunk(cell=1).cam.mean("y", aux="a", dim="row")
        assert_same(lazy.compute(), field.cam.mean("y", aux="a", dim="row"))


def test_unknown_categories_get_the_reference_level_of_the_computed_frame():
    frame = scattered().assign(g=np.repeat(["r", "q", "p", "r"], 100))
    lazy = dd.from_pandas(frame, npartitions=4).astype({"g": "category"})
    found, expected = (each.cam.ols("y ~ g") for each in (lazy, lazy.compute()))
    assert found.term.values.tolist() == expected.term.values.tolist()
    assert_same(found, expected, 1e-6)
