"""The local constant regression estimator of Nadaraya and Watson, Σ K y / Σ K at each point.

To say where a missing feature lies, a linear model misses a response that folds back, as y = sin x
does. Nearest neighbours catch that, and leave-one-out error decides how much of each to use.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array, divide
from pandas_cam._cam.contrasts import corrected
from pandas_cam._contract import Everyone, Number, Report
from pandas_cam._engine.rows import Layout, Rows, canonical_order
from pandas_cam._engine.table import Table
from pandas_cam._input.encoding import present
from pandas_cam._input.inputs import Reading
from pandas_cam._options import Options
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.bandwidth import Sample, spaced
from pandas_cam._smoothing.points import Extent, Points
from pandas_cam._smoothing.smoother import Atom, Setup, is_large
from pandas_cam._smoothing.sums import Sum
from pandas_cam._smoothing.terms import Donors, Factor, KernelTerms, normal_density
from pandas_cam._statistics.curves.curve import Curve

# Less kernel weight than this is none: about 21 Gaussian bandwidths from every row.
_NO_WEIGHT = 1e-100
# With less than this part of one row's weight, a point is as uncertain as a single response.
_ISOLATED = 0.01
# Degrees of freedom that the overall noise level adds to the effective rows at a point.
_NOISE_DF = 4
_BASELINE = Atom(0, 0)
# Rows' worth of trust in the working model, and the most that the data may scale it up.
_PRIOR_ROWS, _MAX_SLOPE = 2.0, 1.5
_NEIGHBOURS = (12, 48)
_PROBES = 40


class _Fit(NamedTuple):
    estimate: Array
    # For each term on each side: what multiplies kernel × (response - level), and that level.
    influence: dict[Atom, tuple[Array, Array]]
    # By (*points, set in use).
    gamma: Array
    contrast: Array


class _Local:
    """Kernel-weighted moments of the response at each point."""

    def __init__(self, setup: Setup, sums: dict[Sum, Array], points: Points) -> None:
        self.setup, self._sums, self._points = setup, sums, points

    def stacked(self, by_set: dict[int, Array]) -> Array:
        return self._points.stacked(list(by_set.values()))

    def sum(self, *atoms: Atom) -> Array:
        return self._sums[self.setup.smoother.request(*atoms)]

    def mass(self, atom: Atom) -> Array:
        mass = self.sum(atom) / self.setup.weight(atom.side, atom.term)
        return np.where(mass > _NO_WEIGHT, mass, 0.0)

    def mean(self, atom: Atom, power: int = 1) -> Array:
        return divide(self.sum(atom._replace(power=power)), self.sum(atom) * (self.mass(atom) > 0))

    def product(self, level: Array, first: Atom, second: Atom) -> Array:
        """Σ of the two atoms, each times its response less the level; but not below zero."""
        neither, one, other, both = (self.sum(*pair) for pair in _with_responses(first, second))
        return np.maximum(both - level * (one + other) + level**2 * neither, 0.0)

    def multiplier(self, atom: Atom, mass: Array) -> Array:
        return divide(1 / self.setup.weight(atom.side, atom.term), mass)


class _Response(Number):
    is_outcome = True

    def read(self, table: Table, reading: Reading) -> Table:
        seen = {label: present(reading.reader.column(label)) for label in table.layout.labels}
        lacking = ~seen[self.label] & np.any([*seen.values()], axis=0)
        reading.attrs["n_without_response"] = int(lacking.sum())
        return super().read(table, reading)


class Regression(Curve):
    rule = "cv"

    def __init__(self, response: Hashable, features: Sequence[Hashable], *smoothing: Any) -> None:
        inputs = [*map(Number, features), _Response(response)]
        super().__init__("regress", inputs, features, *smoothing)
        self.attrs["response"] = str(response)

    def unit(self, units: list[str]) -> str:
        return units[-1]

    def prepare(self, everyone: Everyone) -> None:
        super().prepare(everyone._replace(rows=_with_response(everyone.rows)))

    def plan(self, rows: Rows, layout: Layout, options: Options) -> Plan:
        """A row without the response helps if it has all the features and more to predict it."""
        if not self._modelled and (options.assumes_mcar or options.named_propensity):
            return super().plan(_with_response(rows), layout, options)
        plan = super().plan(rows, layout, options)
        observed, (*features, response) = plan.patterns.observed, layout.analysis
        predicts = observed[..., features].all(axis=2) & (observed.sum(axis=2) > len(features))
        useful = observed[..., response] | predicts
        sets = replace(plan.patterns, wanted=plan.patterns.wanted & useful.any(axis=1))
        return replace(plan, patterns=sets).keep(useful)

    def _own_bandwidth(self, plan: Plan, extent: Extent) -> Array:
        return self._sample(plan).bandwidth(extent)

    def _sample(self, plan: Plan) -> Sample:
        *features, response = plan.data.layout.analysis
        if "sample" not in plan.data.rows.memo:
            plan.data.rows.memo["sample"] = Sample(plan, features, response)
        return plan.data.rows.memo["sample"]

    def _smooth(self, plan: Plan, extent: Extent, setup: Setup) -> Report:
        (*features, response), bandwidth = plan.data.layout.analysis, setup.smoother.model.bandwidth
        noise = self._sample(plan).noise(bandwidth * np.sqrt(self.kernel.variance))
        smoother, points = setup.smoother, self._scaled_points(plan, bandwidth)
        if self._modelled and not is_large(plan):
            smoother.model.donors = find_donors(smoother.plan, smoother.model, noise)

        atoms = smoother.atoms()
        pairs = [(_BASELINE, _BASELINE)]
        if self._modelled:
            pairs += [(a, b) for b in atoms if not b.side for a in (_BASELINE, b)]
        requests = [smoother.request(a._replace(power=p)) for a in atoms for p in range(3)]
        requests += [smoother.request(*each) for pair in pairs for each in _with_responses(*pair)]
        requests += smoother.variance_requests([a._replace(power=p) for a in atoms for p in (0, 1)])
        sums = smoother.sums(requests, points)
        local = _Local(setup, sums, points)
        baseline, mass = local.mean(_BASELINE), local.mass(_BASELINE)
        limits = extent.observed.low[-1], extent.observed.high[-1]
        fit = _pooled(local, noise, limits) if self._modelled else _classic(local)

        # Residuals about a local mean lack one degree of freedom, which is all there is where
        # one row has the weight. The overall noise level supplies it.
        total = local.sum(_BASELINE)
        isolated = mass * extent.rows < _ISOLATED * self.kernel.roughness ** len(features)
        concentration = divide(local.sum(_BASELINE, _BASELINE), total**2 * ~isolated, fill=1.0)

        def pieces(influence: dict[Atom, tuple[Array, Array]]) -> dict[Atom, Array]:
            by_atom: dict[Atom, Array] = {}
            for atom, (multiplier, level) in influence.items():
                by_atom |= {atom._replace(power=1): multiplier, atom: -multiplier * level}
            return by_atom

        both = fit.influence, {_BASELINE: (local.multiplier(_BASELINE, mass), baseline)}
        variances = smoother.variances(list(map(pieces, both)), sums, points)
        se, cc_se = np.sqrt(variances + noise * concentration**2)
        margin = smoother.margin(se, divide(1.0, concentration) + _NOISE_DF)
        offset = np.where(mass > 0, plan.data.origin[0, response], np.nan)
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


def _with_responses(a: Atom, b: Atom) -> list[tuple[Atom, Atom]]:
    return [(a._replace(power=p), b._replace(power=q)) for p in (0, 1) for q in (0, 1)]


def _with_response(rows: Rows) -> Table:
    assert isinstance(rows, Table)
    return rows.blank(np.isnan(rows.arrays[rows.layout.analysis[-1]][:]))


def _sides(setup: Setup, m: int) -> tuple[Atom, Atom]:
    return Atom(0, m + 1), Atom(setup.smoother.side_of_set[m], m + 1)


def _classic(local: _Local) -> _Fit:
    """The paper's estimator: contrasts of the regressions on the observed features alone."""
    setup, baseline = local.setup, local.mean(_BASELINE)
    variance = np.maximum(local.mean(_BASELINE, 2) - baseline**2, 0.0)
    influence = {_BASELINE: (local.multiplier(_BASELINE, local.mass(_BASELINE)), baseline)}
    gamma, contrast = {}, {}
    for m in setup.smoother.sets_used:
        complete, incomplete = _sides(setup, m)
        reached = (local.mass(complete) > 0) & (local.mass(incomplete) > 0)
        marginal = np.maximum(local.mean(complete, 2) - local.mean(complete) ** 2, variance)
        # The true ratio σ²/σ_m² is at most 1; an estimate above that explodes in thin data.
        weight = setup.share[m] * divide(
            variance, marginal * (marginal > 1e-12 * local.mean(complete, 2))
        )
        gamma[m] = weight if setup.fixed is None else np.array(setup.fixed[m])
        contrast[m] = (local.mean(complete) - local.mean(incomplete)) * reached
        for atom, sign in ((complete, -1), (incomplete, 1)):
            multiplier = sign * gamma[m] * reached * local.multiplier(atom, local.mass(atom))
            influence[atom] = multiplier, local.mean(atom)
    weights, contrasts = local.stacked(gamma), local.stacked(contrast)
    return _Fit(corrected(baseline, weights, contrasts), influence, weights, contrasts)


def _pooled(local: _Local, noise: float, limits: tuple[float, float]) -> _Fit:
    """Correct the numerator and the denominator with the kernel's expected value."""
    setup = local.setup
    baseline, baseline_mass = local.mean(_BASELINE), local.mass(_BASELINE)
    square = divide(local.sum(_BASELINE, _BASELINE), local.sum(_BASELINE))
    gamma, excess, in_mass = {}, {}, {}
    for m in setup.smoother.sets_used:
        complete, incomplete = _sides(setup, m)
        if setup.fixed is None:
            prior = _PRIOR_ROWS * noise * square**2
            agreement = local.product(baseline, _BASELINE, complete) + prior
            slope = divide(agreement, local.product(baseline, complete, complete) + prior)
            # Away from the data the wider control outweighs the kernel, and must fade.
            slope = np.minimum(
                slope, _MAX_SLOPE * divide(baseline_mass, local.mass(complete)).clip(max=1)
            )
            gamma[m] = setup.share[m] * slope
        else:
            gamma[m] = np.array(setup.fixed[m])
        excess[m] = local.mass(complete) * (local.mean(complete) - baseline)
        excess[m] -= local.mass(incomplete) * (local.mean(incomplete) - baseline)
        in_mass[m] = local.mass(complete) - local.mass(incomplete)
    weights = local.stacked(gamma)
    mass = np.maximum(
        corrected(baseline_mass, weights, local.stacked(in_mass)), 0.5 * baseline_mass
    )
    contrasts = divide(local.stacked(excess), mass[..., None])
    if setup.fixed is None:
        # A local average cannot leave the response's range, so neither may its correction.
        free = corrected(baseline, weights, contrasts)
        allowed = divide(baseline - free.clip(*limits), baseline - free, fill=1.0)
        weights = weights * allowed.clip(0, 1)[..., None]
    estimate = corrected(baseline, weights, contrasts)
    influence = {_BASELINE: (local.multiplier(_BASELINE, mass), estimate)}
    for m, weight in zip(gamma, np.moveaxis(weights, -1, 0), strict=True):
        for atom, sign in zip(_sides(setup, m), (-1, 1), strict=True):
            influence[atom] = sign * weight * local.multiplier(atom, mass), estimate
    return _Fit(estimate, influence, weights, contrasts)


def find_donors(plan: Plan, model: KernelTerms, noise: float) -> dict[Factor, Donors]:
    """For each missing feature, the mix of guesses that best gives its actual kernel."""
    from scipy.optimize import nnls

    block, by_factor = plan.whole, {}
    values, predicted = block.values[0], model.predictions(block)
    positions = values[model.columns] / model.bandwidth[:, None]
    order = canonical_order(values)
    for m in plan.patterns.active[0].nonzero()[0]:
        observed, weights = model.observed[m], block.complete_side[0, m]
        donors = order[weights[order] > 0]
        if len(donors) <= _NEIGHBOURS[0] + 1 or not noise or observed.all():
            continue
        space = [*positions[observed], values[model.response] / np.sqrt(noise)]
        if plan.patterns.observed[0, m].sum() > len(space):
            # Auxiliary variables have their say through the linear prediction.
            space += list(
                predicted[m, :-1][~observed] / np.sqrt(model.variance[m, ~observed, None])
            )
        rows = ((weights > 0) | (block.incomplete_side[0, m] > 0)).nonzero()[0]
        candidates = _neighbour_shares(np.transpose(space), rows, donors, weights)
        for column in (~observed).nonzero()[0]:
            actual = positions[column, donors]
            probes = np.sort(actual)[spaced(len(actual), _PROBES)]
            kernels = model.kernel.evaluate(actual[:, None] - probes)
            guesses = [
                normal_density(
                    predicted[m, column, donors, None] - probes, model.variance[m, column]
                ),
                *(shares[donors] @ kernels for shares in candidates),
            ]
            mix = nnls(np.reshape(guesses, (len(guesses), -1)).T, kernels.ravel())[0]
            if mix[1:].any():
                shares = sum(
                    part * each for part, each in zip(mix[1:], candidates, strict=True) if part
                )
                by_factor[column, m] = Donors(mix[0], shares, actual)
    return by_factor


def _neighbour_shares(space: Array, rows: Array, donors: Array, weights: Array) -> list[Array]:
    """A sparse (row, donor) matrix for each neighbourhood size. No row is its own donor."""
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    distance, which = KDTree(space[donors]).query(
        space[rows], min(_NEIGHBOURS[-1] + 2, len(donors))
    )
    matrices = []
    for count in _NEIGHBOURS:
        near, index = distance[:, : count + 2], which[:, : count + 2]
        # Shares fade to nothing at the edge, so it cannot matter which tied row comes last.
        fade = 1 + 1e-9 - (near / np.maximum(near[:, -1:], 1e-12)) ** 2
        shares = fade * weights[donors][index] * (donors[index] != rows[:, None])
        shares /= shares.sum(axis=1, keepdims=True)
        entries = np.repeat(rows, index.shape[1]), index.ravel()
        matrices.append(csr_array((shares.ravel(), entries), shape=(len(space), len(donors))))
    return matrices
