"""The package agrees with the development page's literal estimator, and its example works."""

import re

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import gmean
from support import ROOT, approx, gaussian

from pandas_cam._accessors.estimators import Estimators

PAGE = {}
for code in re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/development.md").read_text("utf-8"), re.S
):
    exec(code, PAGE)


@pytest.mark.parametrize("missing", [{}, {"a": 0.3}, {"a": 0.3, "b": 0.3}], ids=str)
@pytest.mark.parametrize("known_chances", [False, True])
def test_the_mean_is_the_literal_one(missing, known_chances, constant_chances):
    frame = gaussian(2000, columns="yxab", **missing)
    chance = expit(0.7 * frame["x"].to_numpy() * known_chances)
    frame["y"] = frame["y"].where(np.random.default_rng(1).random(2000) < chance)
    options = {"probability": "chance"} if known_chances else {}
    result = frame.assign(chance=chance).cam.mean("y", ["x", "a", "b"], shrink=False, **options)
    sets = [np.flatnonzero(each) for each in result.observed.values[:, 1:]]
    estimate, se = PAGE["cam_mean"](frame["y"].to_numpy(), frame.to_numpy()[:, 1:], sets, chance)
    assert result.estimate == approx(estimate, abs=1e-10)
    # The package adds the small-sample corrections.
    assert result.se == approx(se, rel=0.02)


@pytest.fixture
def incomes(monkeypatch):
    monkeypatch.setattr(Estimators, "geometric_mean", PAGE["geometric_mean"], raising=False)
    frame = gaussian(3000, columns="ya")
    return frame.assign(y=np.exp(2 + frame["y"] / 2), g=frame.index % 2, c=frame.index // 10)


def test_the_new_statistic_in_groups_and_clusters(incomes):
    result = incomes.cam.groupby("g").geometric_mean("y", cluster="c")
    of_logs = incomes.assign(y=np.log(incomes["y"])).cam.groupby("g").mean("y", cluster="c")
    assert result.estimate.values == approx(incomes.groupby("g")["y"].agg(gmean))
    assert result.se.values == approx(result.estimate * of_logs.se, rel=1e-4)


def test_the_new_statistic_when_values_are_missing_at_random(incomes):
    lost = np.random.default_rng(1).random(3000) < expit(incomes["a"])
    groups = incomes.assign(y=incomes["y"].mask(lost)).cam.groupby("g")
    result = groups.geometric_mean("y", aux="a", cluster="c")
    full = incomes.groupby("g")["y"].agg(gmean).to_numpy()
    assert (abs(result.estimate - full) < 2 * result.se).all()
    assert (abs(result.cc_estimate - full) > 4 * result.se).all()
