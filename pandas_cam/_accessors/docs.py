"""Docstring sections that many methods share."""

import inspect
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_SECTIONS = {
    "{shared}": "{aux}\n{options}\n\n{returns}",
    "{shared_by_curves}": "{aux}\n{curve}\n{options}\n\n{curve_returns}",
    "{column}": "column : label or list of labels\n    A list adds the dim ``variable``.",
    "{pair}": "x, y : label\n    The two columns.",
    "{aux}": """\
aux : label, list of labels, dict, None or ..., optional
    Helper columns, which may have gaps of their own. ``...`` means every other usable
    column, and ``{column: helpers}`` gives each estimated column its own.""",
    "{at}": """\
at : DataFrame or dict, optional
    Values of the predictors. The result then holds the predicted means along the dim
    ``point``, in place of the coefficients.""",
    "{dim}": """\
dim : str or list of str, optional
    On a Dataset, the dims that act as rows; by default, all. The others stay in the result.""",
    "{options}": """\
**options
    model : "linear", "flexible", str or learner, default "linear"
        φ_m: least squares on main effects; a blend of fits that bend and respect bounds; a
        formula's right side such as ``"wgt * sex"``; or a scikit-learn style regressor or
        classifier, which is cross-fitted.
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
        For "pooled": pull γ toward 0 when the helpers show little signal, and guard against
        long tails, wild values and collinear helpers.
    propensity : label, list of labels, formula or ..., optional
        What the gaps depend on; ``...`` means any observed column of the call. Complete
        rows are then weighted by their estimated chance of being complete.
    probability : label, optional
        A column with each row's known chance of being complete, in place of ``propensity``.
    weights : label, optional
        A column of sampling weights, for each row's chance of being in the frame at all.
    strata, cluster : label or list of labels, optional
        Columns whose values together name each row's stratum, and its cluster within that.
    fpc : label, optional
        A column with the number of clusters (or else rows) in the stratum's population.
    serial : bool, default False
        The rows are in time order, or have a time index, and neighbours are correlated.
    level : float, default 0.95
        The confidence level.
    seed : int or None, default 0
        Seeds anything random.
    dim : str or list of str, optional
        On a Dataset, the dims that act as rows; by default, all. The others stay.""",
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


def documented(accessor: Class) -> Class:
    """Fill the placeholders in its methods' docstrings."""
    for method in filter(inspect.isfunction, vars(accessor).values()):
        method.__doc__ = inspect.cleandoc(method.__doc__ or "")
        for placeholder, section in _SECTIONS.items():
            method.__doc__ = method.__doc__.replace(placeholder, section)
    return accessor
