import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from support import approx, assert_identity, assert_same, gaussian

from pandas_cam import CamError
from pandas_cam._cam import user_controls


def spread(*rows):
    return np.ptp([row["y"] for row in rows], axis=0)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_any_order_matches_a_loop_over_tuples(order):
    frame = gaussian(26, y=0.4).assign(w=lambda f: 1 + f["b"].abs())
    rows = frame.dropna()
    picks = np.array(list(combinations(range(len(rows)), order)))
    values, weights = np.ptp(rows["y"].to_numpy()[picks], axis=1), rows["w"].to_numpy()[picks]
    projection = [values[(picks == row).any(axis=1)].mean() for row in range(len(rows))]

    result = frame.cam.ustat(spread, "y", aux="a", order=order)
    assert result.cc_estimate == approx(values.mean())
    assert result.cc_se == approx(order * stats.sem(projection))
    assert_identity(result)
    weighted = frame.cam.ustat(spread, "y", order=order, weights="w")
    assert weighted.estimate == approx(np.average(values, weights=weights.prod(axis=1)))


def test_built_in_kernels_and_order_one():
    frame = gaussian(y=0.4)
    y, x = frame.dropna()["y"].to_numpy(), frame.dropna()["x"]
    kendall = frame.cam.ustat("kendall", ["y", "x"])
    assert kendall.cc_estimate == approx(stats.kendalltau(y, x).statistic)
    gini = np.abs(y[:, None] - y).sum() / (len(y) * (len(y) - 1))
    assert frame.cam.ustat("gini", "y").estimate == approx(gini)
    mean = frame.cam.ustat(lambda row: row["y"], "y", aux="a")
    assert abs(mean.estimate - frame.cam.mean("y", aux="a").estimate) < 0.1 * mean.se


def test_sampled_tuples_are_seeded_close_and_small():
    frame = gaussian(12_000, y=0.5)

    def run(frame, **options):
        return frame.cam.ustat(lambda p, q: (p["y"] - q["y"]) ** 2 / 2, "y", aux="a", **options)

    tracemalloc.start()
    result, exact = run(frame), frame.cam.var("y", aux="a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert abs(result.estimate - exact.estimate) < 0.3 * exact.se
    assert 0.99 * exact.se < result.se < 1.05 * exact.se
    assert_same(run(frame[::-1]), result)
    assert run(frame, seed=1).estimate != result.estimate


def test_the_standard_error_covers_the_noise_of_sampling_tuples(monkeypatch):
    monkeypatch.setattr(user_controls, "MAX_COMPLETE_TUPLES", 0)
    monkeypatch.setattr(user_controls, "SAMPLED_TUPLES", 0)

    # The projection of this kernel is zero, so nearly all of the error is from sampling.
    def run(seed):
        return gaussian(500, seed).cam.ustat(
            lambda p, q: np.sin(50 * p["y"] * q["y"]), "y", seed=seed
        )

    results = [run(seed) for seed in range(100)]
    assert np.mean([r.se for r in results]) > np.std([r.estimate for r in results])


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (lambda p, q: p["y"] - 2 * q["y"], {}, "symmetric"),
        (lambda p, q: 1.0, {}, "one value for each"),
        (lambda p, q: np.log(p["y"] * q["y"]), {}, "NaN or infinity"),
        (lambda p, q: p["b"] * q["b"], {}, "asks for column 'b'"),
        (lambda p, q: p["y"] * q["y"], {"order": 3}, "does not take 3"),
        ("gini", {"order": 0}, "positive integer"),
        ("kendall", {}, "2 distinct"),
        ("spearman", {}, "kernel must be"),
    ],
)
def test_bad_kernels(kernel, options, message):
    with pytest.raises(CamError, match=message):
        gaussian(50).cam.ustat(kernel, "y", **options)
