"""Reference values for the paper's data sets, computed independently in R and NumPy."""

import pytest
from support import approx, real_data

BOTH = {"aux": ["wgt.z", "sex"], "model": "Q('wgt.z') * sex", "method": "classic"}


@pytest.fixture
def visits():
    return real_data("tbc").query("first")


@pytest.mark.parametrize(
    ("statistic", "options", "estimate", "width"),
    [
        ("mean", {}, 0.5527, 0.348),
        ("mean", {"aux": "wgt.z", "method": "classic"}, 0.5537, 0.296),
        ("mean", BOTH, 0.5525, 0.296),
        ("mean", {"aux": ["wgt.z", "sex"], "shrink": False}, 0.5542, 0.29),
        ("cov", {"gamma": 0}, 1.2695, 1.27),
        ("cov", {"method": "classic"}, 1.167, 1.03),
        ("cov", BOTH, 1.193, 1.04),
    ],
)
def test_terneuzen(visits, statistic, options, estimate, width):
    columns = ["bmi.z"] if statistic == "mean" else ["hgt.z", "wgt.z"]
    result = getattr(visits.cam, statistic)(*columns, **options)
    assert result.estimate == approx(estimate, abs=0.005)
    assert result.ci_high - result.ci_low == approx(width, rel=0.06)


def test_plug_in_bandwidths_are_near_those_of_ks(visits):
    pairs = visits[["hgt.z", "wgt.z"]].dropna()
    joint, single = pairs.cam.density(list(pairs)).attrs, pairs.cam.density("hgt.z").attrs
    found = [joint["bandwidth_hgt.z"], joint["bandwidth_wgt.z"], single["bandwidth_hgt.z"]]
    assert found == approx([0.2911, 0.3954, 0.2957], rel=0.15)


@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
def test_brandsma_mean_is_near_maximum_likelihood():
    result = real_data("brandsma").cam.mean("lpo", aux=["lpr", "iqv", "ses", "apr", "apo"])
    assert result.estimate == approx(41.168, abs=0.04)
    assert result.se == approx(0.142, abs=0.002)


@pytest.mark.filterwarnings("ignore::pandas_cam.MissingnessWarning")
@pytest.mark.slow
def test_brandsma_rows_without_a_response_are_counted():
    frame, features = real_data("brandsma"), ["ses", "lpr", "lpo"]
    result = frame.cam.regress("iqv", features, at=frame[features].dropna()[:20], full_output=True)
    assert (result.n_complete, result.attrs["n_without_response"]) == (3464, 17)
