"""The complete-case fit of a regression, in coordinates where its terms are uncorrelated."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pandas_cam._core.blocks import Block
from pandas_cam._core.linalg import divide
from pandas_cam._core.plan import Plan
from pandas_cam._errors import CamError, NotEstimableError
from pandas_cam._typing import Array

_COLLINEAR = 1e-9
# A fit has converged once its slopes move by less than this part of the linear predictor.
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Basis:
    """Orthonormal combinations of the terms, and the way back to their coefficients."""

    terms: list[int]
    # What to add to the centred terms and response.
    offset: Array
    response_offset: float
    whiten: Array
    back: Array
    # Directions (term, direction) of the coefficients that the data cannot see, with their
    # entries' sizes before any cancelled.
    unseen: Array
    unseen_size: Array
    intercept: Array
    # The triangular factor of the basis and the response.
    factor: Array
    weight: float
    # Which terms, the intercept aside, are zeros and ones.
    indicators: Array
    # Takes the basis to the uncorrelated combinations that lie nearest to the centred terms.
    nearest: Array

    def identifies(self, combinations: Array) -> Array:
        """Whether no direction that the data cannot see would move each row's combination."""
        moved = np.abs(combinations @ self.unseen)
        return np.asarray((moved <= 1e-7 * (np.abs(combinations) @ self.unseen_size)).all(axis=1))

    def of(self, centred_terms: Array) -> Array:
        return self.whiten @ (centred_terms + self.offset[:, None])


def make_basis(plan: Plan) -> Basis:
    layout, centre = plan.layout, plan.centre[0]
    terms, (response,) = layout.with_role("term"), layout.with_role("response")
    intercept = np.array([not layout.variables[i].needs for i in terms], float)
    # With an intercept the terms stay centred, so that a column near 1e9 keeps its digits.
    offset = np.append(intercept, 0.0) if intercept.any() else centre[[*terms, response]]

    def triangle(block: Block) -> tuple[_Triangle, float]:
        rows = block.base[0].nonzero()[0]
        values = block.values[0, [*terms, response]].take(rows, axis=1) + offset[:, None]
        return _Triangle((values * np.sqrt(block.base[0, rows])).T), block.base.sum()

    found, weight = plan.total(triangle)
    factor = found.factor / np.sqrt(weight)
    norms = np.linalg.norm(factor[:, :-1], axis=0)
    scale = divide(1.0, norms, fill=1.0)
    _, values, vectors = np.linalg.svd(factor[:, :-1] * scale)
    rank = int((values > _COLLINEAR).sum())
    whiten = vectors[:rank] * scale / values[:rank, None]
    uncentre = np.eye(len(terms)) - np.outer(intercept, centre[terms] * (1 - intercept))
    unseen = np.where(np.abs(vectors[rank:]) > 1e-7, vectors[rank:], 0.0).T * scale[:, None]
    squares = norms**2 + centre[terms] ** 2 * intercept.any()
    indicators = np.isclose(squares, centre[terms], 1e-9, 0) & (intercept == 0)
    return Basis(
        terms, offset[:-1], offset[-1], whiten, uncentre @ whiten.T,
        uncentre @ unseen, np.abs(uncentre) @ np.abs(unseen), intercept,
        np.column_stack([factor[:, :-1] @ whiten.T, factor[:, -1]]), weight, indicators,
        vectors[:rank].T,
    )  # fmt: skip


class _Triangle:
    """The R of a QR decomposition. Those of two blocks add up to that of both."""

    def __init__(self, rows: Array) -> None:
        self.factor = np.linalg.qr(rows, mode="r") if len(rows) else rows

    def __add__(self, other: "_Triangle") -> "_Triangle":
        return _Triangle(np.vstack([self.factor, other.factor]))


def least_squares(basis: Basis) -> Array:
    from statsmodels.regression.linear_model import OLS

    return OLS(basis.factor[:, -1], basis.factor[:, :-1], hasconst=False).fit().params


def resolve_family(family: Any) -> Any:
    from statsmodels.genmod import families

    named = {
        "binomial": families.Binomial,
        "logistic": families.Binomial,
        "poisson": families.Poisson,
        "gaussian": families.Gaussian,
    }
    if isinstance(family, str):
        family = named.get(family.lower(), family)
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise CamError(
            f"family must be one of {', '.join(map(repr, named))} or a statsmodels family, "
            f"not {family!r}."
        )
    return family


def is_binomial(family: Any) -> bool:
    from statsmodels.genmod import families

    return isinstance(family, families.Binomial)


def has_log_link(family: Any) -> bool:
    from statsmodels.genmod import families

    return isinstance(family.link, families.links.Log)


def has_unbounded_weights(family: Any) -> bool:
    from statsmodels.genmod import families

    return not isinstance(family, families.Binomial | families.Gaussian)


def working_values(family: Any, predictor: Array, response: Array) -> tuple[Array, Array]:
    """The residual by which a row's terms are multiplied in the score, and its weight."""
    with np.errstate(all="ignore"):
        mean, slope = family.link.inverse(predictor), family.link.inverse_deriv(predictor)
    # Far out on a link's flat tail the slope can come out as inf/inf, where it is zero.
    slope = np.where(np.isnan(slope) & ~np.isnan(predictor), 0.0, slope)
    return (response - mean) * slope / family.variance(mean), slope**2 / family.variance(mean)


def offset_and_trials(plan: Plan) -> tuple[Array, Array]:
    """Each row's offset and its number of trials: 0 and 1 in a model without them."""
    table = plan.table
    offset, trials = (
        next((table.arrays[i][:] for i in plan.layout.with_role(role)), np.full(len(table), usual))
        for role, usual in [("offset", 0.0), ("trials", 1.0)]
    )
    return offset, trials


def continued_mean(family: Any, predictor: Array, fitted: Array) -> Array:
    """The mean, continued along its tangent beyond the range of the ``fitted`` predictors.

    Under small slopes it is nearly a sum of the terms. Held flat, it would part from them only
    where no complete row can show φ_m what that difference means.
    """
    inside = np.clip(predictor, fitted.min(), fitted.max())
    with np.errstate(all="ignore"):
        tangent = np.nan_to_num(family.link.inverse_deriv(inside)) * (predictor - inside)
        return family.link.inverse(inside) + tangent


def maximum_likelihood(
    family: Any, name: str, response: Array, design: Array, weights: Array, offset: Array
) -> tuple[Array, Array]:
    """The slopes, and each row's weight in the observed Hessian."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    binomial = is_binomial(family)
    if binomial and (response.min() < 0 or response.max() > 1):
        raise CamError(f"The outcome {name!r} must lie between 0 and 1 for the binomial family.")
    if not isinstance(family, families.Gaussian) and response.min() < 0:
        raise CamError(f"The outcome {name!r} has negative values, which this family rules out.")
    failure = NotEstimableError(
        f"The model for {name!r} has no finite fit on the complete rows; a term may predict the "
        "outcome perfectly. Remove that term, or merge its rare levels.",
        len(response),
    )
    # The checks below say more than statsmodels' warnings do.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            model = GLM(response, design, family, offset, var_weights=weights / weights.mean())
            # The deviance grows with the counts, and so does its rounding; the slopes do not.
            size = np.sqrt(np.mean(family.link(family.starting_mu(response)) ** 2))
            fit = model.fit(tol_criterion="params", atol=_TOLERANCE * size)
        except ValueError as error:
            raise failure from error
        fitted = fit.fittedvalues
        curvature = fit.model.hessian_factor(fit.params, scale=1.0) / fit.model.iweights
        information = np.linalg.eigvalsh((design.T * weights * family.weights(fitted)) @ design)
    separated = binomial and np.abs(fitted - (response > 0.5)).max() < 1e-4
    separated = separated and np.isin(response, (0, 1)).all()
    # Large counts in one level say nothing against the small ones in another.
    usual = (
        min(information[-1], weights.sum()) if has_unbounded_weights(family) else information[-1]
    )
    if separated or not fit.converged or not information[0] > 1e-7 * usual:
        raise failure
    # Far out on a link's flat tail the curvature can come out as inf/inf, where it is zero.
    curvature = np.where(np.isfinite(curvature), curvature, 0.0)
    if np.linalg.matrix_rank(design.T * weights * curvature @ design) < design.shape[1]:
        raise failure
    return fit.params, curvature
