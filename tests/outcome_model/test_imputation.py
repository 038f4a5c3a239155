"""The estimate by the outcome model alone, and how the default hands over to it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from likelihood_peer import gaussian_em
from scipy.special import expit
from support import CALLS, approx, assert_identity, assert_same, gaussian, scattered

from pandas_cam import CamError, CamWarning

ALONE = {"method": "imputation"}
ITEMS = ["q0", "q1", "q2", "q3"]
FORMULA = "q0 ~ q1 + q2 + q3"
FEW = "rests mostly on a normal model"


def three_forms(rows=900, seed=0, whole=0):
    """Each row but the first few lacks one of q1, q2 and q3. Every slope is 0.25."""
    left_out = np.where(np.arange(rows) < whole, -1, 1 + np.arange(rows) % 3)
    return gaussian(rows, seed, 0.5, ITEMS).mask(np.arange(4) == left_out[:, None])


@pytest.mark.parametrize("name", [name for name in CALLS if name != "shift"])
def test_every_estimator_agrees_with_the_default_on_gaussian_rows(name):
    cam = scattered().assign(w=lambda f: 1.0 + f.index % 3, unit=lambda f: f.index // 5).cam
    design = {"weights": "w", "cluster": "unit"}
    alone, default = CALLS[name](cam, **ALONE, **design), CALLS[name](cam, **design)
    assert_same(alone, default, fields=["cc_estimate", "n_complete"])
    assert np.nanmedian(abs(alone.estimate - default.estimate) / default.se) < 1.5
    assert 0.5 < np.nanmedian(alone.se / default.se) < 1.3
    assert (alone.model_share == 1).any()
    assert not (default.model_share > 0).any()
    if name not in ("density", "regress"):
        assert_identity(alone)


@pytest.mark.parametrize("name", ["mean", "var", "corr", "ols", "glm", "cox", "solve"])
def test_without_missing_values_it_is_the_plain_statistic(name):
    cam = gaussian().cam
    assert_same(CALLS[name](cam, **ALONE), CALLS[name](cam), 1e-6, ["estimate", "se"])


def test_on_gaussian_rows_it_is_near_maximum_likelihood():
    frame = three_forms(3000)
    covariance, found = gaussian_em(frame)[1], frame.cam.ols(FORMULA, **ALONE)
    slopes = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
    assert (abs(found.estimate[1:] - slopes) < 0.25 * found.se[1:]).all()


def test_order_units_and_names_change_nothing():
    frame = three_forms(300).assign(k=lambda f: np.where(f["q2"] > 0, "high", "low"))
    frame["k"] = frame["k"].where(frame.index % 7 > 0)
    other = frame.sample(frac=1, random_state=0).iloc[:, ::-1]
    other = other.assign(q2=7 - 1e3 * other["q2"], k=other["k"].replace({"high": "z"}))
    found = [each.cam.ols(FORMULA, "k", **ALONE).sel(term=["q1", "q3"]) for each in (frame, other)]
    assert_same(*found, 1e-4, ["estimate", "se"])


def test_without_complete_rows_the_default_is_the_model_and_says_so():
    with pytest.warns(CamWarning, match=FEW):
        found = three_forms().cam.ols(FORMULA)
    assert_same(found, three_forms().cam.ols(FORMULA, **ALONE), fields=["estimate", "se"])
    assert found.cc_estimate.isnull().all()
    assert (found.n_complete, found.cam.summary()["model_share"].tolist()) == (0, [1.0] * 4)
    assert (found.cam.compare("term").model_share == 1).all()
    assert found.cam.test(["q1", "q2"]).pvalue < 1e-6


@pytest.mark.filterwarnings(f"ignore:.*{FEW}")
def test_more_complete_rows_move_the_answer_smoothly():
    found = [three_forms(whole=whole).cam.ols(FORMULA) for whole in range(0, 201, 8)]
    shares, estimates, se = (
        np.array([each[name] for each in found]) for name in ("model_share", "estimate", "se")
    )
    assert (shares[0, 0], shares[-1, 0]) == (1, 0)
    assert np.abs(np.diff(shares, axis=0)).max() < 0.2
    assert (np.abs(np.diff(estimates, axis=0)) < se[1:]).all()
    assert_identity(found[10])


@pytest.mark.filterwarnings(f"ignore:.*{FEW}")
def test_a_model_of_hazards_counts_events_and_a_quantile_half_of_its_rows():
    frame = three_forms(whole=200).assign(days=lambda f: np.exp(f["q0"]))
    common, rare = (frame.cam.cox("q1 + q2 + q3", "days", frame["days"] < end) for end in (99, 0.4))
    assert (common.model_share == 0).all()
    assert (rare.model_share > 0).all()
    assert (frame.cam.ols(FORMULA).model_share == 0).all()
    assert (frame.cam.quantreg(FORMULA).model_share > 0).all()


def test_a_few_missing_values_in_a_small_frame_need_no_model():
    frame = gaussian(40, columns=ITEMS)
    frame.iloc[[0, 1], [1]], frame.iloc[2, 2] = np.nan, np.nan
    assert (frame.cam.ols(FORMULA).model_share == 0).all()


@pytest.mark.filterwarnings(f"ignore:.*{FEW}")
def test_each_group_is_as_it_is_alone():
    parts = {whole: three_forms(300, whole, whole) for whole in (0, 60, 250)}
    together = pd.concat(parts, names=["key"]).cam.groupby("key").ols(FORMULA)
    for key, rows in parts.items():
        assert_same(together.sel(key=key), rows.cam.ols(FORMULA), 1e-6)


def test_a_scale_score_learns_from_rows_with_some_of_its_items():
    frame, formula = gaussian(600, 0, 0.5, ITEMS, q1=0.3, q2=0.3, q3=0.3), "I(q1 + q2 + q3) ~ q0"
    full = gaussian(600, 0, 0.5, ITEMS).cam.ols(formula)
    for options in {}, ALONE:
        found = frame.cam.ols(formula, **options)
        assert (found.se < 1.25 * full.se).all()
        assert (found.efficiency > 1.7).all()


def test_columns_that_are_never_seen_together_are_refused_by_name():
    frame = three_forms().assign(q2=lambda f: f["q2"].where(f["q1"].isna()))
    for call in lambda: frame.cam.ols(FORMULA), frame.cam.impute:
        with pytest.raises(CamError, match="'q1' and 'q2' are never seen together"):
            call()


def test_an_identity_between_columns_stays_unknown():
    frame = gaussian(600, 0, 0.5, ITEMS).assign(q3=lambda f: f["q1"] + f["q2"])
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < [0, 0.3, 0.3, 0.3])
    with pytest.warns(CamWarning, match="cannot tell"):
        found = frame.cam.ols(FORMULA, **ALONE)
    assert found.estimate.isnull().values.tolist() == [False, True, True, True]


def test_a_level_that_no_complete_row_has_is_estimated():
    frame = three_forms(whole=30).assign(k=lambda f: np.where(f.index > 600, "late", "early"))
    found = frame.cam.ols(f"{FORMULA} + k", **ALONE).sel(term="k[T.late]")
    assert found.ci_low < 0 < found.ci_high
    assert found.cc_estimate.isnull()


@pytest.mark.parametrize("term", ["q1:q2", "I(q1 ** 2)"])
def test_products_and_curves_stay_with_the_complete_rows_or_get_a_warning(term):
    frame = three_forms(whole=45)
    assert (frame.cam.ols(f"{FORMULA} + {term}").model_share == 0).all()
    with pytest.warns(CamWarning, match="knows no products or curves"):
        frame.cam.ols(f"{FORMULA} + {term}", **ALONE)


def test_a_product_of_complete_columns_keeps_its_size():
    frame = gaussian(2000).assign(y=lambda f: (f["y"] + f["a"] * f["b"]).where(f.index % 2 == 0))
    found = frame.cam.ols("y ~ a * b", **ALONE).sel(term="a:b")
    assert found.estimate == approx(1, abs=0.1)


@pytest.mark.parametrize("keys", [["site"], ["site", "year"]])
def test_the_message_for_a_group_without_the_column_has_a_call_that_predicts_it(keys):
    frame = gaussian(3000).assign(site=lambda f: np.array([*"uvw"])[f.index % 3])
    frame["year"] = 2020 + frame.index % 2
    unseen = (frame[keys] == pd.Series({"site": "w", "year": 2021})[keys]).all(axis=1)
    frame[["y", "a"]] += np.outer(unseen, [0.7, 1])
    df = frame.assign(y=frame["y"].mask(unseen))
    with pytest.warns(CamWarning, match="never seen in") as heard:
        assert df.cam.groupby(keys).mean("y", aux="a").estimate.isnull().sum() == 1
    call = re.search(r"df\.cam\.ols.*\)(?= predicts)", str(heard[0].message))[0]
    with warnings.catch_warnings(action="ignore", category=CamWarning):
        predicted = eval(call, {"df": df})
    assert predicted.estimate.item() == approx(frame["y"][unseen].mean(), abs=0.12)


@pytest.mark.parametrize("option", [{"gamma": 0}, {"propensity": "a"}, {"shift": 1}])
def test_options_of_the_correction_are_refused(option):
    with pytest.raises(CamError, match="method='imputation'"):
        scattered().cam.mean("y", "a", **ALONE, **option)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [{}, {"cluster": "unit"}, {"weights": "w", "strata": "half"}, {"serial": True}],
    ids=str,
)
def test_the_interval_allows_for_the_models_own_error(design):
    found = []
    for seed in range(150):
        frame = three_forms(300, seed).assign(
            unit=lambda f: f.index // 5, half=lambda f: f.index // 150
        )
        frame["w"] = 1.0 + frame.index % 2
        result = frame.cam.ols(FORMULA, **ALONE, **design)
        found.append([result[name][1:] for name in ("ci_low", "ci_high")])
    low, high = np.transpose(found, (1, 0, 2))
    assert 0.92 < ((low < 0.25) & (high > 0.25)).mean() < 0.98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No complete row has")
def test_a_median_allows_for_the_shape_of_the_margin():
    found = []
    for seed in range(300):
        frame = gaussian(400, seed, 0.5, "ya")
        lost = np.random.default_rng([seed, 1]).random(400) < expit(frame["a"])
        result = frame.assign(y=np.exp(frame["y"] / 2).mask(lost)).cam.median("y", "a", **ALONE)
        found.append(result.ci_low < 1 < result.ci_high)
    assert np.mean(found) > 0.92


@pytest.mark.slow
def test_every_pattern_counts_however_many_the_rows():
    names = [f"x{i}" for i in range(7)]
    frame = gaussian(90_000, 0, 0.4, ["y", *names], **dict.fromkeys(names, 0.25))
    found = frame.cam.ols("y ~ " + " + ".join(names), model="linear")
    assert found.n.sum() == len(frame) - found.n_complete
