"""What a learner in model= is given, and what is taken from it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from support import approx, assert_same, gaussian

from pandas_cam import CamError, CamWarning
from pandas_cam.datasets import cohort


def by_name(selector):
    columns = make_column_transformer((OneHotEncoder(), selector), remainder="passthrough")
    return make_pipeline(columns, LinearRegression())


@pytest.mark.parametrize("selector", [["sex"], make_column_selector(dtype_exclude="number")])
def test_a_pipeline_that_names_columns_equals_one_on_dummies(selector):
    found, expected = (
        cohort().cam.mean("bmi", aux=["sex", "wgt"], model=model)
        for model in (by_name(selector), LinearRegression())
    )
    assert_same(found, expected, 1e-6)


def test_a_learner_gets_an_array_unless_it_needs_the_names():
    seen = []

    class Recording:
        def __init__(self, column):
            self.column = column

        def fit(self, inputs, response):
            self.predict(inputs)
            seen.append(inputs)

        def predict(self, inputs):
            return inputs[self.column]

    frame = cohort().assign(age=lambda f: f.index % 9)
    frame.cam.mean("bmi", aux=["age", "sex", "wgt"], model=Recording("wgt"))
    assert all(each.dtypes.equals(frame[["age", "sex", "wgt"]].dtypes) for each in seen)
    seen.clear()
    frame.cam.mean("bmi", aux=["age", "sex", "wgt"], model=Recording((slice(None), 0)))
    assert all(isinstance(each, np.ndarray) and each.shape[1] == 4 for each in seen)
    assert np.isin(seen[0][:, 0], frame["wgt"]).all()


def test_sets_without_a_named_column_are_skipped():
    frame = cohort().assign(sex=lambda f: f["sex"].mask(f.index % 5 == 0))
    found = frame.cam.mean("bmi", aux=["wgt", "sex"], model=by_name(["sex"]))
    assert found.observed.sel(column="sex").all()
    assert found.efficiency > 1.1


def test_a_classifier_contributes_its_probabilities():
    class Chances:
        def fit(self, inputs, response):
            self.model = LogisticRegression().fit(inputs, response)

        def predict(self, inputs):
            return self.model.predict_proba(inputs)[:, 1]

    frame = gaussian(2000, y=0.6)
    frame["y"] = (frame["y"] > 1.5).astype("boolean").mask(frame["y"].isna())
    found = frame.cam.mean("y", aux="a", model=LogisticRegression())
    assert_same(found, frame.cam.mean("y", aux="a", model=Chances()))
    assert found.efficiency > 1.1


@pytest.mark.parametrize("learner", [LogisticRegression(), Ridge()])
def test_learners_predict_categories(learner):
    frame = gaussian(900, rho=0.9, y=0.7)
    frame["k"] = pd.cut(frame["y"], [-9, 0, 1, 9], labels=["low", "mid", "high"])
    assert (frame.cam.proportions("k", aux="a", model=learner).efficiency[::2] > 1.2).all()
    frame["t"] = frame["k"].map({"low": "no", "mid": "yes", "high": "yes"})
    assert frame.cam.glm("t ~ 1", "binomial", aux="a", model=learner).efficiency > 1.2


def test_a_classifier_is_not_asked_to_learn_a_single_class():
    frame = gaussian(200, y=0.5).assign(y=lambda f: f["y"] * 0 + expit(99))
    assert frame.cam.mean("y", aux="a", model=LogisticRegression()).estimate == 1


def test_a_group_that_is_too_small_gets_its_baseline():
    frame = cohort().assign(g=["large"] * 560 + ["small"] * 40)
    options = {"aux": "wgt", "model": KNeighborsRegressor(20)}
    with pytest.warns(CamWarning, match=r"baseline for 'small'.*n_neighbors"):
        found = frame.cam.groupby("g").mean("bmi", **options)
    assert found.estimate.sel(g="small") == approx(frame["bmi"][560:].mean())
    assert_same(found.sel(g="large"), frame[:560].cam.mean("bmi", **options))
    with pytest.warns(CamWarning, match="needs more complete rows of 'bmi'"):
        assert frame[560:].cam.mean("bmi", **options).efficiency == 1


def test_a_learner_that_cannot_work_is_an_error_even_in_groups():
    with pytest.raises(CamError, match=r"cannot predict 'bmi' from 'wgt'.*names is in aux"):
        cohort().cam.groupby("sex").mean("bmi", aux="wgt", model=by_name(["hgt"]))


def test_a_learners_own_wild_prediction_is_fenced():
    class Erratic(LinearRegression):
        def predict(self, inputs):
            return super().predict(inputs) + 1e6 * (inputs[:, 0] == 0.123)

    frame = gaussian(400, y=0.5)
    frame.loc[frame["y"].isna().idxmax(), "a"] = 0.123
    assert abs(frame.cam.mean("y", aux="a", model=Erratic()).estimate) < 0.3


def test_the_seed_reaches_a_learners_own_splitter():
    frame, folds = gaussian(y=0.4), KFold(3, shuffle=True)
    learner = GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [8, 10, 12, 14]}, cv=folds)
    assert_same(*(frame.cam.mean("y", aux="a", model=learner) for _ in range(2)))
    assert folds.random_state is None
