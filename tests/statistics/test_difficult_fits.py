"""Links that can leave their family's range, and levels that separate the outcome."""

import warnings

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod import families
from support import approx, assert_same, gaussian

import pandas_cam.dask  # noqa: F401
from pandas_cam import CamError, CamWarning

LINKS = families.links
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    FAMILIES = [
        *(families.Binomial(link()) for link in (LINKS.Log, LINKS.Identity, LINKS.Cauchy)),
        *(families.Binomial(link()) for link in (LINKS.LogC, LINKS.CLogLog, LINKS.LogLog)),
        *(families.Poisson(link()) for link in (LINKS.Identity, LINKS.Sqrt)),
        *(families.Gamma(link()) for link in (LINKS.InversePower, LINKS.Identity)),
        families.InverseGaussian(LINKS.Log()),
        families.Gaussian(LINKS.Log()),
        families.NegativeBinomial(alpha=0.5),
    ]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda f: type(f).__name__ + type(f.link).__name__)
@pytest.mark.slow
def test_glm_fits_what_statsmodels_fits(family):
    fitted = 0
    for seed in range(12):
        rng, frame = np.random.default_rng(seed), gaussian(200, seed).clip(-2, 2)
        mean = 0.4 + 0.12 * frame["x"] + 0.04 * frame["a"]
        frame["y"] = rng.gamma(3, mean)
        if isinstance(family, families.Binomial):
            frame["y"] = (rng.random(200) < mean) * 1.0
        elif isinstance(family, families.Poisson | families.NegativeBinomial):
            frame["y"] = rng.poisson(4 * mean)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                peer = smf.glm("y ~ x + a", frame, family=family).fit(tol=1e-12)
            except ValueError:
                continue
        means = peer.fittedvalues
        top = 1 - 1e-4 if isinstance(family, families.Binomial) else np.inf
        if peer.converged and means.min() > 1e-4 and means.max() < top:
            assert frame.cam.glm("y ~ x + a", family).estimate.values == approx(
                peer.params, abs=1e-4
            )
            fitted += 1
    assert fitted >= 4


def test_a_fit_on_the_edge_of_the_range_is_refused_with_a_remedy():
    frame = gaussian(300).assign(y=lambda f: (f["x"] + f["a"] / 3 > 0) * 1.0)
    with pytest.raises(CamError, match=r"leave the family's range.*'poisson'"):
        frame.cam.glm("y ~ x", FAMILIES[0])


@pytest.mark.parametrize("family", ["binomial", "poisson", families.Binomial(LINKS.Probit())])
@pytest.mark.parametrize(("level", "lost"), [("c", [2]), ("a", [0, 1, 2])])
@pytest.mark.slow
def test_a_level_without_events_costs_its_own_term(family, level, lost):
    frame = gaussian(300).assign(g=list("abc") * 100)
    frame["event"] = ((frame["y"] > 0) & (frame["g"] != level)) * 1.0
    frame = frame.assign(event=frame["event"].mask(frame.index % 4 == 0))
    with pytest.warns(CamWarning, match=r"predicted perfectly in 75 .*'g\[T.c\]'"):
        result = frame.cam.glm("event ~ g + x", family, aux="a")
    assert np.flatnonzero(result.estimate.isnull()).tolist() == lost
    without = frame[frame["g"] != level].cam.glm("event ~ g + x", family, aux="a")
    assert result.cc_estimate[-1] == approx(without.cc_estimate[-1])
    assert result.estimate[-1] == approx(without.estimate[-1], abs=result.se[-1].item() / 10)
    with pytest.warns(CamWarning, match="predicted perfectly"):
        assert_same(
            dd.from_pandas(frame, 2).cam.glm("event ~ g + x", family, aux="a"), result, 1e-6
        )


def test_a_rare_level_is_named():
    frame = gaussian(100).assign(g=["a"] * 97 + ["b"] * 3)
    with pytest.warns(CamWarning, match=r"rare level decide the terms 'g\[T.b\]'"):
        frame.cam.ols("y ~ g")
