"""Coefficients of linear and generalised linear models, and their predictions."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.estimator import Correction, Derived, correct, derived_contrasts
from pandas_cam._cam.plan import Plan
from pandas_cam._core.modelled import ByModel
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.linalg import apply, cross
from pandas_cam._engine.names import Axis
from pandas_cam._engine.rows import Rows
from pandas_cam._errors import CamError, listing
from pandas_cam._options import Options
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.families import (
    has_log_link,
    has_unbounded_weights,
    is_binomial,
    resolve_family,
)
from pandas_cam._statistics.linear_fit import make_basis
from pandas_cam._statistics.linear_modelled import generalised_by_model, ordinary_by_model
from pandas_cam._statistics.linear_scores import generalised, ordinary, predicted_scores, regressors
from pandas_cam._statistics.user_controls import user_controls
from pandas_cam._typing import Array
from pandas_cam._variance.combinations import MAX_JOINT, combine
from pandas_cam._variance.influence import Baseline
from pandas_cam._variance.uncertainty import Spread


class LinearModel(Statistic):
    numeric, streams = False, True

    def __init__(
        self,
        formula: str,
        family: Any = None,
        at: Any = None,
        offsets: Mapping[str, Hashable] | None = None,
    ) -> None:
        super().__init__("ols" if family is None else "glm", list((offsets or {}).values()))
        if not isinstance(formula, str):
            raise CamError(f"formula must be text such as 'y ~ x + z', not {formula!r}.")
        self.formula = self.attrs["formula"] = formula
        self._family = None if family is None else resolve_family(family)
        self.at, self.more_fields = at, ("pvalue",) * (at is None)
        self.batches = family is None
        if self._family is not None:
            self.attrs["family"] = type(self._family).__name__
            self.attrs["link"] = type(self._family.link).__name__
            self.takes_trials, self.offsets = is_binomial(self._family), dict(offsets or {})
            self.attrs |= {option: str(label) for option, label in self.offsets.items()}
            if "exposure" in self.offsets and not has_log_link(self._family):
                raise CamError(
                    "exposure= needs a family with the log link, such as 'poisson'. With another "
                    "link, pass offset= on the scale of the linear predictor."
                )

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        self._names = np.array([layout.variables[i].name for i in layout.with_role("term")])
        self.needed, self._combinations = len(self._names) + 1, np.eye(len(self._names))
        self.axis = Axis.of("term", self._names)

    def predict_at(self, terms: Array, axis: Axis, offset: Array) -> None:
        self._combinations, self.axis, self._offset = terms, axis, offset
        self.batches &= len(terms) <= MAX_JOINT
        self.attrs["response"] = str(self.formula).partition("~")[0].strip()

    def estimate(self, plan: Plan) -> Estimates:
        basis = make_basis(plan)
        if self._family is None:
            fit = ordinary(plan, basis)
        else:
            plan, fit = generalised(plan, basis, self._family)
        # Each output gets its own γ. On correlated coefficients those would differ in their
        # noise, which a prediction magnifies, so the default corrects uncorrelated ones.
        options, coefficients = plan.options, fit.coefficients
        rotated = not options.classic and options.controls is None and options.gamma is None
        outputs = basis.nearest if rotated else basis.back
        back = (
            cross(basis.back, basis.nearest)
            if rotated
            else np.tile(np.eye(len(self._names)), (len(outputs), 1, 1))
        )
        bread = outputs @ np.linalg.inv(fit.hessian)

        def combined(terms: Array) -> Derived:
            """From the steps in the outputs to these combinations of the coefficients."""
            return lambda steps: ((coefficients + apply(back, steps)) @ terms.T, terms @ back)

        def influence(block: Block) -> Array:
            terms, residual, _ = block.kept(fit.actual)
            return bread @ (terms * residual)

        long_tailed = self._family is not None and has_unbounded_weights(self._family)
        long_tailed |= bool(plan.layout.with_role("trials"))
        own = regressors(plan, basis, fit, outputs, long_tailed)
        if self.at is not None:
            # Any point may lie in a rare level.
            own = own._replace(indicators=np.ones((), bool))
        if plan.options.controls is not None:
            controls = user_controls(plan, order=1, outputs=len(self._names))
        else:
            plan, controls = predicted_scores(plan, basis, fit, outputs, long_tailed)
        if self._family is None:
            by_model: ByModel = ordinary_by_model(basis, fit, outputs)
        else:
            by_model = partial(generalised_by_model, basis, fit, outputs, self._family)
        is_mean = self._family is None and bool(basis.intercept.all())
        baseline = Baseline(
            0 * coefficients, influence, regressors=own, by_model=by_model, is_mean=is_mean,
            quadratic=self._family is None and basis.steady,
        )  # fmt: skip
        if self.at is None:
            if rotated:
                found = correct(
                    plan, baseline, controls, combined(self._combinations), in_place=True
                )
            else:
                found = correct(plan, replace(baseline, value=coefficients), controls)
            estimates = found.estimates()
            lacking = np.isnan(estimates.fields["estimate"])
            estimates.fields["pvalue"] = np.where(
                lacking, np.nan, found.spread.pvalue(found.estimate)
            )
        else:
            found = _predict(
                lambda terms: correct(plan, baseline, controls, combined(terms)), self._combinations
            )
            estimates = found.estimates() if self._family is None else self._means(found)
        enough = plan.sets.n_baseline[:, None] >= self.needed
        self._flag(estimates, basis.identifies(self._combinations) | ~enough, found.alone & enough)
        return estimates

    def _means(self, linear: Correction) -> Estimates:
        """Predictions on the outcome's scale, with the interval of the linear predictor."""
        assert self._family is not None
        link, margin = self._family.link, linear.critical * linear.spread.se

        def mean(predictor: Array) -> Array:
            return link.inverse(predictor + self._offset)

        with np.errstate(all="ignore"):
            ends = mean(linear.estimate - margin), mean(linear.estimate + margin)
            means = linear.mapped(mean, lambda values: link.inverse_deriv(values + self._offset))
        # An inverse link passes through infinity, beyond which it means nothing.
        low, high = np.fmin(*ends), np.fmax(*ends)
        wraps = (means.estimate < low) | (means.estimate > high) | np.isnan(np.add(*ends))
        return means.estimates(
            lambda *_: (np.where(wraps, high, low), np.where(wraps, np.inf, high))
        )

    def _flag(self, estimates: Estimates, identified: Array, alone: Array) -> None:
        def named(where: Array) -> str:
            which = np.asarray(where.any(axis=0))
            if self.at is None:
                return f"the terms {listing(self._names[which].tolist())}"
            return f"the points at positions {listing(which.nonzero()[0].tolist())}"

        if not identified.all():
            for name, values in estimates.fields.items():
                estimates.fields[name] = np.where(identified, values, np.nan)
            estimates.notes.append(
                f"The complete rows cannot tell {named(~identified)} from the others, so they "
                "are NaN. Drop a collinear term, merge a rare level, or remove an unused one."
            )
        if (alone & identified).any():
            estimates.notes.append(
                f"One complete row alone decides {named(alone & identified)}, so the uncertainty "
                "takes its noise to be like that of the other rows. Merge the rare level."
            )


def _predict(at: Callable[[Array], Correction], terms: Array) -> Correction:
    """The linear predictor at each row of ``terms``."""
    if len(terms) <= MAX_JOINT:
        return at(terms)
    # A few orthogonal combinations span all the points, and keep the digits of a large column.
    points, span = np.linalg.qr(terms)
    found = at(span)
    assert found.covariance is not None
    spread, cc_spread = (
        Spread(
            *(values[None] for values in combine(points, covariance[0], each.df[0], each.scale[0]))
        )
        for covariance, each in zip(found.covariance, (found.spread, found.cc_spread), strict=True)
    )
    gamma, contrast, pvalue = derived_contrasts(
        points[None], found.gamma, found.contrast, found.mcar_pvalue
    )
    estimate, cc_estimate = apply(points, found.estimate), apply(points, found.cc_estimate)
    return replace(
        found, estimate=estimate, spread=spread, cc_estimate=cc_estimate, cc_spread=cc_spread,
        mcar_pvalue=pvalue, gamma=gamma, contrast=contrast, covariance=None, influences=None,
        alone=np.full((1, len(terms)), np.any(found.alone)),
    )  # fmt: skip
