import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import approx, assert_identity, gaussian

from pandas_cam import CamError, CamWarning
from pandas_cam._input.reader import Reader
from pandas_cam._options import parse_options
from pandas_cam._plan.planning import make_plan
from pandas_cam._run.request import Request
from pandas_cam._statistics.order_statistics import baseline_sample
from pandas_cam._statistics.quantile import Median

LEVELS = [0.1, 0.5, 0.75]


def test_baseline_is_pandas_and_its_interval_is_the_binomial_one():
    y = (frame := np.exp(gaussian(1000, y=0.3)))["y"].dropna()
    result = frame.cam.quantile("y", LEVELS)
    np.testing.assert_allclose(result.estimate, y.quantile(LEVELS))
    for level in LEVELS:
        ranks = stats.binom.ppf([0.025, 0.975], len(y), level).astype(int)
        exact = np.sort(y)[ranks + np.array([-1, 0])]
        found = result.sel(quantile=level)
        for ours, theirs in zip([found.ci_low, found.ci_high], exact, strict=True):
            assert abs((y <= float(ours)).sum() - (y <= theirs).sum()) <= 2


def test_a_perfect_auxiliary_recovers_the_full_data_quantiles():
    frame = np.exp(gaussian(5000, y=0.8, rho=0.99999))
    result = frame.cam.quantile("y", LEVELS, aux="a")
    assert (abs(result.estimate - frame["a"].quantile(LEVELS).to_numpy()) < 0.4 * result.se).all()
    assert (result.efficiency > 4).all()
    assert_identity(result)


def test_a_monotone_transform_carries_over():
    frame = gaussian(2000, y=0.5)
    plain, skewed = (f.cam.quantile("y", 0.9, aux="a") for f in (frame, np.exp(frame)))
    for name in ("estimate", "ci_low", "ci_high"):
        assert np.log(skewed[name]) == approx(plain[name], abs=1e-3)


@pytest.mark.parametrize("top", [0, 1, 4])
def test_tied_data_gives_real_values(top):
    frame = gaussian(400, y=0.5)
    frame["y"] = (frame["y"] + 1).round().clip(0, top)
    result = frame.cam.quantile("y", LEVELS, aux="a")
    assert set(np.ravel([result.ci_low, result.ci_high])) <= set(frame["y"].dropna())
    assert ((result.ci_low <= result.estimate) & (result.estimate <= result.ci_high)).all()
    assert np.isfinite([result.se, result.efficiency]).all()
    assert_identity(result)


def test_extreme_and_impossible_levels():
    cam = gaussian(60).cam
    with pytest.warns(CamWarning, match="less extreme q"):
        assert cam.quantile("y", 0.99).attrs["q"] == 0.99
    for level in (0, 1, 50, [], "median"):
        with pytest.raises(CamError, match="between 0 and 1"):
            cam.quantile("y", level)


@pytest.mark.filterwarnings("ignore:.*less extreme q")
@pytest.mark.parametrize(
    "choices", [[1, 2, 7], [2, 3], [150, 401, 907], [1, 1, 1, 1, 250], [0, 1, 3]]
)
def test_weights_agree_with_repeating_the_rows(choices):
    frame = np.exp(gaussian(120, y=0.3))
    frame["w"] = np.random.default_rng(0).choice(choices, 120)
    levels = np.linspace(0.02, 0.98, 25)
    expected = frame["y"].repeat(frame["w"]).quantile(levels)
    for unit in (1, 0.037):
        result = frame.assign(w=frame["w"] * unit).cam.quantile("y", levels, weights="w")
        assert result.estimate.values == approx(expected)
        assert ((result.ci_low <= result.estimate) & (result.estimate <= result.ci_high)).all()


@pytest.mark.filterwarnings("ignore:.*less extreme q")
def test_a_row_with_most_of_the_weight_is_the_median():
    frame = gaussian(200).assign(y=np.arange(1.0, 201), w=np.r_[250.5, np.linspace(1, 1.1, 199)])
    assert frame.cam.median("y", weights="w").estimate == 1
    with pytest.warns(CamWarning, match="agrees with repeating the rows"):
        frame.cam.median("y", weights="w", method="classic")


def test_an_end_among_a_rows_copies_is_that_row():
    frame = pd.DataFrame({"y": [0.0, 0, 1, 2, 3, 3], "w": [1, 1, 2000, 1, 1, 1]})
    table = Request(
        reader := Reader(frame), Median("y"), None, options := parse_options({"weights": "w"})
    ).read(reader)
    sample, half = baseline_sample(make_plan(table, table.layout, options))[0], np.full((1, 1), 0.5)
    assert sample.bound(half, upper=True) == sample.bound(half, upper=False) == 1
