"""Kernel sums over all rows, and the variance of any linear combination of them."""

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pandas_cam._cam.uncertainty.degrees import degrees_of_freedom
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.points import Points
from pandas_cam._smoothing.sums.binned import Binning, Lattice
from pandas_cam._smoothing.sums.exact import Sum, exact_sums
from pandas_cam._smoothing.terms import Model, TermGroup
from pandas_cam._smoothing.variance.by_unit import variance_by_unit
from pandas_cam._smoothing.variance.pieces import Piece, Pieces
from pandas_cam._typing import Array
from pandas_cam._variance.spread import Spread

# Above this many rows, grids go through binning.
MAX_EXACT_ROWS = 5000


class Atom(NamedTuple):
    """A term's weight × its kernel (or 1) × responseᵖ: one per-row piece of an influence."""

    side: int
    term: int
    kernel: bool = True
    power: int = 0


def is_large(plan: Plan) -> bool:
    return bool(plan.patterns.n_complete[0] + plan.patterns.n_incomplete[0] > MAX_EXACT_ROWS)


class Smoother:
    """Side 0 is the complete one. Sets that share no incomplete rows each get another."""

    def __init__(self, plan: Plan, model: Model, incomplete_overlap: Array) -> None:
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
