"""Kernel sums over all rows with their variances, and the working model and weights behind them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import Array, divide
from pandas_cam._cam.baseline import Controls
from pandas_cam._cam.contrasts import Moments, given_gamma, tally
from pandas_cam._cam.gamma import shrinkage
from pandas_cam._cam.mcar_test import BalanceTest, bonferroni
from pandas_cam._cam.measure import degrees_of_freedom
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.points import Extent, Points
from pandas_cam._smoothing.sums import Binning, Lattice, Sum, exact_sums
from pandas_cam._smoothing.terms import Kernel, KernelTerms, TermGroup
from pandas_cam._smoothing.variance import Piece, Pieces, variance_by_unit
from pandas_cam._summaries import Range
from pandas_cam._variance.spread import Spread

# Above this many rows, grids go through binning.
MAX_EXACT_ROWS = 5000
# Predictions are kept within this many bandwidths of the data, which bounds the lattice.
_MARGIN = 2.0
# A set with less than this part of the weight is not worth its kernel sums.
_NEGLIGIBLE = 0.02


class Atom(NamedTuple):
    """A term's weight × its kernel (or 1) × responseᵖ: one per-row piece of an influence."""

    side: int
    term: int
    kernel: bool = True
    power: int = 0


def is_large(plan: Plan) -> bool:
    return bool(plan.patterns.n_rows[0] > MAX_EXACT_ROWS)


class Smoother:
    """Side 0 is the complete one. Sets that share no incomplete rows each get another."""

    def __init__(self, plan: Plan, model: KernelTerms, incomplete_overlap: Array) -> None:
        self.plan, self.model, self._design = plan, model, plan.design()
        self.sets_used = plan.patterns.active[0].nonzero()[0].tolist()
        terms = tuple(m + 1 for m in self.sets_used)
        shared = np.count_nonzero(incomplete_overlap[np.ix_(self.sets_used, self.sets_used)]) > len(
            terms
        )
        groups = [terms] if shared else [(term,) for term in terms]
        self._sides = [TermGroup(True, (0, *terms)), *(TermGroup(False, group) for group in groups)]
        self.side_of_set = {term - 1: 1 + i for i, group in enumerate(groups) for term in group}
        self._lattice = Lattice.fitting(model) if is_large(plan) else None
        self._binned: dict[Binning, Array] = {}

    def atoms(self) -> list[Atom]:
        return [Atom(i, term) for i, side in enumerate(self._sides) for term in side.terms]

    def request(self, *atoms: Atom) -> Sum:
        """The sum over rows of the product of these atoms, which share a side."""
        side = atoms[0].side
        weights = tuple(sorted(atom.term for atom in atoms))
        if not self.plan.weighted:
            # Weights are then 0 or 1, and 1 throughout for a term that has all its side's rows.
            weights = tuple(term for term in sorted(set(weights)) if not self._fills(side, term))
        kernels = tuple(sorted(atom.term for atom in atoms if atom.kernel))
        responses = (self.model.response_of(a.term) for a in atoms for _ in range(a.power))
        return Sum(side, kernels, weights, tuple(sorted(responses)))

    def _fills(self, side: int, term: int) -> bool:
        sets = self.plan.patterns
        if side:
            return len(self._sides[side].terms) == 1
        return term == 0 or sets.n_complete_side[0, term - 1] == sets.n_complete[0]

    def variance_requests(self, atoms: list[Atom]) -> list[Sum]:
        if not self.plan.rows_are_units:
            return []
        pairs = combinations_with_replacement(atoms, 2)
        return [self.request(a, b) for a, b in pairs if a.side == b.side]

    def sums(self, requests: Iterable[Sum], points: Points) -> dict[Sum, Array]:
        """Each requested sum at the points: exact, or by binning for many rows on a grid."""
        model, sides, lattice = self.model, self._sides, self._lattice
        requests = list(dict.fromkeys(requests))
        if lattice is None or not points.grid:

            def exact(block: Block) -> tuple[Array, ...]:
                of_block: dict[Sum, Array] = {}
                for side, drawn in enumerate(model.draw(block, sides)):
                    of_block |= exact_sums(
                        model, drawn, [r for r in requests if r.side == side], points
                    )
                return tuple(of_block[request] for request in requests)

            totals = exact(self.plan.whole) if model.donors else self.plan.total(exact)
            return dict(zip(requests, totals, strict=True))

        binnings = {request: lattice.binning(request) for request in requests}
        wanted = [b for b in dict.fromkeys(binnings.values()) if b not in self._binned]

        def binned(block: Block) -> tuple[Array, ...]:
            of_block: dict[Binning, Array] = {}
            for side, drawn in enumerate(model.draw(block, sides)):
                of_block |= lattice.bin(drawn, [b for b in wanted if b.side == side])
            return tuple(of_block[binning] for binning in wanted)

        if wanted:
            self._binned |= zip(wanted, self.plan.total(binned), strict=True)
        return lattice.convolve({r: self._binned[b] for r, b in binnings.items()}, points.values)

    def variances(
        self, influences: list[dict[Atom, Array]], sums: dict[Sum, Array], points: Points
    ) -> Array:
        """For each, the sum over units of (Σ multiplier × atom)². Multipliers vary by point."""
        if not self.plan.rows_are_units:
            return self._by_unit(influences, points)
        totals = np.zeros((len(influences), *points.shape))
        for total, influence in zip(totals, influences, strict=True):
            for a, b in combinations_with_replacement(influence, 2):
                if a.side == b.side:
                    total += (
                        (1 + (a != b)) * influence[a] * (influence[b] * sums[self.request(a, b)])
                    )
        return np.maximum(totals, 0.0) * np.ravel(self._design.factor)[0]

    def _by_unit(self, influences: list[dict[Atom, Array]], points: Points) -> Array:
        multipliers = {
            atom: np.array(
                [np.broadcast_to(factors.get(atom, 0.0), points.shape) for factors in influences]
            )
            for atom in dict.fromkeys(atom for factors in influences for atom in factors)
        }

        def pieces_of(block: Block) -> Pieces:
            drawn, pieces = self.model.draw_all(block, self._sides[0].terms), []
            for atom, by_point in multipliers.items():
                side = block.incomplete_side if atom.side else block.complete_side
                factors = side[0, atom.term - 1] if atom.term else block.baseline[0]
                if atom.power:
                    factors = factors * drawn.responses[self.model.response_of(atom.term)]
                pieces.append(Piece((atom.term,) * atom.kernel, factors, by_point, bool(atom.side)))
            return Pieces(self.model, drawn, block, pieces)

        whole = bool(self.model.donors)
        by_point = variance_by_unit(self.plan, self._design, pieces_of, points, whole)
        return np.broadcast_to(by_point, (len(influences), *points.shape))

    @cached_property
    def small_sample_correction(self) -> tuple[Array, Array]:
        """The design's degrees of freedom, and its factor on the standard error."""
        df, scale = degrees_of_freedom(self.plan, self._design)
        return df[0, 0], scale[0, 0]

    def margin(self, se: Array, df: Array | float = np.inf) -> Array:
        """The interval's half-width, with at most ``df`` degrees of freedom."""
        most, scale = self.small_sample_correction
        return se * Spread(se, np.minimum(df, most), scale).critical(self.plan.options.level)


@dataclass(frozen=True)
class Setup:
    smoother: Smoother
    # Total weight of each term on the complete side, and of each set on the incomplete one.
    complete_weight: Array
    incomplete_weight: Array
    # Each set's γ, if its control were exactly the kernel's expected value.
    share: Array
    fixed: Array | None
    mcar_pvalue: float

    def weight(self, side: int, term: int) -> float:
        return self.incomplete_weight[term - 1] if side else self.complete_weight[term]


def set_up(
    plan: Plan,
    kernel: Kernel,
    bandwidth: Array,
    extent: Extent,
    response: int | None,
    bounds: Range | None,
) -> Setup:
    """The first analysis variables are smoothed, one for each bandwidth. A density has no
    ``response``.
    """
    size = len(bandwidth)
    columns, fits = plan.data.layout.analysis[:size], None
    if plan.options.method.outcome_model:
        plan, fits = fit_regressions(plan, plan.data.layout.analysis)
    low, high = extent.observed.low[:size] / bandwidth, extent.observed.high[:size] / bandwidth
    limits = Range(low - _MARGIN, high + _MARGIN)
    observed = plan.patterns.observed[0]
    lacking = [] if response is None else (np.flatnonzero(~observed[:, response]) + 1).tolist()
    model = KernelTerms(kernel, bandwidth, columns, response, observed[:, columns], limits, lacking)
    if bounds is not None:
        centre = plan.data.origin[0, columns]
        model.bounds = Range((bounds.low - centre) / bandwidth, (bounds.high - centre) / bandwidth)
    if fits is not None:
        rows, rank = plan.patterns.n_complete_side[0, :, None], fits.rank[0, :, None]
        total, residual = fits.target_variance[0] * (rows - 1), fits.residual_variance[0]
        trust = shrinkage(total - residual * (rows - 1 - rank), total, rank, rows)
        model.fits, model.hold_out = fits, not is_large(plan)
        model.trust = trust if plan.options.shrink else np.ones_like(trust)
        unexplained = np.minimum(residual, fits.target_variance[0])[:, :size]
        model.variance = kernel.variance + unexplained / bandwidth**2

    moments, pvalue = _compare_sides(plan, model)
    complete_overlap, incomplete_overlap = (overlap[0, 0] for overlap in moments.overlaps)
    fixed = given_gamma(plan)
    if fits is None:
        share = divide(
            complete_overlap.diagonal(), (complete_overlap + incomplete_overlap).diagonal()
        )
    else:
        # Under a response model the complete side stands for the other, so the rows' shares count.
        counted = moments if plan.response is None else _compare_sides(plan.for_fitting, model)[0]
        share = _shares(plan, model, extent, counted)
        if fixed is None:
            plan = plan.keep(share[None] > _NEGLIGIBLE * share.sum())
    return Setup(
        Smoother(plan, model, incomplete_overlap),
        moments.complete_side.weight[0, 0], moments.incomplete_side.weight[0, 0],
        share, None if fixed is None else fixed[0, :, 0], pvalue,
    )  # fmt: skip


def _compare_sides(plan: Plan, model: KernelTerms) -> tuple[Moments, float]:
    """One test for the whole curve: do the columns, or their predictions, differ in mean?"""
    columns, fits = plan.data.layout.analysis, model.fits
    observed = plan.patterns.observed[:, :, columns].swapaxes(1, 2)[..., None]

    def values(block: Block) -> Array:
        if fits is None:
            return block.values[:, columns, None] * observed
        return fits.predict(block).swapaxes(1, 2)

    controls = replace(Controls.of(values, np.zeros(plan.patterns.active.shape)), is_linear=True)
    moments = tally(plan, controls)
    return moments, float(bonferroni(BalanceTest(plan, controls, moments).pvalue)[0])


def _shares(plan: Plan, model: KernelTerms, extent: Extent, moments: Moments) -> Array:
    """Λ⁻¹Ω, kept non-negative, for the controls' covariances integrated over the space.

    A control's integrated square is 1/∏(its widths). Two controls are taken to share all
    that the wider of them knows in each column, which errs toward smaller weights.
    """
    from scipy.optimize import nnls

    shares, sets_used = np.zeros(len(model.variance)), plan.patterns.active[0].nonzero()[0]
    if not len(sets_used):
        return shares
    variance = model.variance[sets_used]
    covariance = 1 / np.sqrt(np.maximum(variance[:, None], variance).prod(axis=-1))
    if model.response is None:
        ignorant = model.kernel.variance + (extent.spread / model.bandwidth) ** 2
        covariance -= min(1 / np.sqrt(ignorant.prod()), 0.99 * covariance.min())
    elif model.fits is not None:
        # A predicted response has only the explained part of the actual one's variance.
        fits = model.fits
        explained = divide(fits.predicted_variance, fits.target_variance, fill=1.0)[
            0, sets_used, -1
        ]
        explained = np.where(fits.known[0, sets_used, -1], 1.0, explained.clip(_NEGLIGIBLE, 1))
        covariance *= np.minimum(explained[:, None], explained)
    overlap = np.add(*moments.overlaps)[0, 0][np.ix_(sets_used, sets_used)]
    omega = (
        covariance.diagonal()
        * (moments.complete_side.pairs * moments.complete_side.scale)[0, 0, 0, 1:][sets_used]
    )
    covariance = covariance * overlap
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal()))
    scale = np.abs(root).max()
    shares[sets_used] = nnls(root.T / scale, np.linalg.solve(root, omega) / scale)[0]
    return shares
