"""Intervals that rest on few clusters, or on a level with few rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import approx, gaussian

from pandas_cam import CamWarning
from pandas_cam._cam import measure
from pandas_cam._variance import few_units


def clustered(sizes, seed=0):
    frame, label = gaussian(sum(sizes), seed), np.repeat(np.arange(len(sizes)), sizes)
    shared = np.random.default_rng(seed + 1).normal(size=len(sizes))[label]
    return frame.assign(c=label, y=frame["y"] + shared, a=frame["a"] + shared)


def quadratic_form(frame, rho, stratum):
    """For the slope of y on x: a root of the error's and the cluster totals' covariance, and
    the form that takes the totals to the estimated variance."""
    x, w = sm.add_constant(frame["x"].to_numpy()), frame["w"].to_numpy()
    solve = np.linalg.solve(x.T * w @ x, x.T * w)
    members = pd.get_dummies(frame["c"]).to_numpy(float).T
    errors = (1 - rho) * np.eye(len(x)) + rho * members.T @ members
    totals = members * solve[1] @ (np.eye(len(x)) - x @ solve)
    same = stratum[:, None] == stratum
    count = same.sum(axis=1)
    centre = (np.eye(len(same)) - same / count) * count / (count - 1)
    return np.vstack([solve[1], totals]) @ np.linalg.cholesky(errors), centre


@pytest.mark.parametrize("rho", [0.0, 0.4])
@pytest.mark.parametrize("sizes", [np.arange(3, 33), [60, 25] + [3] * 10], ids=["many", "few"])
@pytest.mark.filterwarnings("ignore:Few clusters")
def test_the_allowance_is_that_of_the_dense_quadratic_form(rho, sizes, monkeypatch):
    monkeypatch.setattr(few_units, "_correlation", lambda *_: np.full((1, 1, 1), rho))
    frame = clustered(sizes).assign(w=lambda f: 1.0 + f.index % 3, s=lambda f: f["c"] % 2)
    monkeypatch.setattr(
        measure,
        "degrees_of_freedom",
        lambda plan, design, mean, fit: design.small_sample_correction(fit),
    )
    frame["x"] = 0.3 * frame["x"] + np.sin(frame["c"]) ** 3
    result = frame.cam.ols("y ~ x", weights="w", strata="s", cluster="c").sel(term="x")
    root, form = quadratic_form(frame, rho, np.arange(len(sizes)) % 2)
    joint = root @ root.T
    values, truth = np.linalg.eigvals(form @ joint[1:, 1:]).real, joint[0, 0]
    assert result.ci_scale == approx(np.sqrt(truth / values.sum()))
    if len(sizes) > 20:
        assert result.ci_df == approx(values.sum() ** 2 / (values**2).sum())
    else:
        draws = np.random.default_rng(0).multivariate_normal(0 * joint[0], joint, 400_000)
        se = np.sqrt((draws[:, 1:] @ form * draws[:, 1:]).sum(axis=1))
        margin = (result.ci_high - result.estimate) / result.se
        exact = np.quantile(np.abs(draws[:, 0]) / se, 0.95)
        # The exact point is used up to 8 degrees of freedom, where two moments take over.
        assert margin == approx(max(exact, stats.t.ppf(0.975, 8) * result.ci_scale), rel=0.015)


def test_correlation_within_clusters_costs_degrees_of_freedom():
    frame = clustered(np.geomspace(3, 100, 60).astype(int))
    shares = frame["c"].value_counts(normalize=True)
    frame["x"] -= frame.groupby("c")["x"].transform("mean")
    alike, unlike = frame.cam.mean(["y", "x"], cluster="c").ci_df
    # Kish's count of the clusters, by their sizes squared or by their sizes.
    assert alike == approx((shares**2).sum() ** 2 / (shares**4).sum(), rel=0.1)
    assert unlike == approx(1 / (shares**2).sum(), rel=0.1)


@pytest.mark.parametrize("method", ["pooled", "classic"])
def test_few_clusters_warn_and_widen_the_interval_alone(method):
    frame = clustered([600, 200] + [5] * 28)
    fit = smf.ols("y ~ 1", frame).fit(cov_type="cluster", cov_kwds={"groups": frame["c"]})
    with pytest.warns(CamWarning, match="Few clusters of cluster='c' really count"):
        result = frame.cam.mean("y", cluster="c", method=method)
    assert result.se == approx(fit.bse.item())
    assert result.ci_high - result.estimate > 4 * result.se


@pytest.mark.parametrize("call", [
    lambda cam: cam.mean("y", aux="a", cluster="c"),
    lambda cam: cam.ols("y ~ x", aux="a", cluster="c"),
    lambda cam: cam.density("y", aux="a", cluster="c"),
    lambda cam: cam.estimate(lambda rows: rows["y"].mean(), "y", aux="a", cluster="c", n_boot=50),
])  # fmt: skip
@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_a_large_cluster_counts_even_without_complete_rows(call):
    frame = clustered([600] + [10] * 40)
    with pytest.warns(CamWarning, match="Few clusters"):
        call(frame.assign(y=frame["y"].mask((frame["c"] == 0) | (frame.index % 5 == 0))).cam)


def test_a_cluster_with_its_own_term_has_no_interval():
    with pytest.warns(CamWarning, match="Few clusters"):
        result = clustered([10] * 12).cam.ols("y ~ 0 + C(c)", cluster="c")
    assert result.ci_low.isnull().all()
    assert result.pvalue.isnull().all()


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ 0 + g", "y ~ C(g, Treatment('c'))"])
def test_a_level_with_one_complete_row_borrows_the_others_noise(formula):
    frame = gaussian(403).assign(g=["a"] * 200 + ["b"] * 200 + ["c"] * 3)
    frame.loc[401:, "y"] = np.nan
    with pytest.warns(CamWarning, match="One complete row alone decides the terms"):
        result = frame.cam.ols(formula, gamma=0)
    np.testing.assert_allclose(result.se[-1], smf.ols(formula, frame).fit().bse.iloc[-1], rtol=0.01)


@pytest.mark.parametrize("rows", [2, 3, 8])
@pytest.mark.filterwarnings("ignore:A few complete rows of a rare level")
def test_a_rare_level_gets_the_t_interval_of_its_own_rows(rows):
    frame = gaussian(200 + rows).assign(g=["a"] * 200 + ["b"] * rows)
    own, result = frame["y"][200:], frame.cam.ols("y ~ 0 + g")
    expected = stats.t.interval(0.95, rows - 1, own.mean(), own.sem())
    assert [result.ci_low[1], result.ci_high[1]] == approx(expected)
    np.testing.assert_allclose(result.se, smf.ols("y ~ 0 + g", frame).fit(cov_type="HC1").bse)


@pytest.mark.parametrize("link", [sm.families.links.Probit(), sm.families.links.CLogLog()])
def test_another_link_uses_the_observed_hessian(link):
    frame = gaussian(500).assign(hit=lambda f: (f["y"] + f["x"] ** 2 > 1) * 1)
    family = sm.families.Binomial(link)
    fit = smf.glm("hit ~ x", frame, family=family).fit(cov_type="HC0")
    np.testing.assert_allclose(
        frame.cam.glm("hit ~ x", family).se, fit.bse * np.sqrt(500 / 498), 1e-4
    )


def panel(seed, units=110):
    rng, unit = np.random.default_rng(seed), np.arange(units).repeat(4)
    x = rng.normal(size=len(unit)) + rng.normal(size=units)[unit]
    y = x + rng.normal(size=len(unit)) + rng.normal(size=units)[unit]
    return pd.DataFrame({"unit": unit, "x": x, "y": y})


@pytest.mark.filterwarnings("ignore:Few clusters")
@pytest.mark.parametrize("design", ["cluster", "strata"])
def test_with_very_many_terms_the_correction_is_near_the_exact_one(design, monkeypatch):
    frame = panel(0).assign(half=lambda f: f["unit"] % 2)
    options = {design: "unit" if design == "cluster" else "half"}
    quick = frame.cam.ols("y ~ x + C(unit)", **options).sel(term="x")
    monkeypatch.setattr("pandas_cam._variance.survey.MANY_TERMS", 1000)
    exact = frame.cam.ols("y ~ x + C(unit)", **options).sel(term="x")
    assert quick.se == approx(exact.se)
    assert quick.ci_high - quick.ci_low == approx(exact.ci_high - exact.ci_low, rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
def test_a_slope_beside_clustered_fixed_effects_covers():
    covered = []
    for seed in range(100):
        frame = panel(seed)
        frame["y"] = frame["y"].mask(np.random.default_rng([seed, 1]).random(len(frame)) < 0.2)
        found = frame.cam.ols("y ~ x + C(unit)", cluster="unit").sel(term="x")
        covered.append(found.ci_low < 1 < found.ci_high)
    assert np.mean(covered) >= 0.9
