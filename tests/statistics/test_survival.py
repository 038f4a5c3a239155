"""Kaplan-Meier curves against R's survfit, and in simulation."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr
from support import approx, assert_identity, assert_same, gaussian, lung_cancer

from pandas_cam import CamError

TIMES = [3, 6.5, 12, 24]
PLAIN = [0.896226415, 0.748840519, 0.469176268, 0.139307493]
WEIGHTED = [0.921259843, 0.776401112, 0.477618091, 0.114459956]
# The curves and errors of survfit. With clusters, it goes without our factor G/(G − 1) for G = 18.
FROM_R = [
    ({}, PLAIN, [0.020945192, 0.029866585, 0.037039597, 0.031918864]),
    ({"weights": "w"}, WEIGHTED, [0.017609263, 0.030497537, 0.042034005, 0.032178294]),
    (
        {"weights": "w", "cluster": "inst"},
        WEIGHTED,
        np.sqrt(18 / 17) * np.array([0.018361996, 0.026293222, 0.031227182, 0.025324894]),
    ),
]


def cohort(rows=500, seed=0):
    """Times are exponential with mean 1. They go missing by a, which predicts them."""
    frame, rng = gaussian(rows, seed, columns="ya"), np.random.default_rng([seed, 1])
    days, end = -np.log(ndtr(frame["y"])), rng.uniform(0, 5, rows)
    followed = pd.DataFrame({"days": np.minimum(days, end), "dead": (days < end) * 1.0})
    return frame.join(followed[rng.random(rows) < expit(0.5 + frame["a"])])


@pytest.mark.parametrize(("options", "curve", "errors"), FROM_R)
def test_equals_r(options, curve, errors):
    result = lung_cancer().cam.survival("months", "dead", at=TIMES, **options)
    assert result.estimate.values == approx(curve, rel=1e-7)
    assert result.se.values == approx(errors, rel=0.003)
    assert result.n_risk.values.tolist() == [196, 153, 78, 16]
    assert result.n_events.values.tolist() == [22, 53, 103, 143]


@pytest.mark.slow
def test_coverage_and_gain():
    frames = pd.concat({seed: cohort(seed=seed) for seed in range(200)}, names=["run"])
    result = frames.cam.groupby("run").survival("days", "dead", "a", at=[0.2, 1, 2])
    truth = np.exp(-result.time)
    assert (((result.ci_low < truth) & (truth < result.ci_high)).mean("run") > 0.91).all()
    error, dropping = result.estimate - truth, result.cc_estimate - truth
    assert ((error**2).mean("run") < 0.5 * (dropping**2).mean("run")).all()


def test_the_whole_curve_falls_and_agrees_with_chosen_times():
    frame = cohort()
    curve = frame.cam.survival("days", "dead", "a")
    assert set(frame["days"][frame["dead"] == 1]) <= set(curve.time.values)
    assert (curve.estimate.diff("time") <= 0).all()
    assert ((curve.ci_low >= 0) & (curve.ci_high <= 1)).all()
    assert_identity(curve)
    chosen = frame.cam.survival("days", "dead", "a", at=curve.time.values[[50, 150]])
    assert chosen.estimate.values == approx(curve.estimate[[50, 150]], abs=0.005)


def test_it_is_unknown_beyond_the_follow_up_unless_all_have_died():
    frame = pd.DataFrame({"days": np.arange(1.0, 21), "dead": np.arange(20) % 2 == 0})
    assert frame.cam.survival("days", "dead", at=[0, 30]).estimate.fillna(-1).values == approx(
        [1, -1]
    )
    assert frame.cam.survival("days", ~frame["dead"], at=30).estimate.item() == 0


def test_durations_and_any_increasing_clock_give_the_same_curve():
    frame = cohort()
    expected = frame.cam.survival("days", "dead", "a", at=[0.5, 1])
    timed = frame.assign(days=pd.to_timedelta(frame["days"], "D")).cam
    squared = frame.cam.survival(frame["days"] ** 2, "dead", "a", at=[0.25, 1])
    assert_same(timed.survival("days", "dead", "a", at=["12h", "1 day"]), expected, 1e-6)
    assert squared.estimate.values == approx(expected.estimate, abs=1e-3)
    with pytest.raises(CamError, match="durations, such as"):
        timed.survival("days", "dead", at=[1])


def test_groups_are_compared_at_each_time_and_drawn_as_steps():
    by_sex = lung_cancer().cam.groupby("sex")
    curves = by_sex.survival("months", "dead", at=TIMES)
    differences = curves.cam.compare("sex").squeeze("comparison")
    assert differences.estimate.values == approx(curves.estimate.diff("sex")[0])
    assert differences.se.values == approx(np.hypot(*curves.se.values))
    line = by_sex.survival("months", "dead").cam.plot().lines[0]
    assert (line.get_drawstyle(), line.get_xydata()[0].tolist()) == ("steps-post", [0, 1])
    plt.close("all")
