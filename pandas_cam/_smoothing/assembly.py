"""From a plan and bandwidths to the working model, the sides' sizes and the weights' shares."""

from dataclasses import dataclass, replace

import numpy as np

from pandas_cam._cam.contrasts import given_gamma
from pandas_cam._cam.controls import Controls
from pandas_cam._cam.mcar_test import BalanceTest, bonferroni
from pandas_cam._cam.moments import Moments, tally
from pandas_cam._cam.shrunk_gamma import shrinkage
from pandas_cam._numerics.linalg import divide
from pandas_cam._numerics.ranges import Range
from pandas_cam._outcome_model.regressions import fit_regressions
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.extent import Extent
from pandas_cam._smoothing.kernels import Kernel
from pandas_cam._smoothing.smoother import Smoother, is_large
from pandas_cam._smoothing.terms import Model
from pandas_cam._typing import Array

# Predictions are kept within this many bandwidths of the data, which bounds the lattice.
_MARGIN = 2.0
# A set with less than this part of the weight is not worth its kernel sums.
_NEGLIGIBLE = 0.02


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
    with_outcome_model: bool,
) -> Setup:
    """The first analysis variables are smoothed, one for each bandwidth. A density has no
    ``response``.
    """
    size = len(bandwidth)
    columns, fits = plan.data.layout.analysis[:size], None
    if with_outcome_model:
        plan, fits = fit_regressions(plan, plan.data.layout.analysis)
    low, high = extent.observed.low[:size] / bandwidth, extent.observed.high[:size] / bandwidth
    limits = Range(low - _MARGIN, high + _MARGIN)
    observed = plan.patterns.observed[0]
    lacking = [] if response is None else (np.flatnonzero(~observed[:, response]) + 1).tolist()
    model = Model(kernel, bandwidth, columns, response, observed[:, columns], limits, lacking)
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


def _compare_sides(plan: Plan, model: Model) -> tuple[Moments, float]:
    """One test for the whole curve: do the columns, or their predictions, differ in mean?"""
    columns, fits = plan.data.layout.analysis, model.fits
    observed = plan.patterns.observed[:, :, columns].swapaxes(1, 2)[..., None]

    def values(block: Block) -> Array:
        if fits is None:
            return block.values[:, columns, None] * observed
        return fits.predict(block).swapaxes(1, 2)

    controls = replace(Controls.of(values, np.zeros(plan.patterns.active.shape)), degree=1)
    moments = tally(plan, controls)
    return moments, float(bonferroni(BalanceTest(plan, controls, moments).pvalue)[0])


def _shares(plan: Plan, model: Model, extent: Extent, moments: Moments) -> Array:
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
