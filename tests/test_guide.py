"""The package agrees with the development page's literal estimator, and its example works."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import gmean
from support import ROOT, approx, assert_same, gaussian

from pandas_cam import CamWarning
from pandas_cam._accessors.estimators import Estimators
from pandas_cam._contract import Fit, Number, Statistic

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/development.md").read_text("utf-8"), re.S)
PAGE = {}
for code in BLOCKS:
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


class GeometricMean(Statistic):
    def __init__(self, column):
        super().__init__("geometric_mean", [Number(column, "y")])

    def fit(self, rows, weights):
        value = np.exp(weights @ np.log(rows["y"]))
        return Fit(np.array([value]), lambda rows: value * np.log(rows["y"] / value)[None])


@pytest.fixture
def incomes(monkeypatch):
    def geometric_mean(self, column, aux=None, **options):
        return self._rows(options).each(GeometricMean, column, aux, options)

    monkeypatch.setattr(Estimators, "expectile", PAGE["expectile"], raising=False)
    monkeypatch.setattr(Estimators, "geometric_mean", geometric_mean, raising=False)
    frame = gaussian(4000, columns="yxa")
    kind = np.where(frame["x"] + np.sin(frame.index) > 0, "p", "q")
    return frame.assign(y=np.exp(2 + frame["y"] / 2), k=kind, g=frame.index % 2, c=frame.index // 9)


def at_random(frame):
    lost = np.random.default_rng(1).random(len(frame)) < expit(frame["a"])
    return frame.assign(y=frame["y"].mask(lost), x=frame["x"].mask(frame.index % 7 == 0))


def asymmetric_least_squares(rows, tau):
    weights = np.ones(len(rows))
    for _ in range(20):
        fit = smf.wls("y ~ x + k", rows, weights=weights).fit()
        weights = np.where(fit.resid < 0, 1 - tau, tau)
    return fit


def test_the_example_is_short_and_imports_only_the_contract():
    (code,) = [code for code in BLOCKS if "Expectile" in code]
    assert len(code.splitlines()) <= 25
    assert re.findall(r"from (pandas_cam\S*)", code) == ["pandas_cam._contract"]


@pytest.mark.parametrize(
    "options", [{}, {"margins": "k"}, {"at": {"x": [0, 1], "k": "p"}}], ids=str
)
@pytest.mark.parametrize("design", [{}, {"cluster": "c"}], ids=str)
def test_the_middle_expectile_is_least_squares(incomes, options, design):
    groups, options = incomes.cam.groupby("g"), options | design
    assert_same(groups.expectile("y ~ x + k", **options), groups.ols("y ~ x + k", **options), 1e-6)


def test_the_new_model_is_the_literal_one(incomes):
    fit = asymmetric_least_squares(incomes, 0.8)
    assert incomes.cam.expectile("y ~ x + k", 0.8).estimate.values == approx(fit.params)
    margins = [fit.predict(incomes.assign(k=level)).mean() for level in "pq"]
    assert incomes.cam.expectile("y ~ x + k", 0.8, margins="k").estimate.values == approx(margins)


def test_the_new_model_with_groups_clusters_margins_and_values_missing_at_random(incomes):
    full, found = (
        frame.cam.groupby("g").expectile("y ~ x + k", 0.8, "a", margins="k", cluster="c")
        for frame in (incomes, at_random(incomes))
    )
    assert found.estimate.dims == ("g", "k")
    assert (abs(found.estimate - full.estimate) < 2 * found.se).all()
    assert (abs(found.cc_estimate - full.estimate) > 4 * found.cc_se).all()


def test_the_new_model_names_a_collinear_term(incomes):
    with pytest.warns(CamWarning, match="cannot tell the terms 'x', 'z' from"):
        found = incomes.assign(z=2 * incomes["x"]).cam.expectile("y ~ x + z + k", 0.8)
    assert found.estimate[:2].values == approx(asymmetric_least_squares(incomes, 0.8).params[:2])


def test_a_weighted_fit_in_groups_and_clusters(incomes):
    result = incomes.cam.groupby("g").geometric_mean("y", cluster="c")
    of_logs = incomes.assign(y=np.log(incomes["y"])).cam.groupby("g").mean("y", cluster="c")
    assert result.estimate.values == approx(incomes.groupby("g")["y"].agg(gmean))
    assert result.se.values == approx(result.estimate * of_logs.se)


def test_a_weighted_fit_when_values_are_missing_at_random(incomes):
    result = at_random(incomes).cam.groupby("g").geometric_mean("y", aux="a", cluster="c")
    full = incomes.groupby("g")["y"].agg(gmean).to_numpy()
    assert (abs(result.estimate - full) < 2 * result.se).all()
    assert (abs(result.cc_estimate - full) > 4 * result.se).all()
