"""The local constant regression estimator."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.plan import Plan
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.linalg import divide
from pandas_cam._engine.rows import Rows
from pandas_cam._engine.table import Table
from pandas_cam._options import Options
from pandas_cam._smoothing.assembly import Setup
from pandas_cam._smoothing.donors import find_donors
from pandas_cam._smoothing.exact import Sum
from pandas_cam._smoothing.extent import Extent
from pandas_cam._smoothing.smoother import Atom, is_large
from pandas_cam._smoothing.validation import Sample
from pandas_cam._statistics.curve import Curve
from pandas_cam._typing import Array

# Less kernel weight than this is none: about 21 Gaussian bandwidths from every row.
_NO_WEIGHT = 1e-100
# With less than this part of one row's weight, a point is as uncertain as a single response.
_ISOLATED = 0.01
# Degrees of freedom that the overall noise level adds to the effective rows at a point.
_NOISE_DF = 4
_BASELINE = Atom(0, 0)
# Rows' worth of trust in the working model, and the most that the data may scale it up.
_PRIOR_ROWS, _MAX_SLOPE = 2.0, 1.5


class _Fit(NamedTuple):
    estimate: Array
    # For each term on each side: what multiplies kernel × (response - level), and that level.
    influence: dict[Atom, tuple[Array, Array]]
    gamma: dict[int, Array]
    contrast: dict[int, Array]


class _Local:
    """Kernel-weighted moments of the response at each point."""

    def __init__(self, setup: Setup, sums: dict[Sum, Array]) -> None:
        self.setup, self._sums = setup, sums

    def sum(self, *atoms: Atom, power: int = 0) -> Array:
        return self._sums[self.setup.smoother.request(atoms[0]._replace(power=power), *atoms[1:])]

    def mass(self, atom: Atom) -> Array:
        mass = self.sum(atom) / self.setup.weight(atom.side, atom.term)
        return np.where(mass > _NO_WEIGHT, mass, 0.0)

    def mean(self, atom: Atom, power: int = 1) -> Array:
        return divide(self.sum(atom, power=power), self.sum(atom) * (self.mass(atom) > 0))

    def squares(self, level: Array, *atoms: Atom) -> Array:
        """Σ atoms × (response - level)²."""
        moments = [self.sum(*atoms, power=power) for power in range(3)]
        return np.maximum(moments[2] - 2 * level * moments[1] + level**2 * moments[0], 0.0)

    def multiplier(self, atom: Atom, mass: Array) -> Array:
        return divide(1 / self.setup.weight(atom.side, atom.term), mass)


class Regression(Curve):
    rule = "cv"

    def __init__(self, response: Hashable, features: Sequence[Hashable], *smoothing: Any) -> None:
        self.response = response
        super().__init__("regress", features, *smoothing)
        self.attrs["response"] = str(response)

    def unit(self, units: list[str]) -> str:
        return units[-1]

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        super().prepare(_with_response(rows), layout, options, cells)

    def _plan(self, rows: Rows, layout: Layout, options: Options) -> Plan:
        """Rows without the response give no contrast, but the response model learns from them."""
        if options.assumes_mcar or (options.classic and options.named_propensity):
            return super()._plan(_with_response(rows), layout, options)
        plan = super()._plan(rows, layout, options)
        useful = plan.sets.observed[..., layout.own[-1]]
        sets = replace(plan.sets, wanted=plan.sets.wanted & useful.any(axis=1))
        return replace(plan, sets=sets).keep(useful)

    def _own_bandwidth(self, plan: Plan, extent: Extent) -> Array:
        return self._sample(plan).bandwidth(extent)

    def _sample(self, plan: Plan) -> Sample:
        *features, response = plan.layout.own
        if "sample" not in plan.rows.memo:
            plan.rows.memo["sample"] = Sample(plan, features, response)
        return plan.rows.memo["sample"]

    def _smooth(self, plan: Plan, extent: Extent, setup: Setup) -> Estimates:
        (*features, response), bandwidth = plan.layout.own, setup.smoother.model.bandwidth
        noise = self._sample(plan).noise(bandwidth * np.sqrt(self.kernel.variance))
        smoother, points = setup.smoother, self._scaled_points(plan, bandwidth)
        classic = plan.options.classic
        if not classic and not is_large(plan):
            smoother.model.donors = find_donors(smoother.plan, smoother.model, noise)

        atoms = smoother.atoms()
        products = [(atom,) for atom in atoms] + [(_BASELINE, _BASELINE)]
        if not classic:
            products += [(a, b) for b in atoms if not b.side for a in (_BASELINE, b)]
        requests = [
            smoother.request(a._replace(power=p), *b) for a, *b in products for p in range(3)
        ]
        requests += smoother.variance_requests([a._replace(power=p) for a in atoms for p in (0, 1)])
        sums = smoother.sums(requests, points)
        local = _Local(setup, sums)
        baseline, mass = local.mean(_BASELINE), local.mass(_BASELINE)
        limits = extent.observed.low[-1], extent.observed.high[-1]
        fit = _classic(local) if classic else _pooled(local, noise, limits)

        # Residuals about a local mean lack one degree of freedom, which is all there is where
        # one row has the weight. The overall noise level supplies it.
        total = local.sum(_BASELINE)
        isolated = mass * extent.rows < _ISOLATED * self.kernel.roughness ** len(features)
        concentration = divide(local.sum(_BASELINE, _BASELINE), total**2 * ~isolated, fill=1.0)

        def pieces(influence: dict[Atom, tuple[Array, Array]]) -> dict[Atom, Array]:
            found: dict[Atom, Array] = {}
            for atom, (multiplier, level) in influence.items():
                found |= {atom._replace(power=1): multiplier, atom: -multiplier * level}
            return found

        both = fit.influence, {_BASELINE: (local.multiplier(_BASELINE, mass), baseline)}
        variances = smoother.variances(list(map(pieces, both)), sums, points)
        se, cc_se = np.sqrt(variances + noise * concentration**2)
        margin = smoother.margin(se, divide(1.0, concentration) + _NOISE_DF)
        offset = np.where(mass > 0, plan.centre[0, response], np.nan)
        blank = offset * 0
        return self._gather(
            setup,
            fit.gamma,
            fit.contrast,
            estimate=fit.estimate + offset,
            se=se + blank,
            ci_low=fit.estimate - margin + offset,
            ci_high=fit.estimate + margin + offset,
            cc_estimate=baseline + offset,
            cc_se=cc_se + blank,
        )


def _with_response(rows: Rows) -> Table:
    assert isinstance(rows, Table)
    return rows.blank(np.isnan(rows.arrays[rows.layout.own[-1]][:]))


def _sides(setup: Setup, slot: int) -> tuple[Atom, Atom]:
    return Atom(0, slot + 1), Atom(setup.smoother.far_side[slot], slot + 1)


def _classic(local: _Local) -> _Fit:
    """The paper's estimator: contrasts of the regressions on the observed features alone."""
    setup, estimate = local.setup, local.mean(_BASELINE)
    variance = np.maximum(local.mean(_BASELINE, 2) - estimate**2, 0.0)
    influence = {_BASELINE: (local.multiplier(_BASELINE, local.mass(_BASELINE)), estimate)}
    gamma, contrast = {}, {}
    for slot in setup.smoother.slots:
        near, far = _sides(setup, slot)
        reached = (local.mass(near) > 0) & (local.mass(far) > 0)
        marginal = np.maximum(local.mean(near, 2) - local.mean(near) ** 2, variance)
        # The true ratio σ²/σ_m² is at most 1; an estimate above that explodes in thin data.
        weight = setup.share[slot] * divide(
            variance, marginal * (marginal > 1e-12 * local.mean(near, 2))
        )
        gamma[slot] = weight if setup.fixed is None else np.array(setup.fixed[slot])
        contrast[slot] = (local.mean(near) - local.mean(far)) * reached
        estimate = estimate - gamma[slot] * contrast[slot]
        for atom, sign in ((near, -1), (far, 1)):
            multiplier = sign * gamma[slot] * reached * local.multiplier(atom, local.mass(atom))
            influence[atom] = multiplier, local.mean(atom)
    return _Fit(estimate, influence, gamma, contrast)


def _pooled(local: _Local, noise: float, limits: tuple[float, float]) -> _Fit:
    """Correct the numerator and the denominator with the kernel's expected value."""
    setup = local.setup
    baseline, base_mass = local.mean(_BASELINE), local.mass(_BASELINE)
    square = divide(local.sum(_BASELINE, _BASELINE), local.sum(_BASELINE))
    gamma, excess, mass = {}, {}, base_mass
    for slot in setup.smoother.slots:
        near, far = _sides(setup, slot)
        if setup.fixed is None:
            prior = _PRIOR_ROWS * noise * square**2
            agreement = local.squares(baseline, _BASELINE, near) + prior
            slope = divide(agreement, local.squares(baseline, near, near) + prior)
            # Away from the data the wider control outweighs the kernel, and must fade.
            slope = np.minimum(slope, _MAX_SLOPE * divide(base_mass, local.mass(near)).clip(max=1))
            gamma[slot] = setup.share[slot] * slope
        else:
            gamma[slot] = np.array(setup.fixed[slot])
        excess[slot] = local.mass(near) * (local.mean(near) - baseline)
        excess[slot] -= local.mass(far) * (local.mean(far) - baseline)
        mass = mass - gamma[slot] * (local.mass(near) - local.mass(far))
    mass = np.maximum(mass, 0.5 * base_mass)
    contrast = {slot: divide(values, mass) for slot, values in excess.items()}
    step = sum((gamma[slot] * contrast[slot] for slot in gamma), np.zeros_like(baseline))
    if setup.fixed is None:
        # A local average cannot leave the response's range, so neither may its correction.
        allowed = divide(baseline - np.clip(baseline - step, *limits), step, fill=1.0).clip(0, 1)
        gamma, step = {slot: values * allowed for slot, values in gamma.items()}, step * allowed
    estimate = baseline - step
    influence = {_BASELINE: (local.multiplier(_BASELINE, mass), estimate)}
    for slot, weight in gamma.items():
        for atom, sign in zip(_sides(setup, slot), (-1, 1), strict=True):
            influence[atom] = sign * weight * local.multiplier(atom, mass), estimate
    return _Fit(estimate, influence, gamma, contrast)
