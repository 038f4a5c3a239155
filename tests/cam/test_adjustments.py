"""Each small-sample adjustment of the method pages, by a literal formula or by its effect."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import approx, gaussian

from pandas_cam import CamWarning

pytestmark = pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")


def first_complete(rows, complete, seed=0, **design):
    frame = gaussian(rows, seed, **design)
    return frame.assign(y=frame["y"][:complete])


def runs(count, rows, complete, **design):
    """Independent repeats, as groups."""
    frame = gaussian(count * rows, **design).assign(run=lambda f: f.index // rows)
    return frame.assign(y=frame["y"].where(frame.index % rows < complete)).cam.groupby("run")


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


@pytest.mark.slow
def test_steins_term_keeps_the_variance_of_a_shrunk_mean_unbiased():
    result = runs(20_000, 120, 20, rho=0.12).mean("y", aux=["x", "a", "b"])
    # The ratio's Monte Carlo error is 1%.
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


@pytest.mark.filterwarnings("ignore:No complete row has")
def test_a_weak_model_that_gamma_rescales_does_not_inflate_the_error(constant_chances):
    frame = gaussian(300 * 300, rho=0, y=0.3, x=0.3).assign(run=lambda f: f.index // 300)
    frame["y"] += 0.1 * frame["a"]
    frame["y"] = frame["y"].mask(frame["b"] > 0.8)
    result = frame.cam.groupby("run").var("y", aux=["a", "b", "x"], shrink=False)
    assert (result.se / result.cc_se).max() < 3


def test_gamma_undoes_a_model_with_one_slope():
    frame = first_complete(200, 30)
    square = {"a": lambda p, q: (p["a"] - q["a"]) ** 2 / 2}
    expected = frame.cam.var("y", controls=square, shrink=False)
    assert frame.cam.var("y", aux="a", shrink=False).se == approx(expected.se)


def test_leverage_is_bounded():
    frame = gaussian(60).assign(y=lambda f: np.exp(f["y"] / 2).round())
    frame.loc[0, ["x", "y"]] = 8, 150
    fit = smf.glm("y ~ x", frame, family=sm.families.Poisson()).fit()
    scores = np.asarray(fit.model.score_obs(fit.params.to_numpy()) @ fit.normalized_cov_params)
    leverage = fit.get_hat_matrix_diag()[:, None]
    assert leverage.max() > 0.95
    expected = np.linalg.norm(scores / (1 - np.minimum(leverage, 0.8)), axis=0) * np.sqrt(60 / 58)
    with pytest.warns(CamWarning, match="the value 150"):
        np.testing.assert_allclose(frame.cam.glm("y ~ x", "poisson").se, expected, 1e-3)


@pytest.mark.slow
def test_a_model_needs_rows_to_spare():
    groups = runs(3000, 100, 13, rho=0.5, columns="yabcdefghij")
    result = groups.mean("y", aux=list("abcdefghij"))
    # Fitting all ten helpers to these 13 rows would give 1.18.
    assert (result.estimate**2).mean() < 0.9 * (result.cc_estimate**2).mean()


def test_a_count_model_discounts_a_control_with_a_wild_incomplete_row():
    frame = first_complete(1000, 300, rho=0.8).assign(y=lambda f: np.exp(f["y"]).round())
    tame = frame.cam.glm("y ~ x", "poisson", aux="a")
    frame.loc[999, "a"] = 2000
    with pytest.warns(CamWarning, match="the value 2000"):
        wild = frame.cam.glm("y ~ x", "poisson", aux="a", shrink=False)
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
        frame.cam.ols("y ~ x", aux="a", gamma=1, method="classic").contrast.squeeze(),
        expected,
        atol=1e-9,
    )


def test_a_quantiles_neighbours_steady_its_weight():
    result = runs(400, 200, 60, rho=0.95).quantile("y", 0.8, aux="a")
    # Without them the spread of γ is 0.084.
    assert result.gamma.std() < 0.08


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


@pytest.mark.filterwarnings("ignore:.*where the others lie")
@pytest.mark.slow
def test_the_missingness_test_holds_its_level_on_a_small_skewed_side():
    frame = np.exp(1.5 * gaussian(4000 * 220)).assign(run=lambda f: f.index // 220)
    frame["y"] = frame["y"].where(frame.index % 220 < 20)
    assert (frame.cam.groupby("run").mean("y", aux="a").mcar_pvalue < 0.01).mean() < 0.02


@pytest.mark.parametrize("whole_clusters", [False, True])
def test_in_a_census_the_missing_values_variance_follows_their_clustering(whole_clusters):
    frame = gaussian(4000).assign(c=lambda f: f.index // 20, size=200)
    frame["y"] += 2 * np.sin(frame["c"])
    rng, units = np.random.default_rng(0), frame["c"] if whole_clusters else frame.index

    def gappy():
        return frame["y"].mask((rng.random(4000) < 0.5)[units])

    spread = np.std([gappy().mean() for _ in range(1000)])
    assert frame.assign(y=gappy()).cam.mean("y", cluster="c", fpc="size").se == approx(
        spread, rel=0.15
    )


def test_a_weak_model_does_not_inflate_the_bootstraps_error(constant_chances):
    ratios = []
    for seed in range(12):
        frame = gaussian(300, seed, rho=0.15)
        frame = frame.assign(
            y=frame["y"].mask(frame["b"] > 0.5), a=frame["a"] * (1 + (frame["b"] > 0.5))
        )
        result = frame.cam.estimate(
            lambda rows: rows["y"].to_numpy().var(),
            "y",
            aux="a",
            n_boot=60,
            subsample=False,
            shrink=False,
        )
        ratios.append(float(result.se / result.cc_se))
    assert max(ratios) < 1.5


def density_errors(rho):
    """For 30 complete rows of 600: the result, and its squared error over the baseline's."""
    grid = np.linspace(-4, 4, 33)
    found = runs(150, 600, 30, rho=rho).density(
        "y", aux=["a", "b", "x"], grid={"y": grid}, bandwidth=0.2
    )
    truth = stats.norm.pdf(grid, scale=np.sqrt(1.04))
    return found, ((found - truth) ** 2).mean() / ((found.cc_estimate - truth) ** 2).mean()


@pytest.mark.slow
def test_a_density_trusts_its_model_where_rows_are_few_but_not_useless_helpers(constant_chances):
    # Without the prior rows the first is 0.54, and with predictions unshrunk the second is 1.02.
    assert density_errors(0.99)[1] < 0.51
    assert density_errors(0)[1] < 1.01


@pytest.mark.slow
def test_a_density_gives_no_row_credit_for_predicting_itself():
    found, bulk = runs(300, 400, 20, rho=0.97, columns="yabcdefgh"), {"y": [-0.5, 0.0, 0.5]}
    found = found.density("y", aux=list("abcdefgh"), grid=bulk, bandwidth=0.2)
    # With plain predictions the ratio is 0.88.
    assert (found.se**2).mean() / found.var("run").mean() > 0.92


@pytest.mark.slow
def test_a_regression_curve_stays_sane_where_rows_are_few():
    grid = np.linspace(-3, 3, 13)
    found = runs(200, 400, 40, rho=0.9).regress("a", "y", grid={"y": grid}, bandwidth=0.15)
    truth = 0.9 * grid / (1 + 0.15**2)
    # Without the prior rows, the cap on γ, or the floor on the mass: 0.94, 1.23 and 1.41.
    assert ((found - truth) ** 2).mean() < 0.9 * ((found.cc_estimate - truth) ** 2).mean()
    # Without the noise level's degrees of freedom it covers 98.7%, at over three times the width.
    assert 0.93 < ((found.ci_low < truth) & (truth < found.ci_high)).mean() < 0.97
