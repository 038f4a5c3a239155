"""Simulated data whose truth is known."""

import numpy as np
import pandas as pd

__all__ = ["cohort"]

_COLUMNS = ["hgt", "wgt", "bmi"]
_MEANS = np.array([0.1, 0.3, 0.5])
# Loadings on three standard normal factors, and on sex coded as ±1.
_LOADINGS = np.array([[1.1, 0.0, 0.0], [0.7, 0.85, 0.0], [0.15, 1.1, 0.35]])
_SEX_EFFECT = np.array([0.15, 0.05, -0.1])


def cohort(n: int = 600, missing: float = 0.45, seed: int | None = 0) -> pd.DataFrame:
    """Simulate growth z-scores for children, some of whom were weighed but not measured.

    Parameters
    ----------
    n : int, default 600
        Rows.
    missing : float, default 0.45
        The chance that a row lacks ``hgt`` and so ``bmi``, completely at random.
    seed : int or None, default 0
        Seeds the draw.

    Returns
    -------
    pandas.DataFrame
        Columns ``sex``, ``hgt``, ``wgt`` and ``bmi``. The population values are in
        ``attrs["truth"]``, under "mean", "var" and "cov".

    Examples
    --------
    >>> df = cohort()
    >>> df.columns.tolist()
    ['sex', 'hgt', 'wgt', 'bmi']
    >>> df.attrs["truth"]["mean"]["bmi"]
    0.5
    """
    if not 0 <= missing <= 1:
        raise ValueError(f"missing must be a chance between 0 and 1, not {missing!r}.")
    rng = np.random.default_rng(seed)
    male = rng.random(n) < 0.5
    scores = _MEANS + rng.normal(size=(n, 3)) @ _LOADINGS.T + np.outer(2 * male - 1, _SEX_EFFECT)
    frame = pd.DataFrame(scores, columns=_COLUMNS)
    frame.insert(0, "sex", pd.Categorical.from_codes(male.astype(int), ["female", "male"]))
    frame.loc[rng.random(n) < missing, ["hgt", "bmi"]] = np.nan
    covariance = _LOADINGS @ _LOADINGS.T + np.outer(_SEX_EFFECT, _SEX_EFFECT)
    frame.attrs["truth"] = {
        "mean": dict(zip(_COLUMNS, _MEANS.tolist(), strict=True)),
        "var": dict(zip(_COLUMNS, covariance.diagonal().tolist(), strict=True)),
        "cov": pd.DataFrame(covariance, _COLUMNS, _COLUMNS).to_dict(),
    }
    return frame
