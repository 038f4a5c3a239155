"""Each small-sample adjustment in docs/uncertainty.md, by a literal formula or by its effect."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import approx, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")


def first_complete(rows, complete, seed=0, **design):
    frame = gaussian(rows, seed, **design)
    return frame.assign(y=frame["y"][:complete])


def test_the_standard_error_of_a_shrunk_mean():
    frame, n0, n = first_complete(200, 30, rho=0.3), 30, 200
    fit = smf.ols("y ~ x + a + b", frame).fit()
    factor, share = 1 - 1 / fit.fvalue, 1 - n0 / n
    assert 0.3 < factor < 0.9
    gamma, predicted = factor * share, fit.predict(frame).to_numpy()
    z = frame[["x", "a", "b"]].to_numpy() - frame[["x", "a", "b"]][:n0].mean().to_numpy()
    inverse = np.linalg.inv(z[:n0].T @ z[:n0])

    residual = fit.resid.to_numpy() / np.sqrt(1 - np.einsum("ij,jk,ik->i", z[:n0], inverse, z[:n0]))
    held_out = frame["y"][:n0].to_numpy() - residual
    g_weights = n0 * z[:n0] @ inverse @ z[n0:].mean(axis=0)
    estimate = frame["y"].mean() - gamma * (predicted[:n0].mean() - predicted[n0:].mean())
    near = frame["y"][:n0] - estimate - gamma * (held_out - predicted.mean() - g_weights * residual)
    far = gamma * (predicted[n0:] - predicted.mean())

    df_used = factor * (2 * share + share)
    stein = (1 - factor) * (df_used + 4 * share)
    parts = np.array(
        [(near**2).sum() / n0 / (n0 - 1) * (1 + stein / n0), (far**2).sum() / (n - n0) ** 2]
    )
    result = frame.cam.mean("y", aux=["x", "a", "b"])
    assert result.se == approx(np.sqrt(parts.sum()))
    assert result.ci_df == approx(
        parts.sum() ** 2 / (parts**2 / [n0 - 1 - df_used, n - n0 - 1]).sum()
    )


def test_steins_term_keeps_the_variance_of_a_shrunk_mean_unbiased():
    frame = gaussian(20_000 * 120, rho=0.12).assign(run=lambda f: f.index // 120)
    frame["y"] = frame["y"].where(frame.index % 120 < 20)
    result = frame.cam.groupby("run").mean("y", aux=["x", "a", "b"])
    # The ratio's Monte Carlo error is 1%, and without the term it is 0.95.
    assert (result.se**2).mean() / (result.estimate**2).mean() == approx(1, abs=0.03)


def test_the_standard_error_with_a_fitted_weight():
    frame, n0, n = first_complete(200, 30), 30, 200
    y, a = frame["y"][:n0].to_numpy(), frame["a"].to_numpy()
    centred, share = a[:n0] - a[:n0].mean(), 1 - n0 / n
    slope, contrast = centred @ y / (centred @ centred), a[:n0].mean() - a[n0:].mean()
    residual = y - y.mean() - slope * centred
    near = y - y.mean() - share * slope * centred
    near -= share * contrast * n0 * centred / (centred @ centred) * residual
    near /= np.sqrt(1 - share * centred**2 / (centred @ centred))
    near += share * slope * contrast * (1 - share)
    far = share * slope * (a[n0:] - a.mean())
    result = frame.cam.mean("y", controls={"a": lambda row: row["a"]}, shrink=False)
    assert result.se**2 == approx(near @ near / n0 / (n0 - 1) + far @ far / (n - n0) ** 2)


def test_several_sets_get_a_ridge():
    frame = first_complete(400, 50, rho=0.9)
    frame.loc[50:, "b"] = frame["b"].mask(frame.index % 2 == 0)
    controls = {"a": lambda row: row["a"], "b": lambda row: row["b"]}
    member = frame[50:][["a", "b"]].notna().to_numpy()
    member = member / member.sum(axis=0)
    covariance = frame[:50][["y", "a", "b"]].cov().to_numpy()
    spread = covariance[1:, 1:] * (1 / 50 + member.T @ member)
    gamma = np.linalg.solve(spread + np.diag(np.diag(spread)) / 50, covariance[0, 1:])
    found = frame.cam.mean("y", controls=controls).gamma.sel(pattern=["y+b", "y+a"])
    assert found[0] / found[1] == approx(gamma[0] / gamma[1])


def test_a_weak_model_that_gamma_rescales_does_not_inflate_the_error():
    frame = gaussian(300 * 300, rho=0, y=0.3, x=0.3).assign(run=lambda f: f.index // 300)
    frame["y"] += 0.1 * frame["a"]
    frame["y"] = frame["y"].mask(frame["b"] > 0.8)
    result = frame.cam.groupby("run").var("y", aux=["a", "b", "x"], shrink=False)
    assert (result.se / result.cc_se).max() < 3


def test_one_wild_row_does_not_make_up_the_variance():
    frame = first_complete(200, 30)
    frame.loc[0, "a"] = 1e4
    result = frame.cam.mean("y", controls={"a": lambda row: row["a"]}, shrink=False, propensity="b")
    assert result.se < 2 * result.cc_se


def test_a_count_model_discounts_a_control_with_a_wild_incomplete_row():
    frame = first_complete(1000, 300, rho=0.8).assign(y=lambda f: np.exp(f["y"]).round())
    tame = frame.cam.glm("y ~ x", "poisson", aux="a")
    frame.loc[999, "a"] = 2000
    wild = frame.cam.glm("y ~ x", "poisson", aux="a")
    assert (abs(wild.estimate - tame.cc_estimate) < tame.cc_se).all()


def test_a_pooled_hessian_that_is_nearly_singular_is_not_used():
    # The incomplete rows are many, and have no spread in x.
    frame = first_complete(4000, 100)
    frame.loc[100:, "x"] = 1.0
    base, filled = smf.ols("y ~ x", frame).fit(), smf.ols("y ~ x + a", frame).fit().predict(frame)
    terms = sm.add_constant(frame["x"]).to_numpy()
    score = terms[100:].T @ (filled - base.predict(frame))[100:] / 3900
    expected = -np.linalg.solve(terms[:100].T @ terms[:100] / 100, score)
    np.testing.assert_allclose(
        frame.cam.ols("y ~ x", aux="a").contrast.squeeze(), expected, atol=1e-9
    )


def test_a_quantiles_neighbours_steady_its_standard_error():
    frame = gaussian(300 * 200, rho=0.95).assign(run=lambda f: f.index // 200)
    frame["y"] = frame["y"].where(frame.index % 200 < 60)
    result = frame.cam.groupby("run").quantile("y", 0.8, aux="a")
    # Without them the ratio's spread is @@.
    assert (result.se / result.cc_se).std() < 0.095


def test_the_bootstrap_charges_for_fitting_gamma():
    frame, seen = first_complete(120, 30), []

    def mean(rows):
        seen.append(rows.to_numpy().mean())
        return seen[-1]

    result = frame.cam.estimate(
        mean, "y", controls={"a": mean}, n_boot=50, subsample=False, shrink=False
    )
    base, near, far = np.reshape(seen[-150:], (50, 3)).T
    fit = sm.OLS(base, sm.add_constant(near - far)).fit()
    assert result.se**2 == approx(fit.ssr / 49 * 30 / 29 * (1 + 2 / 50 + 2 / 30))
    assert result.ci_df == approx(1 / (1 / 29 + 1 / 49))
    statistic = result.contrast.item() / np.std(near - far, ddof=1)
    assert result.mcar_pvalue == approx(2 * stats.t.sf(abs(statistic), 49))


def test_the_missingness_test_holds_its_level_on_a_small_skewed_side():
    frame = np.exp(1.5 * gaussian(4000 * 220)).assign(run=lambda f: f.index // 220)
    frame["y"] = frame["y"].where(frame.index % 220 < 20)
    assert (frame.cam.groupby("run").mean("y", aux="a").mcar_pvalue < 0.01).mean() < 0.02


@pytest.mark.parametrize("whole_clusters", [False, True])
def test_in_a_census_the_gaps_variance_follows_their_clustering(whole_clusters):
    frame = gaussian(4000).assign(c=lambda f: f.index // 20, size=200)
    frame["y"] += 2 * np.sin(frame["c"])
    rng, units = np.random.default_rng(0), frame["c"] if whole_clusters else frame.index

    def gappy():
        return frame["y"].mask((rng.random(4000) < 0.5)[units])

    spread = np.std([gappy().mean() for _ in range(1000)])
    assert frame.assign(y=gappy()).cam.mean("y", cluster="c", fpc="size").se == approx(
        spread, rel=0.15
    )
