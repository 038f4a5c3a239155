import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from support import approx, assert_identity, assert_same, gaussian

from pandas_cam import CamError, CamWarning


@pytest.fixture
def frame():
    frame, rng = gaussian(500, rho=0.5), np.random.default_rng(1)
    return frame.assign(
        g=rng.choice(["p", "q", "r"], 500),
        k=rng.integers(3, size=500),
        hit=(frame["y"] > 0).astype(int),
        count=rng.poisson(np.exp(frame["y"] / 2)),
        c=np.arange(500) % 40,
        w=rng.uniform(1, 3, 500),
    )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x",
        "y ~ x * g + a",
        "y ~ 0 + g + x",
        "np.exp(y) ~ bs(x, df=4) + C(k) + x:a",
        "y ~ 1",
        "y ~ x:g - 1",
    ],
)
def test_without_missing_values_ols_is_statsmodels(frame, formula):
    fit = smf.ols(formula, frame).fit(cov_type="HC1", use_t=True)
    result = frame.cam.ols(formula, aux="b")
    assert result.term.values.tolist() == fit.params.index.tolist()
    found = [result[name] for name in ("estimate", "se", "pvalue", "ci_low", "ci_high")]
    np.testing.assert_allclose(
        found, [fit.params, fit.bse, fit.pvalues, *fit.conf_int().T.values], 1e-7
    )


def test_weights_and_clusters_are_statsmodels(frame):
    fit = smf.wls("y ~ x + g", frame, weights=frame["w"])
    fit = fit.fit(cov_type="cluster", cov_kwds={"groups": frame["c"]}, use_t=True)
    result = frame.cam.ols("y ~ x + g", weights="w", cluster="c")
    np.testing.assert_allclose(np.array([result.estimate, result.se]), [fit.params, fit.bse])
    classic = frame.cam.ols("y ~ x + g", weights="w", cluster="c", method="classic")
    np.testing.assert_allclose(classic.pvalue, fit.pvalues)


@pytest.mark.parametrize(
    ("outcome", "name", "family"),
    [("hit", "binomial", sm.families.Binomial()), ("count", "poisson", sm.families.Poisson())],
)
def test_without_missing_values_glm_is_statsmodels(frame, outcome, name, family):
    fit = smf.glm(f"{outcome} ~ x + g", frame, family=family).fit(cov_type="HC0")
    result = frame.cam.glm(f"{outcome} ~ x + g", name, aux="b")
    np.testing.assert_allclose(result.estimate, fit.params, 1e-6)
    scores = np.asarray(fit.model.score_obs(fit.params.to_numpy()) @ fit.normalized_cov_params)
    if name == "poisson":
        scores = scores / (1 - fit.get_hat_matrix_diag()[:, None])
    np.testing.assert_allclose(result.se, np.sqrt((scores**2).sum(axis=0) * 500 / 496), 1e-4)
    assert_same(frame.cam.glm(f"{outcome} ~ x + g", family=family), result)


def test_a_boolean_outcome_counts_true_as_success(frame):
    assert_same(frame.cam.glm("I(y > 0) ~ x", "logistic"), frame.cam.glm("hit ~ x", "binomial"))


def test_a_missing_outcome_at_full_weight_is_the_fit_to_filled_data(frame):
    frame.loc[200:, "y"] = np.nan
    filled = frame.assign(y=smf.ols("y ~ x + a", frame).fit().predict(frame))
    result = frame.cam.ols("y ~ x", aux="a", gamma=0.6)
    np.testing.assert_allclose(result.estimate, smf.ols("y ~ x", filled).fit().params)


@pytest.mark.parametrize("gaps", [["y"], ["x"], ["y", "x"]])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_perfect_auxiliaries_nearly_recover_the_full_fit(gaps, family):
    full = gaussian(6000, rho=0.4)
    full["y"] = (full["y"] > 0) * 1.0 if family == "binomial" else full["y"]
    frame = full.assign(a=full["y"], b=full["x"])
    frame.loc[2000:, gaps] = np.nan
    result, target = frame.cam.glm("y ~ x", family, aux=["a", "b"]), full.cam.glm("y ~ x", family)
    assert (abs(result.estimate - target.estimate) < 0.8 * target.se).all()
    np.testing.assert_allclose(result.se, target.se, rtol=0.15)
    assert_identity(result)


def test_terms_that_complete_rows_cannot_identify_are_nan(frame):
    frame["y"] = frame["y"].mask((frame["g"] == "r") & (frame.index < 30))
    frame.loc[frame["y"].isna(), "g"] = "unseen"
    with pytest.warns(CamWarning) as caught:
        result = frame.assign(twice=2 * frame["x"]).cam.ols("y ~ g + x + twice + a", gamma=0)
    assert "cannot tell the terms" in str(caught[0].message)
    estimate = result.estimate.to_series()
    assert estimate.index[estimate.isna()].tolist() == ["g[T.unseen]", "x", "twice"]
    np.testing.assert_allclose(
        estimate.dropna(), smf.ols("y ~ g + x + a", frame.dropna()).fit().params.drop("x")
    )


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ X", None, "Did you mean 'x'"),
        ("x + a", None, "needs one outcome"),
        ("y ~ x +", None, "Cannot read"),
        ("g ~ x", None, "numeric or boolean"),
        ("y ~ np.log(x)", None, "NaN or infinite"),
        ("y ~ nothing(x)", None, "Cannot evaluate"),
        ("count ~ x", "binomial", "between 0 and 1"),
        ("y ~ x", "poisson", "negative values"),
        ("hit ~ y", "binomial", "perfectly"),
        ("y ~ x", "weibull", "family must be"),
    ],
)
def test_bad_models(frame, formula, family, message):
    with pytest.raises(CamError, match=message):
        frame.cam.ols(formula) if family is None else frame.cam.glm(formula, family)


def test_a_null_slope_does_not_throw_a_logistic_fit():
    for seed in range(40):
        frame = gaussian(300, seed, y=0.4).assign(x=gaussian(300, seed + 100)["x"])
        result = frame.cam.glm("I(y > 0) ~ x", "binomial", aux="a")
        assert (abs(result.estimate - result.cc_estimate) < 2 * result.cc_se).all()


def test_a_steep_logistic_fit_keeps_its_standard_errors():
    frame = gaussian(600, rho=0.999).assign(high=lambda f: (f["y"] > 0) * 1.0)
    found, design = frame.cam.glm("high ~ x", "binomial"), sm.add_constant(frame["x"].to_numpy())
    chance = expit(design @ found.estimate.values)
    assert chance.min() < 1e-30
    bread = np.linalg.inv(design.T * chance * (1 - chance) @ design)
    meat = design.T * (frame["high"].to_numpy() - chance) ** 2 @ design
    assert found.se.values == approx(np.sqrt(np.diag(bread @ meat @ bread) * 600 / 598), rel=1e-6)


def test_tweedie_of_power_zero_is_gaussian():
    from statsmodels.genmod.families import Tweedie, links

    cam = gaussian(y=0.3).cam
    assert_same(cam.glm("y ~ x", Tweedie(links.Identity(), 0)), cam.glm("y ~ x"), 1e-6)
