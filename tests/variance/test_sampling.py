"""weights=, cluster=, propensity= and learners, on every estimator."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import ExtraTreeRegressor
from support import CALLS, FIELDS, approx, assert_identity, assert_same, gaussian, scattered

from pandas_cam import CamError, CamWarning

every_call = pytest.mark.parametrize("name", CALLS)


@pytest.fixture
def selected():
    """y is missing at random, given a."""
    frame = gaussian(1500)
    gaps = np.random.default_rng(1).random(1500) < expit(-0.3 - 0.7 * frame["a"])
    return frame.assign(y=frame["y"].mask(gaps))


@every_call
def test_equal_weights_and_singleton_clusters_change_next_to_nothing(name):
    frame = scattered().assign(w=1.0 if name == "sum" else 7.0, c=range(400))
    plain = CALLS[name](frame.cam)
    assert_same(CALLS[name](frame.cam, weights="w"), plain, 1e-6)
    clustered = CALLS[name](frame.cam, cluster="c")
    if name != "estimate":
        exact_error = name not in ("quantile", "median", "shift")
        assert_same(clustered, plain, 1e-6, ["estimate"] + ["cc_se"] * exact_error)
    np.testing.assert_allclose(clustered.se, plain.se, rtol=0.4 if name == "estimate" else 0.05)


@every_call
def test_rows_of_weight_zero_count_nowhere(name):
    frame = scattered().assign(w=np.arange(400) % 4)
    assert_same(
        CALLS[name](frame.cam, weights="w"),
        CALLS[name](frame.query("w > 0").cam, weights="w"),
        1e-6,
        # How many rows have weight is itself random, which a total's error counts.
        ["estimate", "cc_estimate"] if name == "sum" else FIELDS,
    )


@pytest.mark.parametrize("name", ["mean", "var", "cov", "ustat", "ols", "glm", "estimate"])
@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_copies_of_a_row_in_one_cluster_add_no_precision(name):
    frame = scattered(200).assign(c=range(200))
    copies = CALLS[name](pd.concat([frame] * 4).cam, cluster="c")
    np.testing.assert_allclose(
        copies.cc_se, CALLS[name](frame.cam).cc_se, 0.3 if name == "estimate" else 0.03
    )


def test_weighted_baselines_match_numpy():
    frame = gaussian(y=0.4).assign(w=1 + np.arange(300) % 3)
    rows = frame.dropna()
    repeated = rows.loc[rows.index.repeat(rows["w"])]
    assert frame.cam.mean("y", weights="w").estimate == approx(repeated["y"].mean())
    covariance = np.cov(rows["y"], rows["x"], aweights=rows["w"])[0, 1]
    assert frame.cam.cov("y", "x", weights="w").cc_estimate == approx(covariance)
    assert frame.cam.quantile("y", weights="w").estimate == approx(repeated["y"].median(), abs=0.02)
    for name in ("density", "regress"):
        ours = CALLS[name](frame.cam, weights="w", bandwidth=0.5)
        np.testing.assert_allclose(
            ours.cc_estimate, CALLS[name](repeated.cam, bandwidth=0.5).estimate
        )


@pytest.mark.parametrize("propensity", ["a", ["a", "b"], "a + I(b**2)"])
def test_propensity_gives_the_augmented_weighting_estimator(selected, propensity):
    terms = propensity if isinstance(propensity, str) else "a + b"
    seen = selected["y"].notna()
    chance = smf.logit(f"seen ~ {terms}", selected.assign(seen=seen * 1)).fit(disp=0).predict()
    fitted = smf.ols("y ~ x", selected).fit().predict(selected)
    contrast = np.average(fitted[seen], weights=1 / chance[seen] - 1) - fitted[~seen].mean()
    result = selected.cam.mean("y", aux="x", propensity=propensity)
    assert result.cc_estimate == approx(np.average(selected["y"][seen], weights=1 / chance[seen]))
    assert result.contrast.item() == approx(contrast)
    assert result.gamma.item() == approx(1 - seen.mean(), rel=0.25)
    assert_identity(result)

    classic = selected.cam.mean(
        "y", controls={"x": lambda r: r["x"]}, propensity=propensity, method="classic"
    )
    near = np.average(selected["x"], weights=seen / chance)
    assert classic.contrast.item() == approx(
        near - np.average(selected["x"], weights=~seen / (1 - chance))
    )


def test_the_standard_error_includes_fitting_the_propensities(selected):
    seen, design = selected["y"].notna().to_numpy(), sm.add_constant(selected["a"].to_numpy())
    result, y = selected.cam.mean("y", propensity="a"), selected["y"].fillna(0).to_numpy()

    def equations(theta):
        chance = expit(design @ theta[:2])
        return np.column_stack([design * (seen - chance)[:, None], seen / chance * (y - theta[2])])

    theta = np.append(sm.Logit(seen, design).fit(disp=0).params, result.estimate)
    slopes = [
        (equations(theta + step) - equations(theta - step)).sum(0) / 2e-6
        for step in 1e-6 * np.eye(3)
    ]
    sandwich = np.linalg.solve(np.transpose(slopes), equations(theta).T)[2]
    assert result.se == approx(np.sqrt(sandwich @ sandwich), rel=2e-3)


@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"means", "shift"}))
@pytest.mark.parametrize("method", ["pooled", "classic"])
@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
@pytest.mark.slow
def test_propensity_brings_every_estimator_to_the_full_data_answer(selected, name, method):
    options = {"bandwidth": 0.5} if name in ("density", "regress") else {}
    result = CALLS[name](selected.cam, propensity="a", method=method, **options)
    full = CALLS[name](gaussian(1500).cam, **options)
    assert (abs(result.estimate - full.estimate) < 3 * np.maximum(result.se, full.se)).all()
    assert not np.allclose(result.cc_estimate, CALLS[name](selected.cam, **options).cc_estimate)


def test_propensity_refusals_and_warning(selected):
    with pytest.raises(CamError, match="without fail"):
        selected.assign(z=selected["y"].isna()).cam.mean("y", propensity="z")
    steep = gaussian(1500).assign(y=lambda f: f["y"].mask(f["a"] + 0.3 * f["b"] < 0))
    with pytest.warns(CamWarning, match="Extreme propensity weights"):
        steep.cam.mean("y", propensity="a")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "negative"}, "negative values"),
        ({"weights": "gappy"}, "weights column 'gappy' has 1 missing"),
        ({"cluster": "gappy"}, "cluster column 'gappy' has 1 missing"),
        ({"cluster": "one"}, "two clusters"),
        ({"weights": np.ones(300)}, "label of one column"),
    ],
)
def test_bad_weights_and_clusters(options, message):
    frame = gaussian(y=0.5).assign(negative=-1.0, one="k", gappy=[np.nan, *range(1, 300)])
    with pytest.raises(CamError, match=message):
        frame.cam.mean("y", aux="a", **options)


@every_call
@pytest.mark.slow
def test_a_linear_learner_is_close_to_the_default(name):
    cam = scattered(800).cam
    learner, plain = CALLS[name](cam, model=LinearRegression()), CALLS[name](cam)
    assert (abs(learner.estimate - plain.estimate) < 0.6 * plain.se + 1e-3).all()


def test_a_learner_that_memorises_gains_nothing_from_noise():
    frame, learner = gaussian(600, rho=0, y=0.7), KNeighborsRegressor(1)
    assert frame.cam.mean("y", aux=["a", "b"], model=learner).efficiency < 1.03
    assert not hasattr(learner, "n_samples_fit_")


def test_a_learner_finds_a_curve_and_is_repeatable():
    frame = gaussian(900, rho=0, y=0.7).assign(y=lambda f: f["a"] ** 2 + 0.3 * f["y"])
    result = frame.cam.mean("y", aux="a", model=ExtraTreeRegressor())
    assert result.efficiency > 1.8 > 1.1 > frame.cam.mean("y", aux="a", model="linear").efficiency
    assert_same(frame[::-1].cam.mean("y", aux="a", model=ExtraTreeRegressor()), result)
