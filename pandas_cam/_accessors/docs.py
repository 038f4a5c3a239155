"""Docstring sections that many methods share."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])

_SECTIONS = {
    "{aux}": """\
aux : label, list of labels, None or ..., optional
    Helper columns, which may have gaps of their own. ``...`` means every other usable
    column.""",
    "{dim}": """\
dim : str or list of str, optional
    The dims that act as rows; by default, all. The others stay in the result.""",
    "{options}": """\
**options
    model : "linear", str or regressor, default "linear"
        φ_m: least squares on main effects, a formula's right side such as
        ``"wgt * sex"``, or a scikit-learn style regressor, which is cross-fitted.
    controls : dict, optional
        Your own φ_m as ``{columns: function}``, in place of ``model``.
    method : {"pooled", "classic"}, default "pooled"
        "classic" follows the paper to the letter.
    gamma : float, list or dict, optional
        Fixed weights in place of estimated ones; 0 gives the baseline.
    min_count : int, optional
        Ignore patterns with fewer rows. The default is 20 for "classic", else 1.
    integrate : bool, default False
        For "classic": count every row that has a pattern's columns.
    shrink : bool, default True
        For "pooled": pull γ toward 0 when the helpers show little signal.
    propensity : label, list of labels or formula, optional
        What the missingness depends on. Rows get inverse-probability weights.
    weights, cluster : label, optional
        A column of sampling weights; a column of cluster labels.
    level : float, default 0.95
        The confidence level.
    seed : int or None, default 0
        Seeds anything random.""",
    "{returns}": """\
Returns
-------
xarray.Dataset
    ``estimate``, ``se``, ``ci_low`` and ``ci_high``; the complete-case ``cc_estimate``,
    ``cc_se`` and ``n_complete``; ``efficiency`` and ``mcar_pvalue``; and by pattern
    ``n``, ``gamma``, ``contrast`` and ``observed``.""",
    "{curve}": """\
grid : int, list of int or dict, optional
    Points per axis (128 by default), or ``{column: values}``. The columns become dims.
at : DataFrame or dict, optional
    Scattered points in place of a grid, along the dim ``point``.
bandwidth : str, float, list or dict, optional
    "plugin" (the default for a density), "cv" (the default for a regression), "scott",
    a number, or one per column. In the column's units: the Gaussian's standard
    deviation, or the half-width of the other kernels.
kernel : {"gaussian", "epanechnikov", "box"}, default "gaussian"
    The kernel in each column.
full_output : bool, default False
    Return the whole Dataset, with ``gamma`` and ``contrast`` by point and pattern.""",
    "{curve_returns}": """\
Returns
-------
xarray.DataArray or xarray.Dataset
    The estimate, with ``se``, ``ci_low``, ``ci_high`` and ``cc_estimate`` as coordinates.
    The intervals are pointwise, and cover the smoothed curve.""",
}


def documented(method: Method) -> Method:
    """Fill a docstring's placeholders."""
    text = inspect.cleandoc(method.__doc__ or "")
    for placeholder, section in _SECTIONS.items():
        text = text.replace(placeholder, section)
    method.__doc__ = text
    return method
