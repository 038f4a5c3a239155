"""covariance, compare, test and transform, and predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import stats
from support import CALLS, approx, assert_identity, assert_same, gaussian, scattered

from pandas_cam import CamError, CamWarning


def labelled(frame):
    rng = np.random.default_rng(1)
    return frame.assign(
        g=rng.choice(["p", "q", "r"], len(frame), p=[0.5, 0.3, 0.2]),
        k=rng.integers(3, size=len(frame)),
        c=np.arange(len(frame)) % 40,
        hit=(frame["y"] > 0).where(frame["y"].notna()) * 1.0,
    ).astype({"hit": float})


FULL, GAPPY = labelled(gaussian(600)), labelled(scattered(600))


@pytest.mark.parametrize("name", [name for name in CALLS if name not in ("density", "regress")])
@pytest.mark.parametrize("options", [{}, {"cluster": "c"}, {"method": "classic"}], ids=str)
@pytest.mark.slow
def test_the_covariance_is_labelled_as_the_summary_and_survives_storage(name, options, tmp_path):
    result = CALLS[name](GAPPY.cam.groupby("g"), **options)
    table, covariance = result.cam.summary(), result.cam.covariance()
    assert covariance.index.equals(table.index)
    assert covariance.columns.equals(table.index)
    np.testing.assert_allclose(np.diag(covariance), table["se"] ** 2)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12 * covariance.to_numpy().max()

    result.to_netcdf(tmp_path / "result.nc")
    picked = xr.load_dataset(tmp_path / "result.nc").sel(g=["r", "p"]).transpose(..., "g")
    order = picked.cam.summary().index
    order = order.reorder_levels(table.index.names) if order.nlevels > 1 else order
    np.testing.assert_allclose(picked.cam.covariance(), covariance.loc[order, order])
    compared = picked.cam.compare("g")
    assert_same(
        -compared.estimate.to_dataset().transpose("comparison", ...),
        result.cam.compare("g").isel(comparison=[1]),
        fields=["estimate"],
    )
    assert_identity(compared)


def test_covariances_are_the_closed_forms():
    both = FULL.cam.mean(["y", "x"]).cam.covariance()
    np.testing.assert_allclose(both, FULL[["y", "x"]].cov() / 600)
    fit = smf.ols("y ~ x + g", FULL).fit(cov_type="HC1")
    np.testing.assert_allclose(FULL.cam.ols("y ~ x + g").cam.covariance(), fit.cov_params())
    # Of quantiles at p < q, the correlation is √(p(1 - q) / (q(1 - p))).
    quantiles = FULL.cam.quantile("y", [0.25, 0.75])
    assert quantiles.cam.covariance().iloc[0, 1] / quantiles.se.prod() == approx(1 / 3, abs=0.01)


def test_large_frames_give_the_same_covariance():
    frame = gaussian(120_000, y=0.3)
    found = frame.cam.mean(["y", "x"]).cam.covariance()
    np.testing.assert_allclose(found.iloc[0, 1], frame["y"].cov(frame["x"]) / len(frame), 1e-3)


def test_groups_get_welchs_test_and_columns_the_paired_one():
    compared = FULL.cam.groupby("g").mean("y").cam.compare("g")
    assert compared.comparison.values.tolist() == ["q - p", "r - p", "r - q"]
    groups = dict(list(FULL.groupby("g")["y"]))
    for found, expected in [
        (
            compared.sel(comparison="r - p"),
            stats.ttest_ind(groups["r"], groups["p"], equal_var=False),
        ),
        (FULL.cam.mean(["y", "x"]).cam.compare().squeeze(), stats.ttest_rel(FULL["x"], FULL["y"])),
    ]:
        assert [found.ci_low, found.ci_high] == approx(expected.confidence_interval())
        assert [found.pvalue, found.ci_df] == approx([expected.pvalue, expected.df])


def test_cells_of_a_dataset_are_paired_by_their_rows():
    data = FULL[["y", "x"]].to_xarray().to_dataarray("system").to_dataset(name="score")
    expected = stats.ttest_rel(FULL["x"], FULL["y"]).pvalue
    for source in (data, data.chunk(system=1)):
        assert source.cam.mean("score", dim="index").cam.compare("system").pvalue.item() == approx(
            expected
        )


def test_clusters_that_span_groups_match_a_regression():
    frame = FULL.assign(y=FULL["y"] + np.sin(FULL["c"]))
    fit = smf.ols("y ~ g", frame).fit(cov_type="cluster", cov_kwds={"groups": frame["c"]})
    compared = frame.cam.groupby("g").mean("y", cluster="c").cam.compare("g", reference="p")
    np.testing.assert_allclose(compared.estimate, fit.params[1:])
    np.testing.assert_allclose(compared.se, fit.bse[1:] * np.sqrt(597 / 599))


def test_a_comparison_is_a_result_like_any_other():
    result = GAPPY.cam.groupby(["g", "k"]).mean("y", aux="a", level=0.9)
    twice = result.cam.compare("g", reference="q").cam.compare("k", reference=0)
    assert twice.estimate.dims == ("comparison", "comparison_")
    one = twice.isel(comparison=0, comparison_=0)
    cells = result.sel(g=["q", "p"], k=[0, 1])
    signs = xr.DataArray([[1, -1], [-1, 1]], dims=["g", "k"])
    for value, error in [("estimate", "se"), ("cc_estimate", "cc_se")]:
        assert one[value] == approx((cells[value] * signs).sum())
        assert one[error] ** 2 == approx((cells[error] ** 2).sum())
    assert one.ci_high - one.estimate == approx(
        stats.t.ppf(0.95, one.ci_df) * one.se * one.ci_scale
    )
    assert_identity(twice)


def test_references_may_be_dates_booleans_or_intervals():
    frame = FULL.assign(
        day=pd.Timestamp("2020") + pd.to_timedelta(FULL["k"], "D"),
        band=pd.cut(FULL["k"], 2),
        flag=FULL["k"] > 0,
    )
    for key, reference in [("day", "2020-01-02"), ("band", frame["band"][0]), ("flag", False)]:
        compared = frame.cam.groupby(key).mean("y").cam.compare(key, reference)
        means = frame.groupby(key, observed=True)["y"].mean()
        base = pd.Timestamp(reference) if key == "day" else reference
        np.testing.assert_allclose(compared.estimate, means.drop(base) - means[base])


def test_an_absent_group_spoils_only_its_own_comparisons():
    result = FULL.query("g != 'r' or k != 0").cam.groupby(["g", "k"]).mean("y")
    compared = result.cam.compare("g")
    assert compared.se.isnull().values.tolist() == [
        [False] * 3,
        [True, False, False],
        [True, False, False],
    ]
    assert compared.cam.test()["df"].values.tolist() == [1, 2, 2]
    masked = result.where(result.k > 0).cam.compare("g")
    assert_same(masked.sel(k=[1, 2]), compared.sel(k=[1, 2]))


@pytest.mark.parametrize(
    ("formula", "which", "term"),
    [
        ("y ~ x + C(k)", "C(k)", "C(k)"),
        ("y ~ x * g", "g", "g"),
        ("y ~ x * g", "g : x", "x:g"),
        ("y ~ g * C(k)", "g:C(k)", "g:C(k)"),
        (
            "y ~ g + cr(x, df=3, constraints='center')",
            "cr(x,df=3,constraints='center')",
            "cr(x, df=3, constraints='center')",
        ),
        ("y ~ x + g", ["g[T.r]", "g[T.q]"], "g"),
    ],
)
def test_joint_tests_are_statsmodels(formula, which, term):
    found = FULL.cam.ols(formula, aux="a").cam.test(which)
    fit = smf.ols(formula, FULL).fit(cov_type="HC1", use_t=True)
    expected = fit.wald_test_terms(scalar=True).table.loc[term]
    assert found["df"] == expected["df_constraint"]
    assert [found["statistic"] / found["df"], found["pvalue"]] == approx(
        [expected["statistic"], expected["pvalue"]]
    )


def test_a_test_of_one_estimate_is_its_p_value_in_each_group():
    for options in ({}, {"cluster": "c"}):
        result = GAPPY.cam.groupby("g").glm("hit ~ x", "binomial", aux="a", **options)
        table = result.cam.test("x").cam.summary()
        assert table.index.tolist() == ["p", "q", "r"]
        np.testing.assert_allclose(table["pvalue"], result.pvalue.sel(term="x"))


def test_all_pairs_and_any_reference_test_the_same_thing():
    result = GAPPY.cam.groupby("g").mean("y", aux="a")
    tests = [result.cam.compare("g", reference).cam.test() for reference in (None, "p", "r")]
    assert [float(test["statistic"]) for test in tests] == approx([tests[0]["statistic"]] * 3)
    assert [int(test["df"]) for test in tests] == [2, 2, 2]


def test_clusters_get_hotellings_test():
    frame = FULL.groupby("c")[["y", "x", "a"]].mean()
    statistic = 40 * frame.mean() @ np.linalg.solve(frame.cov(), frame.mean())
    found = FULL.cam.mean(["y", "x", "a"], cluster="c").cam.test()
    assert [found["statistic"], found["pvalue"]] == approx(
        [statistic, stats.f.sf(statistic * 37 / 39 / 3, 3, 37)]
    )


def test_a_monotone_transform_maps_the_interval():
    result = GAPPY.cam.glm("hit ~ x + g", "binomial", aux="a")
    odds = result.cam.transform(np.exp)
    assert_same(
        odds,
        np.exp(result[["estimate", "ci_low", "ci_high", "cc_estimate"]]),
        fields=["estimate", "ci_low", "ci_high", "cc_estimate"],
    )
    slopes = odds.estimate.values
    np.testing.assert_allclose(
        odds.cam.covariance(), result.cam.covariance() * np.outer(slopes, slopes), 1e-6
    )
    np.testing.assert_array_equal(odds.pvalue, result.pvalue)
    assert_identity(odds)
    falling = result.cam.transform(lambda e: 5 - e)
    np.testing.assert_allclose(falling.ci_low, 5 - result.ci_high)
    assert "pvalue" not in falling
    assert_same(odds.cam.transform(np.log), result, 1e-6)


def test_a_transform_that_turns_inside_the_interval_stays_symmetric():
    result = FULL.cam.mean("y")
    assert result.ci_low < 0 < result.ci_high
    squared = result.cam.transform(np.square)
    assert squared.ci_low + squared.ci_high == approx(2 * squared.estimate)


@pytest.mark.parametrize("shift", [3, 1e9])
def test_a_function_of_several_estimates(shift):
    frame = FULL[["y", "x"]] + shift
    means = frame.cam.mean(["y", "x"])
    found = means.cam.transform(lambda e: e.sel(variable="y") / e.sel(variable="x"))
    assert_same(found, frame.cam.ratio("y", "x"), 1e-4)
    named = means.cam.transform(lambda e: {"gap": e[1] - e[0], "first": e[0]})
    assert named.term.values.tolist() == ["gap", "first"]
    assert_same(named.sel(term="gap"), means.cam.compare().squeeze(), 1e-4)


def test_a_function_that_keeps_the_shape_need_not_be_elementwise():
    result = GAPPY.cam.groupby("g").mean("y", aux="a")
    centred, matrix = result.cam.transform(lambda e: e - e.mean()), np.eye(3) - 1 / 3
    expected = matrix @ result.cam.covariance().to_numpy() @ matrix
    np.testing.assert_allclose(centred.cam.covariance(), expected, 1e-6)
    assert_identity(centred)


def test_a_function_outside_its_domain_warns():
    with pytest.warns(CamWarning, match="not finite at or near"):
        assert (FULL[["y"]] - 9).cam.mean("y").cam.transform(np.log).se.isnull()


@pytest.mark.slow
def test_many_estimates_do_what_needs_no_covariance():
    frame = labelled(gaussian(6000)).assign(key=np.arange(6000) // 20)
    result = frame.cam.groupby("key").mean("y")
    assert "cov_row" not in result
    np.testing.assert_allclose(result.cam.transform(np.exp).ci_low, np.exp(result.ci_low))
    compared = result.cam.compare("key", reference=0)
    np.testing.assert_allclose(compared.se, np.hypot(result.se[1:], result.se[0]))
    for unknown in (
        compared,
        frame.cam.groupby("key").mean(["y", "x"]),
        frame.cam.groupby("key").mean("y", cluster="c"),
    ):
        with pytest.raises(CamError, match=r"needs the covariance.*over 200 estimates"):
            unknown.cam.covariance()


def test_a_curve_can_only_be_transformed_point_by_point():
    curve = GAPPY.cam.regress("b", "y", grid=5)
    np.testing.assert_allclose(curve.cam.transform(np.exp).ci_high, np.exp(curve.ci_high))
    with pytest.raises(CamError, match="a curve keeps none"):
        curve.cam.compare("y")


def test_joined_or_edited_results_are_not_trusted():
    first, second = (scattered(seed=seed).cam.mean(["y", "x"]) for seed in (0, 1))
    halves = [first.isel(variable=[0]), second.isel(variable=[1])]
    runs = xr.concat([first, second], "run", data_vars="all")
    for result, dim in [(runs, "run"), (xr.concat(halves, "variable", data_vars="all"), None)]:
        with pytest.raises(CamError, match="joined from several results, repeated or edited"):
            result.cam.compare(dim)
    assert_same(runs.cam.compare("variable").isel(run=1), second.cam.compare())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cam: cam.compare("site"), "one of the dims 'g', 'term'"),
        (lambda cam: cam.compare("g", reference="z"), "reference='z'.*'p', 'q', 'r'"),
        (lambda cam: cam.test("z"), "formula term.*'term' has 'Intercept', 'x'"),
        (lambda cam: cam.test("__import__('os').abort()"), "formula term"),
        (lambda cam: cam.test("g"), r"compare\('g'\)"),
        (lambda cam: cam.transform("exp"), "needs a function"),
        (lambda cam: cam.transform(lambda e: "text"), "must return numbers"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(CamError, match=message):
        call(FULL.cam.groupby("g").ols("y ~ x").cam)


def test_odds_ratios_give_their_models_own_test():
    model = GAPPY.cam.glm("hit ~ x + g", "binomial", aux="a")
    assert model.cam.transform(np.exp).cam.test("g")["pvalue"] == approx(
        model.cam.test("g")["pvalue"]
    )


@pytest.mark.filterwarnings("ignore:Few clusters")
def test_more_estimates_than_clusters_cannot_be_tested():
    result = FULL.cam.mean(["y", "x", "a", "b"], cluster="k")
    with pytest.warns(CamWarning, match="fewer than the clusters"):
        assert np.isnan(result.cam.test()["pvalue"])


def test_a_joint_test_has_more_degrees_of_freedom_than_one_arm():
    result = FULL.assign(arm=FULL["c"] % 4).cam.ols("y ~ C(arm)", cluster="c")
    found, one = result.cam.test("C(arm)"), result.isel(term=1)
    assert one.ci_df == approx(18)
    statistic, df = found["statistic"] / one.ci_scale**2, 18 * 3 * 4 / (2 * 5)
    assert found["pvalue"] == approx(stats.f.sf(statistic * (df - 2) / df / 3, 3, df - 2))
