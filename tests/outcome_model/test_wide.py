"""With very many helpers that have gaps, aux=... merges them into one prediction."""

import warnings
from itertools import islice

import numpy as np
import pytest
from scipy.special import expit
from support import approx, assert_identity, assert_same, gaussian

from pandas_cam import CamWarning

NAMES = [f"c{i}" for i in range(36)]
MERGED = "c0 from the other columns"


def wide(rows=1500, seed=0, rho=0.5):
    return gaussian(rows, seed, rho, NAMES, c0=0.5, **dict.fromkeys(NAMES[1:], 0.1))


def test_it_is_as_good_as_a_set_for_each_auxiliary():
    frame = wide(4000)
    merged, named = frame.cam.mean("c0", aux=...), frame.cam.mean("c0", aux=NAMES[1:])
    assert merged.column.values.tolist() == ["c0", MERGED]
    assert merged.attrs["aux"] == named.attrs["aux"]
    assert merged.cc_estimate == approx(frame["c0"].mean())
    assert merged.se == approx(named.se, rel=0.01)
    assert abs(merged.estimate - named.estimate) < 0.2 * named.se
    assert_identity(merged)


def test_describe_gives_each_columns_own_answer():
    frame = wide().assign(kind=lambda f: np.where(f.index % 3, "this", "that"))
    found = frame.cam.describe()
    for name in ("c0", "c7"):
        assert_same(found.sel(variable=name), frame.cam.mean(name, aux=...))
    assert (found.n_missing == frame[NAMES].isna().sum().to_numpy()).all()


def test_order_units_and_rows_without_weight_change_nothing():
    frame = wide().assign(w=lambda f: 1.0 * (f.index % 4), unit=lambda f: f.index // 10)
    other = frame[frame["w"] > 0].sample(frac=1, random_state=0).iloc[:, ::-1]
    other = other.assign(c3=5 - 1e4 * other["c3"], unit=-other["unit"])
    found = [each.cam.mean("c0", aux=..., weights="w", cluster="unit") for each in (frame, other)]
    assert MERGED in found[0].column
    assert_same(*found, 1e-6)


def test_useless_auxiliaries_claim_no_gain():
    found = [wide(800, seed, 0.0).cam.mean("c0", aux=...).efficiency for seed in range(20)]
    assert np.mean(found) == approx(1, abs=0.004)


def driven_by_one_of_many():
    """For each repeat: whether the driver stayed apart, and the error in standard errors."""
    for seed in range(60):
        frame = gaussian(1500, seed, 0.3, NAMES, **dict.fromkeys(NAMES[1:], 0.15))
        frame["c0"] += 2 * gaussian(1500, seed, 0.3, NAMES)["c5"]
        gaps = np.random.default_rng([seed, 1]).random(1500) < expit(2 * frame["c5"].fillna(0))
        with warnings.catch_warnings(action="ignore", category=CamWarning):
            found = frame.assign(c0=frame["c0"].mask(gaps)).cam.mean("c0", aux=...)
        yield "c5" in found.column, float((found.estimate - frame["c0"].mean()) / found.se)


@pytest.mark.slow
def test_steep_selection_by_one_of_many_auxiliaries_leaves_no_bias():
    assert abs(np.mean([error for _, error in driven_by_one_of_many()])) < 0.3


@pytest.mark.slow
def test_an_auxiliary_that_drives_the_missing_values_stays_apart():
    assert all(apart for apart, _ in islice(driven_by_one_of_many(), 20))


def test_a_wild_value_in_a_merged_auxiliary_is_tamed_and_named():
    frame = wide()
    wild = frame.assign(c4=frame["c4"].mask(frame.index == frame["c0"].isna().argmax(), 99999))
    with pytest.warns(CamWarning, match="'c4' has the value 99999"):
        found = wild.cam.mean("c0", aux=...)
    assert abs(found.estimate - frame.cam.mean("c0", aux=...).estimate) < 0.2 * found.se


def test_too_few_rows_for_so_many_slopes_keep_their_sets():
    assert MERGED not in wide(500).cam.mean("c0", aux=...).column
