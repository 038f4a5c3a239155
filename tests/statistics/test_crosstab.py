"""Tables of two columns, against pandas, SciPy and R's survey."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit
from scipy.stats import chi2_contingency
from support import approx, assert_identity, assert_same, gaussian, lung_cancer

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamError


def classes(rows=600, seed=0, rho=0.3):
    frame = gaussian(rows, seed, rho, "yx")
    rng = np.random.default_rng([seed, 1])
    frame["a"] = frame["y"] + 0.6 * rng.normal(size=rows)
    return frame.assign(
        y=pd.cut(frame["y"], [-9, -0.5, 0.8, 9]), x=np.where(frame["x"] > 0.3, "high", "low")
    )


def incomplete(rows=600, seed=0, rho=0.3):
    frame, draws = classes(rows, seed, rho), np.random.default_rng([seed, 2]).random((2, rows))
    seen = draws[0] < expit(0.5 + frame["a"] - (frame["x"] == "high"))
    return frame.assign(y=frame["y"].where(seen))


@pytest.mark.parametrize("normalize", [False, True, "all", "index", "columns"])
def test_equals_pandas(normalize):
    frame = classes().assign(k=lambda f: f.index % 3)
    for index, columns in ("y", "x"), ("k", "y"):
        expected = pd.crosstab(frame[index], frame[columns], normalize=normalize)
        result = frame.cam.crosstab(index, columns, normalize=normalize)
        assert_frame_equal(result.cam.table(), expected)


def test_the_test_is_pearsons_and_of_the_whole_table():
    frame = classes(rho=0.1)
    result, peer = (
        frame.cam.crosstab("y", "x"),
        chi2_contingency(pd.crosstab(frame["y"], frame["x"])),
    )
    expected = peer.statistic, peer.dof, peer.pvalue
    assert result.cam.test().cam.table().iloc[0].tolist() == approx(expected, rel=0.02)
    with pytest.raises(CamError, match="whole table"):
        result.isel(y=[0, 1]).cam.test()


@pytest.mark.parametrize(
    ("design", "pvalues"),
    [
        ({}, [0.03383243437, 0.5830817802]),
        ({"cluster": "inst"}, [0.02027781747, 0.5386548834]),
        ({"cluster": "inst", "strata": "h"}, [0.0267941374, 0.5505309055]),
    ],
)
def test_equals_svychisq_with_an_empty_cell_too(design, pvalues):
    lung = lung_cancer().eval("h = inst % 3").assign(g=lambda f: f["ph_ecog"].clip(upper=2))
    tables = [
        lung.cam.crosstab(*pair, weights="w", **design)
        for pair in [("g", "status"), ("ph_ecog", "sex")]
    ]
    assert [each.cam.test().pvalue.item() for each in tables] == approx(pvalues, rel=1e-6)


def test_errors_equal_those_of_svytotal_and_svyby():
    lung = lung_cancer().eval("h = inst % 3").assign(g=lambda f: f["ph_ecog"].clip(upper=2))
    design = {"weights": "w", "cluster": "inst", "strata": "h"}
    counts = lung.cam.crosstab("g", "status", **design).se.values[:, 0]
    shares = lung.cam.crosstab("g", "status", normalize="index", **design).se.values[:, 0]
    assert counts == approx([17.785762096, 17.378147197, 7.141428429], rel=1e-6)
    assert shares == approx([0.05258073428, 0.05299276053, 0.05703366571], rel=1e-6)


def test_an_empty_cell_has_the_interval_of_its_own_row():
    frame = pd.DataFrame({"a": [0] * 10 + [1] * 990, "b": [0] * 10 + [0, 1] * 495})
    cell = frame.cam.crosstab("a", "b", normalize="index").sel(a=0, b=1)
    assert cell.ci_high.item() == approx(1.96**2 / (10 + 1.96**2), rel=0.01)


def test_groups_datasets_and_dask_agree():
    frame, options = incomplete(1200).assign(g=lambda f: f.index % 2), {"normalize": "columns"}
    frame["y"] = frame["y"].cat.codes.replace(-1, np.nan)
    result = frame.cam.groupby("g").crosstab("y", "x", "a", **options)
    part = frame[frame["g"] == 1]
    assert_identity(result)
    for cam in part.cam, part.to_xarray().cam, dd.from_pandas(part, 3).cam:
        alone = cam.crosstab("y", "x", "a", **options)
        assert_same(result.sel(g=1), alone, 1e-6)
        assert result.cam.test().pvalue[1].item() == approx(alone.cam.test().pvalue, rel=1e-5)


@pytest.mark.filterwarnings("ignore::pandas_cam.CamWarning")
@pytest.mark.slow
def test_level_and_coverage_at_random():
    runs = pd.concat([incomplete(seed=seed, rho=0) for seed in range(400)], keys=range(400))
    result = runs.cam.groupby(level=0).crosstab("x", "y", "a", normalize="index")
    truth = np.diff([0, 0.3085375, 0.7881446, 1])
    assert ((result.ci_low.values < truth) & (truth < result.ci_high.values)).mean() > 0.92
    assert 0.02 < (result.cam.test().pvalue < 0.05).mean() < 0.08
