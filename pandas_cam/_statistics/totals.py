"""The total of a column, and the ratio of two."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pandas_cam._cam.controls import linear_controls
from pandas_cam._cam.estimates import Estimates, efficiency
from pandas_cam._cam.estimator import correct
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.linalg import divide
from pandas_cam._engine.rows import Chunk
from pandas_cam._errors import CamError
from pandas_cam._outcome_model.conditional import fit_outcome_model
from pandas_cam._statistics.base import Statistic, unit_product
from pandas_cam._statistics.mean import Mean
from pandas_cam._typing import Array
from pandas_cam._variance.influence import Baseline
from pandas_cam._variance.row_influences import Influences
from pandas_cam._variance.scores import Scores
from pandas_cam._variance.uncertainty import Spread


class Sum(Mean):
    """The mean times the total weight of all rows, which is itself an estimate."""

    batches = False
    is_total = True

    def __init__(self, column: Hashable) -> None:
        super().__init__(column)
        self.name = "sum"

    def estimate(self, plan: Plan) -> Estimates:
        found = super().estimate(plan)
        assert isinstance(found.influences, Influences)
        mean, (size, count) = found.fields, plan.rows.total(_weight_and_rows)
        means = np.array([mean["estimate"], mean["cc_estimate"]])
        design = plan.design(design=replace(plan.rows.design, centred=True))
        loadings = np.stack([np.full(means.shape, size), means], axis=-1)
        if design.independent:
            # The mean's influences already hold its small-sample factor.
            count = design.size or count
            design = replace(design, size=count, factor=1.0)
            loadings[..., 1] *= np.sqrt(count / (count - 1))
        both = replace(found.influences, design=design).with_totals(lambda c: c.sample_weights)
        added = added_variance(both, loadings)
        errors = np.array([mean["se"], mean["cc_se"]]) * size
        se, cc_se = np.sqrt(np.maximum(errors**2 + added, 0.0))

        estimate, cc_estimate = means * size
        low, high = rescaled_interval(mean, estimate, se, plan.options.level, size)
        low = np.where(mean["ci_low"] >= 0, np.maximum(low, 0.0), low)
        found.fields = mean | {
            "estimate": estimate, "se": se, "ci_low": low, "ci_high": high,
            "cc_estimate": cc_estimate, "cc_se": cc_se, "efficiency": efficiency(se, cc_se),
        }  # fmt: skip
        found.contrast = found.contrast * size
        found.covariance = None
        found.influences = both.mapped(loadings)
        return found


def _weight_and_rows(chunk: Chunk) -> tuple[float, int]:
    weights = chunk.sample_weights
    return weights.sum(), int(np.count_nonzero(weights))


def added_variance(both: Influences, loadings: Array) -> Array:
    """What the second of two outputs adds to the variance of these combinations of them."""
    ids, values = both.scores()
    alone = loadings[..., :1] @ values[..., :1, :]
    return Scores(ids, loadings @ values).variance() - Scores(ids, alone).variance()


def rescaled_interval(
    mean: dict[str, Array], estimate: Array, se: Array, level: float, size: float = 1.0
) -> tuple[Array, Array]:
    """The interval of ``size`` times a mean, moved and stretched to another estimate and error."""
    margin = Spread(se, mean["ci_df"], mean["ci_scale"]).critical(level) * se
    # It keeps the mean's lean, which matters for a count of rare events.
    arms = np.abs([mean["ci_low"], mean["ci_high"]] - mean["estimate"]) * size
    arms = np.where(mean["se"] > 0, arms * divide(se, mean["se"] * size), np.hypot(arms, margin))
    return estimate - arms[0], estimate + arms[1]


class Ratio(Statistic):
    """The corrected means of y - R x and of x, for the baseline's ratio R, give the step from R."""

    batches = streams = pools = True

    def __init__(self, y: Hashable, x: Hashable) -> None:
        super().__init__("ratio", [y, x])

    def unit(self, units: list[str]) -> str:
        return "" if len(set(units)) == 1 else unit_product(units, [1, -1])

    def estimate(self, plan: Plan) -> Estimates:
        if plan.options.controls is not None:
            raise CamError("ratio does not take controls=. Shape its predictions with model=.")
        own = plan.layout.own
        top, bottom = plan.centre[:, own].T
        ratio = divide(top, bottom)
        loadings = np.tile(np.eye(2), (len(ratio), 1, 1))
        loadings[:, 0, 1] = -ratio

        def derived(means: Array) -> tuple[Array, Array]:
            excess, x = means.T
            jacobian = np.tile(np.eye(2), (len(x), 1, 1))
            jacobian[:, 0] = divide(np.column_stack([x, -excess]), x[:, None] ** 2)
            return np.column_stack([ratio + divide(excess, x), x]), jacobian

        plan, model = fit_outcome_model(plan, own)
        value = np.column_stack([0 * bottom, bottom])
        baseline = Baseline(value, lambda block: loadings @ block.values[:, own], is_mean=True)
        both = correct(plan, baseline, linear_controls(model, loadings), derived)
        found = both.first().estimates()

        enough = ~np.isnan(found.fields["estimate"][:, 0])
        if (enough & (np.abs(both.estimate) <= both.critical * both.spread.se)[:, 1]).any():
            found.notes.append(
                f"The mean of {self.columns[1]!r} cannot be told from zero, so the ratio has no "
                "bounds and its interval is too short (or NaN, if that mean is zero). Compare the "
                "two means, or divide by a column that keeps one sign."
            )
        found.fields = {
            k: np.where(bottom[:, None] == 0, np.nan, v) for k, v in found.fields.items()
        }
        return found
