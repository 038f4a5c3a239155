"""Replicate weights, calibration, lonely strata and zero weights."""

import json

import numpy as np
import pandas as pd
import pytest
from support import CALLS, ROOT, approx, assert_identity, assert_same, lung_cancer, scattered
from surveys import CLUSTERED, STATISTICS, calibrated, designs, replicated, sample

from pandas_cam import CamError, CamWarning

pytestmark = pytest.mark.filterwarnings("ignore:Few clusters")
DESIGNS = designs()
R = json.loads((ROOT / "docs/studies/r_survey.json").read_text("utf-8"))


# R takes its residuals under the weights before calibration, which a public file does not have.
@pytest.mark.parametrize(
    "name", [name for name in DESIGNS if name not in ("calibrated", "calibrated, no clusters")]
)
def test_the_values_of_r(name):
    frame, options = DESIGNS[name]
    for statistic, (estimate, se) in R[name].items():
        result = STATISTICS[statistic](frame.cam, **options)
        assert result.estimate.values.ravel() == approx(estimate, rel=1e-6), statistic
        assert result.se.values.ravel() == approx(se, rel=3e-3), statistic


@pytest.mark.parametrize(
    "call",
    [
        lambda cam, **o: cam.std("y", **o),
        lambda cam, **o: cam.corr("y", "x", **o),
        lambda cam, **o: cam.proportions("g", **o),
        lambda cam, **o: cam.glm("y ~ x", "poisson", at={"x": [0, 1]}, **o),
        lambda cam, **o: cam.estimate(
            lambda f, weights: f["y"] @ weights / weights.sum(), "y", **o
        ),
    ],
)
@pytest.mark.slow
def test_replicates_are_the_estimates_under_their_weights(call):
    frame, options = DESIGNS["Fay"]
    result = call(frame.cam, **options)
    each = np.array([call(frame.cam, weights=name).estimate for name in options["replicates"]])
    variance = options["replicate_scale"] * ((each - result.estimate.values) ** 2).sum(axis=0)
    assert result.se.values.tolist() == approx(np.sqrt(variance), rel=5e-3)


def surveyed():
    rng, frame = np.random.default_rng(1), scattered(600)
    places = np.arange(600)
    return frame.assign(
        x=frame["x"] + 1, h=places % 30, psu=places // 30 % 2, w=rng.uniform(1, 3, 600)
    )


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_every_estimator_agrees_with_the_design_that_the_replicates_came_from(name):
    frame, options = replicated(surveyed(), "jackknife")
    result, expected = (CALLS[name](frame.cam, **each) for each in (options, CLUSTERED))
    assert result.estimate.values.ravel() == approx(
        expected.estimate.values.ravel(), abs=expected.se.max().item() / 2
    )
    # The bootstrap of estimate has noise of its own.
    assert np.nanmedian(result.se / expected.se) == approx(
        1, rel=0.2 if name == "estimate" else 0.05
    )
    if name != "density":
        assert_identity(result)
    shuffled = CALLS[name](frame.sample(frac=1, random_state=0).cam, **options)
    assert_same(shuffled, result, 1e-6)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_every_estimator_takes_negative_replicates_and_calibration(name):
    frame, options = replicated(surveyed(), "Fay, negative")
    plain = CALLS[name](frame.cam, **CLUSTERED)
    assert 0.8 < np.nanmedian(CALLS[name](frame.cam, **options).se / plain.se) < 1.3
    noise = frame.assign(known=np.random.default_rng(2).normal(size=600))
    result = CALLS[name](noise.cam, calibrated="known", **CLUSTERED)
    # Only a total gains from the known size of the population.
    assert 0.85 < np.nanmedian(result.se / plain.se) < 1.1


def test_a_calibrated_total_has_no_error_and_the_bootstrap_knows_that():
    frame = calibrated(sample(), ["g", "x"])
    options = CLUSTERED | {"calibrated": ["g", "x"]}
    assert frame.cam.sum("x", **options).se < 1e-6 * frame.cam.sum("x", **CLUSTERED).se
    assert (frame.assign(one=1.0).cam.groupby("g").sum("one", **options).se < 1e-2).all()

    def mean(rows, weights):
        return np.average(rows["y"], weights=weights)

    assert frame.cam.estimate(mean, "y", **options).se == approx(
        frame.cam.mean("y", **options).se, rel=0.15
    )


def test_the_bootstrap_counts_a_lonely_unit_if_asked():
    frame = sample().query("h > 9 or psu == 0")

    def mean(rows, weights):
        return np.average(rows["y"], weights=weights)

    for lonely in ("adjust", "certainty"):
        options = CLUSTERED | {"lonely": lonely}
        assert frame.cam.estimate(mean, "y", **options).se == approx(
            frame.cam.mean("y", **options).se, rel=0.15
        )


def test_balanced_replicates_have_the_strata_as_degrees_of_freedom():
    frame, options = replicated(surveyed().assign(w=1.0), "BRR")
    assert frame.cam.mean("h", **options).ci_df == approx(30)


def test_a_dataset_takes_them_in_each_cell():
    frame, options = replicated(surveyed(), "BRR")
    both = pd.concat(
        {0: frame, 1: frame.assign(y=frame["y"] + frame["b"].fillna(0))}, names=["c", "t"]
    )
    for given in (options, {"weights": "w", "calibrated": "psu"}, {"weights": "w", "strata": "h"}):
        result = both.to_xarray().cam.mean("y", dim="t", **given)
        side = both["y"].unstack("c").join(frame.drop(columns="y"))
        assert_same(result.cam.compare(), side.cam.mean([0, 1], **given).cam.compare(), 1e-6)


@pytest.mark.parametrize("tiny", [5.397605346934028e-79, 1e-20])
@pytest.mark.parametrize("name", ["mean", "sum", "quantile", "ols"])
def test_a_negligible_weight_acts_as_zero(name, tiny):
    import dask.dataframe as dd

    import pandas_cam.dask  # noqa: F401

    frame = surveyed().assign(w=lambda f: f["w"].mask(f.index < 300, tiny))
    expected = CALLS[name](frame.assign(w=frame["w"].round(9)).cam, weights="w")
    assert_same(CALLS[name](frame.cam, weights="w"), expected, 1e-6)
    assert_same(CALLS[name](dd.from_pandas(frame, 2).cam, weights="w"), expected, 1e-6)


def test_a_total_counts_rows_of_weight_zero_but_not_empty_ones():
    frame = sample().assign(w=lambda f: f["w"] * (f["h"] > 5))
    textbook = (frame["w"] * frame["y"]).std() * np.sqrt(len(frame))
    assert frame.cam.sum("y", weights="w").se == approx(textbook, rel=2e-3)
    assert frame.reindex(range(900)).cam.sum("y", weights="w").se == approx(textbook, rel=2e-3)


@pytest.mark.parametrize("design", ["zero weights", "jackknife"])
def test_a_domain_in_one_cluster_has_its_total(design):
    frame, options = DESIGNS[design]
    inside = (frame["h"] == 5) & (frame["psu"] == 0)
    result = frame.cam.groupby(inside.rename("inside")).sum("y", **options).sel(inside=True)
    total = (frame["w"] * frame["y"])[inside].sum()
    assert [result.estimate, result.se] == approx([total, total])
    assert result.ci_high > 2 * total


def test_where_r_would_mean_something_else():
    frame = sample().assign(size=lambda f: 200 + 100 * f["h"], taken=2)
    with pytest.warns(CamWarning, match="fpc='size' only reduces.*pass weights="):
        frame.cam.mean("y", strata="h", fpc="size")
    with pytest.warns(CamWarning, match="a total is that of the sample"):
        frame.assign(size=9000).cam.sum("y", fpc="size")
    frame.assign(size=9000).cam.mean("y", fpc="size")
    with pytest.warns(CamWarning, match="Every cluster was taken.*second-stage"):
        frame.cam.mean("y", fpc="taken", **CLUSTERED)
    frame.cam.mean("y", strata="h", cluster=["h", "psu"])
    with pytest.warns(CamWarning, match="'h' holds a few whole numbers"):
        frame.cam.mean("y", weights="w", calibrated="h")
    frame, options = DESIGNS["BRR"]
    with pytest.warns(CamWarning, match="If they are factors"):
        frame.assign(w=1.0).cam.mean("y", **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"replicate_scale": None}, "go together"),
        ({}, {"replicate_scale": [1, 2]}, "one for each of the 16"),
        ({}, {"replicate_scale": -1}, "not negative"),
        ({}, {"replicates": "rep0"}, "from 2 to"),
        ({}, {"weights": None}, "needs the sampling weights"),
        ({}, {"cluster": "psu"}, "Leave out cluster="),
        ({}, {"lonely": "remove"}, "lonely must be one of"),
        ({"rep3": np.nan}, {}, r"'rep3' has \d+ missing.*fillna\(0\)"),
        ({"w": lambda f: f["w"] * f["psu"]}, {}, "weight of 0, but not in the replicates"),
    ],
)
def test_bad_replicates(change, options, message):
    frame, given = DESIGNS["BRR"]
    with pytest.raises(CamError, match=message):
        frame.assign(**change).cam.mean("y", **given | options)


@pytest.mark.parametrize("design", ["replicates", "calibration"])
@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
@pytest.mark.slow
def test_coverage_with_missing_values(design):
    covered = []
    for seed in range(300):
        rng, places = np.random.default_rng(seed), np.arange(600)
        x, a, noise = rng.normal(size=(3, 600)) + rng.normal(size=(3, 60))[:, places % 60] / 2
        y = pd.Series(np.exp((x + a + noise) / 4)).mask(rng.random(600) < 0.4)
        frame = pd.DataFrame({"y": y, "x": x, "a": a, "h": places % 30, "psu": places // 30 % 2})
        frame = frame.assign(w=rng.uniform(1, 3, 600))
        if design == "replicates":
            frame, options = replicated(frame, "Fay")
        else:
            frame, options = calibrated(frame, ["x"], [1200, 0]), CLUSTERED | {"calibrated": "x"}
        result = frame.cam.mean("y", aux="a", **options)
        covered.append(result.ci_low < np.exp(3 * 1.25 / 32) < result.ci_high)
    assert 0.92 < np.mean(covered) < 0.98


def test_lonely_rows_and_clusters_are_centred_as_in_survey_4_5():
    lung = lung_cancer()
    lung["of_clusters"] = lung["inst"].where(lung["inst"] > 20, lung["inst"] % 3)
    lung["of_rows"] = np.r_[10:13, lung["inst"][3:] % 3]
    for design, whole, domain in (
        ({"strata": "of_clusters", "cluster": "inst"}, 5326.974677, 1823.511801),
        ({"strata": "of_rows"}, 1100.158657, 1264.869669),
    ):
        design |= {"weights": "w", "lonely": "adjust"}
        assert lung.cam.sum("age", **design).se.item() == approx(whole)
        assert lung.cam.groupby("sex").sum("age", **design).se.sel(sex=2).item() == approx(domain)
