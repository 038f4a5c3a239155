"""A corrected statistic with its uncertainty, and the delta method that takes it to others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_cam._arrays import ROUNDING, Array, apply, cross, diagonal, divide, inner
from pandas_cam._cam.contrasts import with_step
from pandas_cam._cam.mcar_test import bonferroni
from pandas_cam._cam.report import Influences, Report, gather
from pandas_cam._cam.scales import LINEAR, Scale
from pandas_cam._engine.rows import Chunk
from pandas_cam._plan.plan import Plan
from pandas_cam._variance.design import Scores
from pandas_cam._variance.spread import Spread


class Transform(NamedTuple):
    # Takes the outputs (cell, output) to others, and gives its Jacobian (cell, other, output).
    function: Callable[[Array], tuple[Array, Array]]
    # Whether each new output stands for the one in its place, and so shows that one's γ and test.
    in_place: bool = False

    def after(self, matrix: Array, offset: Array | float = 0.0) -> "Transform":
        """The same, of ``offset`` plus these combinations (cell, old output, new output)."""
        function = self.function

        def both(values: Array) -> tuple[Array, Array]:
            value, jacobian = function(offset + apply(matrix, values))
            # What cancels is exactly zero, so that rounding cannot tie two outputs together.
            product, size = jacobian @ matrix, np.abs(jacobian) @ np.abs(matrix)
            return value, product * (np.abs(product) > ROUNDING * size)

        return self._replace(function=both)


@dataclass(frozen=True)
class Estimate:
    """Arrays are by (cell, output), and γ and the contrasts by (cell, output, entry)."""

    plan: Plan
    value: Array
    cc_value: Array
    gamma: Array
    contrast: Array
    spread: Spread
    cc_spread: Spread
    mcar_pvalue: Array
    # Of the estimates and of the complete-case estimates, as (2, cell, output, output).
    covariance: Array | None = None
    influences: Influences | Scores | None = None
    scale: Scale = LINEAR
    # Which outputs rest on a row that is alone in its level, and which were widened for a rare one.
    alone: Array | bool = False
    rare: Array | bool = False
    # The estimates' skewness, where their intervals heed long tails; else 0.
    skewness: Array | float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def values(self) -> Array:
        """The estimates and the complete-case estimates."""
        return np.array([self.value, self.cc_value])

    @property
    def margin(self) -> Array:
        """The half-width of a symmetric interval."""
        return self.spread.critical(self.plan.options.level) * self.spread.se

    def interval(self) -> tuple[Array, Array]:
        return self.scale.interval(self.value, self.spread, self.skewness, self.plan)

    def report(self, ends: Any = None, tested: bool = False) -> Report:
        """Finish, with these ``ends`` in place of the scale's, and with p-values if ``tested``."""
        low, high = self.interval() if ends is None else ends
        fields = {
            "estimate": self.value, "se": self.spread.se, "ci_low": low, "ci_high": high,
            "cc_estimate": self.cc_value, "cc_se": self.cc_spread.se,
            "mcar_pvalue": self.mcar_pvalue, "ci_df": self.spread.df, "ci_scale": self.spread.scale,
        }  # fmt: skip
        report = gather(self.plan, fields, self.gamma, self.contrast)
        report.covariance, report.influences = self.covariance, self.influences
        report.notes += self.notes
        if tested:
            report.fields["pvalue"] = self.spread.pvalue(self.value) + 0 * report.fields["estimate"]
        return report

    def take(self, outputs: Array | list[int]) -> Self:
        """These outputs, which may repeat. They lose their covariance."""

        def taken(values: Any) -> Any:
            return np.broadcast_to(values, self.value.shape + np.shape(values)[2:])[:, outputs]

        names = "value", "cc_value", "gamma", "contrast", "mcar_pvalue", "alone", "rare", "skewness"
        return replace(
            self,
            **{name: taken(getattr(self, name)) for name in names},
            spread=Spread(*map(taken, self.spread)),
            cc_spread=Spread(*map(taken, self.cc_spread)),
            covariance=None,
        )

    def first(self, sign: float = 1.0) -> Self:
        """The first output alone. ``sign`` turns its influences round."""
        assert isinstance(self.influences, Influences)
        influences = self.influences.mapped(sign * np.eye(1, self.value.shape[1]))
        return replace(self.take([0]), influences=influences)

    def moved_to(self, value: Array) -> Self:
        """With other estimates nearby, whose step joins the contrasts."""
        shares = self.plan.patterns.shown_shares
        gamma, contrast = with_step(self.gamma, self.contrast, self.value - value, shares)
        return replace(self, value=value, gamma=gamma, contrast=contrast)

    def map(self, function: Callable[[Array], tuple[Array, Array]]) -> Self:
        """Each output on another scale, by a monotone function that also gives its slope."""
        (value, slope), (cc_value, cc_slope) = function(self.value), function(self.cc_value)
        return replace(
            self,
            value=value,
            cc_value=cc_value,
            contrast=stretched(self.gamma, self.contrast, cc_value - value),
            spread=self.spread.scaled(slope),
            cc_spread=self.cc_spread.scaled(cc_slope),
        )

    def derive(
        self,
        values: Array,
        jacobians: Array,
        further: Callable[[Chunk], Array] | None = None,
        like: "Estimate | None" = None,
    ) -> "Estimate":
        """Smooth functions of these outputs and of any further ones, by the delta method.

        They have these ``values`` (2, cell, new) and ``jacobians`` (2, cell, new, output).
        ``further`` gives the rows' influences on the further outputs. The new ones take their
        degrees of freedom, γ and test from the outputs of ``like`` in turn, by default from these.
        """
        influences, covariance, size = self.influences, self.covariance, self.value.shape[1]
        assert isinstance(influences, Influences)
        assert covariance is not None
        if further is not None:
            influences = influences.joined(further)
            covariance = influences.scores().covariance()
            # This block also allows for what no row's influence shows.
            covariance[..., :size, :size] = self.covariance
        covariance = cross(jacobians @ covariance, jacobians)
        se, cc_se = np.sqrt(diagonal(covariance).clip(0))

        like = like or self
        like = like.take(np.arange(values.shape[2]) % like.value.shape[1])
        step = values[1] - values[0] - inner(like.gamma, like.contrast)
        gamma, contrast = with_step(
            like.gamma, like.contrast, step, like.plan.patterns.shown_shares
        )
        return replace(
            like, value=values[0], cc_value=values[1], gamma=gamma, contrast=contrast,
            spread=like.spread._replace(se=se), cc_spread=like.cc_spread._replace(se=cc_se),
            covariance=covariance, influences=influences.mapped(jacobians),
        )  # fmt: skip

    def restated(self, jacobian: Array, in_place: bool = False) -> Self:
        """For values that are already transformed: with γ, contrasts and a test to match.

        Each gets the largest γ of the outputs that it combines, the contrasts that then make its
        step from the complete-case estimate, and Bonferroni's p-value.
        """
        steps, pvalue = jacobian @ (self.gamma * self.contrast), self.mcar_pvalue
        largest = np.take_along_axis(self.gamma, np.abs(self.gamma).argmax(axis=1)[:, None], axis=1)
        gamma = np.broadcast_to(largest, steps.shape)
        if in_place:
            gamma = np.where(self.gamma != 0, self.gamma, gamma)
        else:
            pvalue = bonferroni(np.where(jacobian != 0, pvalue[:, None], np.nan))
        contrast = stretched(gamma, divide(steps, gamma), self.cc_value - self.value)
        return replace(self, gamma=gamma, contrast=contrast, mcar_pvalue=pvalue)


def stretched(gamma: Array, contrast: Array, step: Array) -> Array:
    """The contrasts on the scale at which γ′c is this step, so that θ̂ = θ̂₀ − γ′c still holds."""
    return contrast * divide(step, inner(gamma, contrast), fill=1.0)[..., None]
