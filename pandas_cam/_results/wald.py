"""The joint Wald test of some estimates, named by labels, a formula's terms, or a contrast.

Where comparisons are too many for a covariance, each keeps the numbers of its two estimates. The
result keeps the covariance of those: a matrix, or the variances alone if they are independent.
"""

import re
from collections.abc import Hashable
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, chdtri, fdtrc, ndtri

from pandas_cam._arrays import ROUNDING, Array, apply, diagonal, divide, inverse_root, rank_of
from pandas_cam._cam.mcar_test import wald_pvalue
from pandas_cam._errors import CamError, listing, warn
from pandas_cam._results.joint import Flat, is_lopsided
from pandas_cam._results.summary import LAYOUT

# What follows a factor's name in a coefficient's: a level, a column of a spline, or a polynomial.
LEVEL = r"\[(?:(?!\]:).)*\]"
_SUFFIX = rf"({LEVEL}|\.(Constant|Linear|Quadratic|Cubic)|\^\d+)?"
_BRACKETED = re.compile(r"""(?<=[\w\]])\([^()]*\)|\[[^\[\]]*\]|'[^']*'|"[^"]*\"""")
# A sign, an equation or a number, none of which a list of terms has. A power of terms may.
_ARITHMETIC = re.compile(r"[-=~,]|(?<![\w.^])\.?\d")
# An arm differs from the symmetric one by this share for about 40 events. With fewer, Wald's test
# of ten groups rejects too often.
_LOPSIDED = 0.125
# A sum below this share of its parts is zero, even in single precision.
_CANCELLED = 1e-6
# A regression with collinear terms keeps one solution, its covariance, and the projection on the
# directions that the data cannot see. The last two have the further dim `aliased_term`.
ALIASED = "aliased_estimate", "aliased_cov", "aliased_null", "aliased_term"
# A crosstab's own test, which is worked out with it.
ASSOCIATION = "association_statistic", "association_df", "association_pvalue"
PAIRED = "cov_plus", "cov_minus", "compared_cov"


def choose(estimate: xr.DataArray, which: Any) -> tuple[Hashable, Array]:
    """The dim that a test runs along, and the positions or else a contrast (row, label + 1).

    A contrast's last column is what its rows should equal.
    """
    single = isinstance(which, str) or not np.iterable(which)
    wanted = [str(each) for each in ([which] if single else np.asarray(which, object))]
    matched = {}
    for dim in reversed(estimate.dims):
        labels = [str(label) for label in estimate.get_index(dim)]
        chosen = [_positions(labels, each, dim == "term") for each in wanted]
        if wanted and all(chosen):
            matched[dim] = np.unique(np.concatenate(chosen))
        elif dim == "term" and any(map(_is_arithmetic, wanted)):
            matched[dim] = _contrast(labels, wanted, chosen)
    if len(matched) == 1 or "term" in matched:
        dim = "term" if "term" in matched else next(iter(matched))
        return dim, matched[dim]
    if matched:
        raise CamError(f"{which!r} names labels of each of {listing(matched)}. Use .sel() first.")
    if isinstance(which, str) and which in estimate.dims:
        raise CamError(
            f"test() asks whether estimates are zero. To ask whether those along {which!r} are "
            f"equal, use .cam.compare({which!r}).cam.test()."
        )
    offered = "; ".join(
        f"{dim!r} has {listing(estimate.get_index(dim).tolist(), 12)}" for dim in estimate.dims
    )
    raise CamError(
        f"test() needs a formula term, or labels of one dim, not {which!r}. "
        f"{offered or 'This result has one estimate, which test() tests without an argument'}."
    )


def _plain(code: str) -> str:
    """Without the spaces and the kind of quotes, which patsy may have changed."""
    parts = re.split(r"""('[^']*'|\[[^\]]*\])""", code.replace('"', "'"))
    return "".join(part if odd % 2 else "".join(part.split()) for odd, part in enumerate(parts))


def _is_arithmetic(text: str) -> bool:
    while (shorter := _BRACKETED.sub("_", text)) != text:
        text = shorter
    return bool(_ARITHMETIC.search(re.sub(r"\)\s*\*\*\s*\d+", ")", text)))


def _positions(labels: list[str], wanted: str, are_terms: bool) -> list[int]:
    """Where a label is, or else the coefficients of a formula's terms."""
    if wanted in labels or not are_terms:
        return [position for position, label in enumerate(labels) if label == wanted]
    import patsy

    labels = list(map(_plain, labels))
    if _plain(wanted) in labels or _is_arithmetic(wanted):
        return [position for position, label in enumerate(labels) if label == _plain(wanted)]
    try:
        terms = [t for t in patsy.ModelDesc.from_formula(wanted).rhs_termlist if t.factors]
    except patsy.PatsyError:
        return []
    matches = []
    for term in terms:
        orders = permutations(re.escape(_plain(factor.code)) + _SUFFIX for factor in term.factors)
        pattern = re.compile("|".join(map(":".join, orders)), re.DOTALL)
        matches.append([place for place, label in enumerate(labels) if pattern.fullmatch(label)])
    return [position for each in matches for position in each] if all(matches) else []


def _contrast(labels: list[str], wanted: list[str], chosen: list[list[int]]) -> Array:
    """As statsmodels' ``wald_test`` reads it. Those of ``wanted`` that were ``chosen`` are zero."""
    import patsy

    rows = []
    for text, positions in zip(wanted, chosen, strict=True):
        if positions:
            rows.append(np.eye(len(labels), len(labels) + 1)[positions])
            continue
        try:
            constraint = patsy.DesignInfo(labels).linear_constraint(text)
        except (patsy.PatsyError, ValueError) as error:
            raise CamError(
                f"test() cannot read {text!r} as a term or as a contrast of single coefficients, "
                f"such as 'a - b' or 'a + b = 1': {str(error).splitlines()[0]}. The coefficients "
                f"are {listing(labels, 12)}."
            ) from None
        rows.append(np.hstack([constraint.coefs, constraint.constants]))
    return np.vstack(rows)


def wald_test(result: xr.Dataset | xr.DataArray, which: Any) -> xr.Dataset:
    source = Flat(result, "test")
    whole, dims, contrast = source.result, list(source.estimate.dims), None
    if which is None and ASSOCIATION[0] in whole:
        if source.estimate.size != whole[ASSOCIATION[0]].size * whole.attrs.get("cells", 0):
            raise CamError(
                "The test of association is that of the whole table. Filter the rows, and call "
                "crosstab again."
            )
        return _labelled(
            whole[ASSOCIATION[0]], [whole[name].values for name in ASSOCIATION], "association"
        )
    of_pairs = [dim for dim in dims if str(dim).startswith("comparison")][-1:]
    if which is None:
        dims = of_pairs or dims
    else:
        dim, chosen = choose(source.estimate, which)
        dims = [dim]
        if chosen.ndim == 2:
            used = np.flatnonzero(chosen[:, :-1].any(axis=0))
            chosen, contrast = used, chosen[:, [*used, -1]]
        whole = whole.isel({dim: chosen})
    whole = whole if dims == of_pairs else whole.drop_vars(PAIRED, errors="ignore")
    like = whole["estimate"].isel(dict.fromkeys(dims, 0), drop=True)
    # Each group is tested by itself, which needs no covariance between groups.
    tests = [
        _test(Flat(whole.isel(dict(zip(like.dims, index, strict=True))), "test"), contrast)
        for index in np.ndindex(like.shape)
    ]
    source.check_precision()
    return _labelled(like, np.transpose(tests), "all" if which is None else str(which))


def _labelled(like: xr.DataArray, tests: Any, tested: str) -> xr.Dataset:
    like = like.drop_vars(LAYOUT[1:], errors="ignore")
    like = like.rename({"statistic": "statistic_"} if "statistic" in like.coords else {})
    statistic, df, pvalue = np.reshape(tests, (3, *like.shape))
    fields = {"statistic": statistic, "df": np.nan_to_num(df).astype(np.int32), "pvalue": pvalue}
    attrs = {"statistic": "test", "tested": tested}
    return xr.Dataset({name: (like.dims, v) for name, v in fields.items()}, like.coords, attrs)


def _test(source: Flat, contrast: Array | None) -> tuple[float, int, float]:
    known = ~np.isnan(source.field("estimate") + source.field("se"))
    distance, covariance = _hypothesis(source, known, contrast)
    if covariance.ndim == 1:
        whitened, unseen = divide(distance, np.sqrt(covariance)), distance * (covariance == 0)
        rank, variances = int(np.count_nonzero(covariance)), covariance
    else:
        root = inverse_root(covariance)
        rank, whitened, variances = int(rank_of(root)), apply(root, distance), diagonal(covariance)
        unseen = distance - covariance @ root.T @ whitened
    if contrast is None and (pvalue := _by_least_pvalue(source, known, rank)) is not None:
        return float(chdtri(max(rank, 1), pvalue)), max(rank, 1), pvalue
    if (np.abs(unseen) > 1e-3 * np.sqrt(variances) + 1e-6 * np.abs(distance)).any():
        warn(
            "Some combination of the tested estimates is not zero, yet has no variance, so the "
            "test is NaN. Test fewer of them: fewer than the clusters, and none that is constant."
        )
        return np.nan, rank, np.nan
    if not rank:
        return np.nan, 0, np.nan
    statistic = float(whitened @ whitened)
    return statistic, rank, _pvalue(source, known, statistic, rank)


def _hypothesis(source: Flat, known: Array, contrast: Array | None) -> tuple[Array, Array]:
    """What should be zero, and its covariance; or its variances, if it has no more."""
    estimate, ratios = source.field("estimate"), source.result.attrs.get("null") == 1
    if source.estimate.dims == ("term",) and not known.all():
        # What a regression kept is on the scale of its coefficients.
        as_fitted = contrast is None or "derived" not in source.result.attrs
        if as_fitted and (estimable := _estimable(source, contrast)) is not None:
            return estimable
        if contrast is not None:
            known = np.zeros(len(known), bool)
    if not known.any():
        return np.zeros(0), np.zeros(0)
    if not source.has_covariance() and (few := as_few(source, known)) is not None:
        return few

    distance, sparse = estimate[known], source.covariances()[0]
    if contrast is None and ratios:
        # Ratios are tested in their logarithms, so that odds ratios give their model's own test.
        distance = distance * np.log(distance) if (distance > 0).all() else distance - 1
    if contrast is None and sparse.count_nonzero() == np.count_nonzero(sparse.diagonal()):
        return distance, sparse.diagonal()[known]
    covariance = sparse.toarray()[np.ix_(known, known)]
    if contrast is None:
        return distance, covariance
    rows = contrast[:, :-1]
    return rows @ distance - contrast[:, -1], rows @ covariance @ rows.T


def _estimable(source: Flat, contrast: Array | None) -> tuple[Array, Array] | None:
    """The part of the hypothesis that no direction unseen by the data would move."""
    from scipy.linalg import null_space

    result, terms = source.result, source.estimate.get_index("term")
    if all(name in result.variables for name in ALIASED):
        values = source.field("aliased_estimate")
        places = result.get_index("aliased_term").get_indexer(terms)
        if np.isfinite(values).all() and (places >= 0).all():
            covariance, null = (source.field(name, 0, "aliased_term") for name in ALIASED[1:3])
            if contrast is None:
                contrast = np.eye(len(terms), len(terms) + 1)
            moved, uncancelled = contrast[:, :-1] @ null, np.abs(contrast[:, :-1]) @ np.abs(null)
            moved *= np.abs(moved) > _CANCELLED * uncancelled
            contrast = null_space(moved.T, _CANCELLED).T @ contrast
            rows = contrast[:, :-1]
            return rows @ values - contrast[:, -1], rows @ covariance[:, places] @ rows.T
    if len(lacking := terms[np.isnan(source.field("se"))]) < len(terms):
        outcome = "leaves them out" if contrast is None else "is NaN"
        warn(f"The terms {listing(lacking)} have no estimate, so the test {outcome}.")
    return None


def _by_least_pvalue(source: Flat, known: Array, rank: int) -> float | None:
    """For differences that are too lopsided for Wald's test: Šidák's, or Tukey's for all pairs."""
    attrs, count = source.result.attrs, int(known.sum())
    if "pvalue" not in source.result or not str(attrs.get("derived")).startswith("difference"):
        return None
    if not (is_lopsided(source, _LOPSIDED) if count > 1 else is_lopsided(source)).any():
        return None
    least = float(np.fmin.reduce(source.field("pvalue")))
    if "adjust" in attrs or count == 1:
        return least
    if count == rank * (rank + 1) // 2:
        from scipy.stats import studentized_range

        return float(
            max(studentized_range.sf(-np.sqrt(2) * ndtri(least / 2), rank + 1, np.inf), least)
        )
    return float(-np.expm1(count * np.log1p(-min(least, 1 - ROUNDING))))


def _pvalue(source: Flat, known: Array, statistic: float, rank: int) -> float:
    attrs = source.result.attrs
    df, scale = source.field("ci_df", np.inf)[known], source.field("ci_scale", 1.0)[known]
    if not known.any():
        # No term has an interval of its own.
        rows = source.field("n_complete", np.inf)[0] - source.result.sizes["aliased_term"]
        df, scale = np.array([min(rows, attrs.get("design_df", np.inf))]), np.ones(1)
    inverse_df, adjusted = np.mean(1 / np.maximum(df, 1)), statistic / np.mean(scale**2)
    if not inverse_df:
        return float(chdtrc(rank, adjusted))
    if attrs.keys() & {"cluster", "strata", "fpc", "serial", "replicates", "calibrated"}:
        # Hotelling's df, for units whose scores point in all directions alike. It is the
        # estimates' own if those reach the design's, which nothing can pass.
        most = max(attrs.get("design_df", 0.0), 1 / inverse_df)
        joint_df = min(1.5 * (rank + 1) / (rank + 2) / inverse_df, most)
        return float(wald_pvalue(np.array(adjusted), np.array(rank), joint_df))
    return float(fdtrc(rank, 1 / inverse_df, adjusted / rank))


def with_pairs(differences: xr.Dataset, pairs: Array, covariance: Any) -> xr.Dataset:
    """``pairs`` is (comparison, 2), and ``covariance`` is the compared estimates' sparse one."""
    like, variances = differences["estimate"], covariance.diagonal()
    stored: tuple[Any, Array] = "compared", variances
    if covariance.count_nonzero() > np.count_nonzero(variances):
        stored = ("compared", "compared_with"), covariance.toarray()
    plus, minus = ((like.dims, side.astype(np.int32).reshape(like.shape)) for side in pairs.T)
    return differences.assign(cov_plus=plus, cov_minus=minus, compared_cov=stored)


def as_few(source: Flat, known: Array) -> tuple[Array, Array] | None:
    """Values and their covariance, or variances, whose Wald statistic is that of the comparisons.

    None if the result has no pairs, or they no longer fit it.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

    result = source.result
    if any(name not in result for name in PAIRED) or len(np.unique(source.origin[known])) > 1:
        return None
    covariance = result["compared_cov"].values
    plus, minus = (source.field(name)[known].astype(np.int32) for name in PAIRED[:2])
    variances = covariance if covariance.ndim == 1 else covariance.diagonal()
    shared = 0.0 if covariance.ndim == 1 else covariance[plus, minus]
    implied = variances[plus] + variances[minus] - 2 * shared
    if not np.allclose(implied, source.field("se")[known] ** 2, 1e-3, ROUNDING * variances.max()):
        return None

    # A spanning forest of the pairs implies all the others.
    numbered = np.unique(plus.astype(np.int64) * len(variances) + minus, return_index=True)[1]
    graph = csr_array((numbered + 1.0, (plus[numbered], minus[numbered])), (len(variances),) * 2)
    edges = minimum_spanning_tree(graph).data.astype(int) - 1
    places = np.tile(np.arange(len(edges)), 2), np.append(plus[edges], minus[edges])
    contrast = csr_array((np.repeat([1.0, -1.0], len(edges)), places), (len(edges), len(variances)))
    differences = source.field("estimate")[known][edges]
    if covariance.ndim == 2:
        return differences, contrast @ (contrast @ covariance).T
    return _helmert(contrast, differences, variances, connected_components(graph, False)[1])


def _helmert(contrast: Any, differences: Array, variances: Array, family: Array) -> Any:
    """Each estimate less the weighted mean of those before it. These are independent."""
    from scipy.sparse.linalg import spsolve

    free = pd.Series(family).duplicated().to_numpy()
    estimates = np.zeros(len(family))
    system = contrast.tocsc()[:, np.flatnonzero(free)]
    # SciPy 1.11 solves only with 32-bit indices.
    system.indices, system.indptr = system.indices.astype(np.intc), system.indptr.astype(np.intc)
    estimates[free] = spsolve(system, differences)
    # A constant counts as known almost exactly.
    weights = 1 / np.maximum(variances, ROUNDING**2 * variances.max() or 1.0)
    sums = pd.DataFrame({"weight": weights, "total": weights * estimates}).groupby(family).cumsum()
    weight, total = sums.groupby(family).shift().to_numpy()[free].T
    spread = (1 / weights[free] + 1 / weight) * (variances.max() > 0)
    constant = spread < ROUNDING * variances.max()
    left = estimates[free] - total / weight
    return left * (np.abs(left) > np.sqrt(ROUNDING) * np.ptp(estimates)), spread * ~constant
