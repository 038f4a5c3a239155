"""A generalised linear model's fit, by Fisher scoring on sums over blocks of rows.

The steps are those of statsmodels' ``GLM.fit``, which needs all the rows at once.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array, cross, divide
from pandas_cam._errors import CamError, NotEstimableError, Separation
from pandas_cam._summaries import Range, Total

_NEAR_BOUND = 1e-12
# A fit has converged once its slopes move by less than this part of the linear predictor.
_TOLERANCE, _MAX_STEPS = 1e-8, 100
# Under some links Fisher scoring crawls or circles, so Newton's method takes over after so many.
_FISHER_STEPS = 25
# A slope with less than this part of the usual information is on its way to infinity.
_FLAT = 1e-7
# A fit lies on the edge of the family's range if this share of the predictors' would cross it.
_EDGE = 1e-6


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

    is_normal = isinstance(family, families.Gaussian) or getattr(family, "var_power", None) == 0
    return not (is_normal or is_binomial(family))


def outcome_range(family: Any) -> tuple[float, float]:
    return (
        (0, 1) if is_binomial(family) else (0 if has_unbounded_weights(family) else -np.inf, np.inf)
    )


def link_values(family: Any, predictor: Array) -> tuple[Array, Array, Array]:
    """The mean μ, the factor μ′/V(μ) on a residual in the score, and the weight μ′²/V(μ)."""
    with np.errstate(all="ignore"):
        mean, slope = family.link.inverse(predictor), family.link.inverse_deriv(predictor)
    if (lost := np.isnan(slope)).any():
        # Far out on a link's flat tail the slope can come out as inf/inf, where it is zero.
        slope = np.where(lost & ~np.isnan(predictor), 0.0, slope)
    ratio = slope / family.variance(mean)
    return mean, ratio, slope * ratio


def working_values(family: Any, predictor: Array, response: Array) -> tuple[Array, Array]:
    """The residual by which a row's terms are multiplied in the score, and its weight."""
    mean, ratio, weight = link_values(family, predictor)
    return (response - mean) * ratio, weight


def curvature(family: Any, predictor: Array, response: Array) -> Array:
    """Each row's weight in the observed Hessian, which differs from the expected by the link."""
    link, variance = family.link, family.variance
    with np.errstate(all="ignore"):
        mean = link.inverse(predictor)
        bend = link.deriv2(mean) / link.deriv(mean) + variance.deriv(mean) / variance(mean)
        # statsmodels clips a mean near its bound in some of those, which then do not cancel.
        clipped = (np.abs(mean) < _NEAR_BOUND) | (is_binomial(family) & (1 - mean < _NEAR_BOUND))
        factor = np.where(clipped, 1.0, 1 + (response - mean) * bend)
        observed = working_values(family, predictor, response)[1] * factor
    return np.where(np.isfinite(observed), observed, 0.0)


def has_valid_means(family: Any, linear: Range) -> bool:
    """Whether these linear predictors give means that the family allows."""
    with np.errstate(all="ignore"):
        means = family.link.inverse(np.array([linear.low, linear.high]))
    lowest, highest = outcome_range(family)
    return bool(((means >= lowest) & (means <= highest) & np.isfinite(means)).all())


def safe_range(family: Any, fitted: Range) -> Range:
    """The linear predictors to trust, given those of the complete rows.

    That is half their range beyond either end, unless the link has no valid mean out there.
    """
    wider = fitted.widened()
    with np.errstate(all="ignore"):
        means = family.link.inverse(np.array([wider.low, fitted.low, fitted.high, wider.high]))
        ordered = abs(np.sign(np.diff(means)).sum()) == np.count_nonzero(np.diff(means))
    lowest, highest = outcome_range(family)
    valid = (means > lowest) & (means <= highest) & np.isfinite(means)
    return wider if ordered and valid.all() else fitted


class Likelihood(NamedTuple):
    slopes: Array
    # Weighted sums: the expected and the observed information, and Pearson's squares.
    information: Array
    hessian: Array
    squares: float
    # Of the rows' linear predictors.
    fitted: Range
    family: Any


def maximum_likelihood(total: Total, family: Any, name: str, middle: float) -> Likelihood:
    """``total`` adds up a function of the complete rows' terms, response, weights and offset.

    The response has this ``name`` and the mean ``middle``.
    """
    binomial = is_binomial(family)

    def first(design: Array, response: Array, weights: Array, offset: Array) -> tuple[Any, ...]:
        """The step from means that lie halfway to the responses."""
        with np.errstate(all="ignore"):
            linear = family.link((response + (0.5 if binomial else middle)) / 2)
            residual, weight = working_values(family, linear, response)
            working = weight * (linear - offset) + residual
            sizes = np.array([linear @ linear, len(linear), weights.sum()])
            return *_sums(design, weights * working, weights * weight), Range.of(response), sizes

    score, information, responses, (squares, count, weight) = total(first)
    if binomial and (responses.low < 0 or responses.high > 1):
        raise CamError(f"The outcome {name!r} must lie between 0 and 1 for the binomial family.")
    if responses.low < outcome_range(family)[0]:
        raise CamError(f"The outcome {name!r} has negative values, which this family rules out.")
    message = (
        f"The model for {name!r} has no finite fit on the complete rows; a term may predict the "
        "outcome perfectly. Remove that term, or merge its rare levels."
    )
    failure = NotEstimableError(message, int(count))

    def is_flat(information: Array, flat: float) -> bool:
        if not count or not np.isfinite(information).all():
            return True
        least, most = np.linalg.eigvalsh(information)[[0, -1]]
        # Large counts in one level say nothing against the small ones in another.
        return not least > flat * (min(most, weight) if has_unbounded_weights(family) else most)

    if is_flat(information, 0.0) or not np.isfinite(score).all():
        raise failure
    slopes = np.linalg.lstsq(information, score, rcond=0)[0]
    # The deviance grows with the counts, and so does its rounding; the slopes do not.
    tolerance, step = _TOLERANCE * np.sqrt(squares / count), None
    for number in range(_MAX_STEPS):
        score, information, linear = total(partial(_step, family, slopes, number >= _FISHER_STEPS))
        if not has_valid_means(family, linear):
            # Go halfway back; at first, toward the fit in which all rows have the same mean.
            step = (
                slopes - _constant_fit(total, family.link(middle)) if step is None else step
            ) / 2
            slopes = slopes - step
            continue
        if is_flat(information, _FLAT**2) or not np.isfinite(score).all():
            break
        slopes = slopes + (step := np.linalg.lstsq(information, score, rcond=0)[0])
        if np.abs(step).max() <= tolerance:
            break

    information, hessian, squares, fitted, misfits = total(partial(_last, family, slopes))
    converged = step is not None and np.abs(step).max() <= tolerance
    margin = _EDGE * fitted.width
    at_edge = not has_valid_means(family, Range(fitted.low - margin, fitted.high + margin))
    if is_flat(information, _FLAT) or at_edge or not converged or (binomial and not misfits):
        if at_edge:
            raise NotEstimableError(
                f"The best fit for {name!r} lies where some means leave the family's range, which "
                "this link does not prevent. Use the family's own link. For risk ratios use "
                "'poisson', whose standard errors here are robust.",
                int(count),
            )
        if step is None or not misfits:
            raise failure
        raise Separation(message, int(count), step)
    if np.linalg.matrix_rank(hessian) < len(slopes):
        raise failure
    return Likelihood(slopes, information, hessian, squares, fitted, family)


def _constant_fit(total: Total, linear: float) -> Array:
    """The slopes that bring the linear predictors nearest to this one."""
    score, information = total(lambda x, _, w, offset: _sums(x, w * (linear - offset), w))
    return np.linalg.lstsq(information, score, rcond=0)[0]


def _sums(design: Array, residuals: Array, weights: Array) -> tuple[Array, Array]:
    return design @ residuals, cross(design * weights, design)


def _step(family: Any, slopes: Array, newton: bool, *rows: Array) -> tuple[Array, Array, Range]:
    design, response, weights, offset = rows
    linear = slopes @ design + offset
    with np.errstate(all="ignore"):
        residual, weight = working_values(family, linear, response)
        if newton:
            weight = curvature(family, linear, response).clip(0)
        return *_sums(design, weights * residual, weights * weight), Range.of(linear)


def _last(family: Any, slopes: Array, *rows: Array) -> tuple[Any, ...]:
    """Also how many rows speak against a perfect fit to zeros and ones."""
    design, response, weights, offset = rows
    linear = slopes @ design + offset
    with np.errstate(all="ignore"):
        residual, weight = working_values(family, linear, response)
        missed = np.abs(family.link.inverse(linear) - response) >= 1e-4
        information = cross(design * (weights * weight), design)
        hessian = cross(design * (weights * curvature(family, linear, response)), design)
        squares = weights @ divide(residual**2, weight)
    misfits = np.count_nonzero(missed | (response * (1 - response) != 0))
    return information, hessian, squares, Range.of(linear), misfits
