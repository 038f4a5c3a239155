"""Statistics without an estimating function get incomplete rows that look like data."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata
from support import gaussian


def labelled_in_part(labels=(0.0, 1.0)):
    """A system's score and answer, a judge that is nearly always right, and 250 true labels."""
    rng = np.random.default_rng(1)
    truth = rng.random(2000) < 0.35
    score = truth + rng.normal(size=2000)
    coded = {"label": truth, "answer": score > 0.6, "judge": truth ^ (rng.random(2000) < 0.04)}
    full = pd.DataFrame({name: np.take(labels, each * 1) for name, each in coded.items()})
    full["score"] = score
    return full, full.assign(label=full["label"].where(full.index < 250))


def f1(rows):
    label, answer = (rows[name].isin([1.0, "yes"]).to_numpy() for name in ("label", "answer"))
    return 2 * (label & answer).sum() / (label.sum() + answer.sum())


def auc(rows):
    positive = rows["label"].to_numpy() == 1
    ranks = rankdata(rows["score"].to_numpy())[positive]
    return (ranks.mean() - (len(ranks) + 1) / 2) / (~positive).sum()


@pytest.mark.parametrize(
    ("statistic", "other", "labels"),
    [(f1, "answer", (0.0, 1.0)), (f1, "answer", ("no", "yes")), (auc, "score", (0.0, 1.0))],
)
@pytest.mark.slow
def test_a_classifier_s_score_gains_from_a_judge(statistic, other, labels):
    full, frame = labelled_in_part(labels)

    def checked(rows):
        assert rows["label"].isin(labels).all()
        return statistic(rows)

    result = frame.cam.estimate(checked, ["label", other], aux="judge", n_boot=60)
    assert result.efficiency > 1.5
    assert abs(result.estimate - statistic(full)) < 2.5 * result.se


def test_a_kernel_of_zeros_and_ones_gains_from_a_judge():
    full, frame = labelled_in_part()
    result = frame.cam.ustat(lambda r: r["label"] == r["answer"], ["label", "answer"], aux="judge")
    assert result.efficiency > 1.5
    assert abs(result.estimate - (full["label"] == full["answer"]).mean()) < 2.5 * result.se


def test_drawn_predictors_are_not_collinear():
    def slopes(rows):
        terms = np.column_stack([np.ones(len(rows)), rows[["x", "b", "c"]]])
        return pd.Series(np.linalg.lstsq(terms, rows["y"], rcond=None)[0][1:])

    frame = gaussian(500, columns="yxabc")
    frame.loc[300:, ["b", "c"]] = np.nan
    result = frame.cam.estimate(slopes, list("yxbc"), aux="a", n_boot=100)
    assert (result.se < 1.1 * result.cc_se).all()
    assert result.efficiency[0] > 1.1
