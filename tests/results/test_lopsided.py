"""Comparisons of rare shares and tied quantiles, and tests of many groups."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.proportion import confint_proportions_2indep
from support import approx, assert_same, gaussian

from pandas_cam import CamError, CamWarning


def shares(*groups):
    """From each group's events and rows."""
    columns = {i: pd.Series(np.arange(rows) < events) for i, (events, rows) in enumerate(groups)}
    return pd.concat(columns, names=["g"]).to_frame("y").cam.groupby("g").mean("y")


def test_none_in_ten_is_no_evidence_against_five_percent():
    result = shares((0, 10), (20, 400))
    newcombe = confint_proportions_2indep(20, 400, 0, 10, method="newcomb")
    for difference, unit in [
        (result.cam.compare(), 1),
        (result.cam.transform(lambda e: 100 * e).cam.compare(), 100),
        (result.round(4).cam.compare(), 1),
    ]:
        assert [difference.ci_low.item() / unit, difference.ci_high.item() / unit] == approx(
            newcombe, abs=0.025
        )
        assert difference.pvalue > 0.3
        assert difference.cam.test().pvalue == approx(difference.pvalue.item())
    with pytest.warns(CamWarning, match="very lopsided"):
        result.cam.transform(lambda e: e[1] - e[0])
    with pytest.warns(CamWarning, match="Without ci_low"):
        result[["estimate", "se"]].cam.compare()


@pytest.mark.parametrize("share", [0.01, 0.05])
def test_the_exact_level_of_a_difference_of_shares(share):
    for sizes in [(10, 10), (10, 1000), (30, 300), (100, 100)]:
        counts = [np.arange(stats.binom.ppf(0.9999, n, share) + 1).astype(int) for n in sizes]
        result = shares(*((x, n) for n, each in zip(sizes, counts, strict=True) for x in each))
        differences = result.cam.compare().cam.summary()
        pairs = list(product(*counts))
        rows = differences.loc[[f"{len(counts[0]) + b} - {a}" for a, b in pairs]]
        chances = stats.binom.pmf(pairs, sizes, share).prod(axis=1)
        rejected = rows["pvalue"] < 0.05
        assert rejected.equals((rows["ci_low"] > 0) | (rows["ci_high"] < 0))
        assert chances @ rejected < 0.07
        first, second = np.transpose(pairs)
        low, high = confint_proportions_2indep(second, sizes[1], first, sizes[0], method="newcomb")
        assert chances @ (rows["ci_high"] - rows["ci_low"]) < 1.2 * chances @ (high - low)


@pytest.mark.parametrize("sizes", [(200, 200), (20, 1000)])
@pytest.mark.parametrize("middle", [0.3, 0.35])
def test_medians_of_a_five_point_scale_hold_their_level(sizes, middle):
    rng, chances = np.random.default_rng(0), [0.1, 0.1, middle, 0.6 - middle, 0.2]
    index = pd.MultiIndex.from_product([range(400), range(sum(sizes))], names=["run", "row"])
    frame = pd.DataFrame({"y": rng.choice(5, len(index), p=chances) * 1.0}, index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CamWarning)
        groups = frame.cam.groupby(["run", index.get_level_values("row") < sizes[0]])
        assert (groups.median("y").cam.compare("group").pvalue < 0.05).mean() < 0.07


def test_tied_medians_that_clearly_differ_say_what_their_p_value_means():
    frame = pd.DataFrame({"g": np.repeat([0, 1], 300), "y": np.tile([1.0, 2, 3], 200)})
    medians = frame.assign(y=frame["y"] + 2 * frame["g"]).cam.groupby("g").median("y")
    with pytest.warns(CamWarning, match="quantiles are tied"):
        assert medians.cam.compare().pvalue < 0.05


def grouped(count, **options):
    rows = np.arange(30 * count)
    frame = gaussian(len(rows), y=0.2).assign(g=rows % count, c=rows // count * 4 + rows % 7 % 4)
    return frame.cam.groupby("g").mean("y", **options)


def test_any_number_of_groups_can_be_tested_for_equality(tmp_path):
    for count, reference in [(25, None), (300, None), (3000, 7)]:
        result = grouped(count)
        weights = 1 / result.se**2
        cochran = (
            weights * (result.estimate - result.estimate.weighted(weights).mean()) ** 2
        ).sum()
        differences = result.cam.compare(reference=reference)
        assert [(test := differences.cam.test()).statistic, test.df] == approx([cochran, count - 1])
    differences.to_netcdf(tmp_path / "differences.nc")
    some = xr.load_dataset(tmp_path / "differences.nc").isel(comparison=[0, 1])
    expected = result.sel(g=[0, 1, 7]).cam.compare().cam.test()
    assert some.cam.test().statistic == approx(expected.statistic)

    result = grouped(25, cluster="c")
    expected = result.cam.compare(reference=0).cam.test()
    assert result.cam.compare().cam.test().statistic == approx(expected.statistic)


def test_adjusted_p_values_are_those_of_statsmodels():
    result = grouped(5)
    plain = result.cam.compare()
    for method in ("holm", "fdr_bh"):
        adjusted = result.cam.compare(adjust=method)
        assert adjusted.pvalue.values == approx(multipletests(plain.pvalue, method=method)[1])
        assert_same(adjusted, plain)
        assert adjusted.cam.test().pvalue == plain.cam.test().pvalue
    with pytest.raises(CamError, match=r"adjust must be one of.*'holm'"):
        result.cam.compare(adjust="tukey")


def test_ten_groups_of_fifteen_events_get_tukeys_test():
    differences = shares(*((events, 300) for events in [7, 14, 15, 16, 20] * 2)).cam.compare()
    widest = np.sqrt(2) * stats.norm.isf(differences.pvalue.min().item() / 2)
    expected = stats.studentized_range.sf(widest, 10, np.inf)
    assert differences.cam.test().pvalue.item() == approx(expected)
