"""The kernel density estimator, as the mean of K((x − X)/h) at each point x.

Its controls are the expected kernel, given a pattern's columns. In the classic method they are the
kernel in those columns alone, as in the paper's section 4.
"""

import contextlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._arrays import Array, divide
from pandas_cam._cam.contrasts import corrected
from pandas_cam._contract import Number, Report, unit_product
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._options import Options
from pandas_cam._plan.plan import Plan
from pandas_cam._smoothing.bandwidth import (
    LONGEST_STEP,
    MOST_POINTS,
    Need,
    plugin_bandwidth,
    resolving,
)
from pandas_cam._smoothing.points import MAX_GRID_POINTS, Extent, Points, quadrature
from pandas_cam._smoothing.smoother import Atom, Setup
from pandas_cam._smoothing.sums import Sum
from pandas_cam._statistics.curves.curve import MAX_RESULT_POINTS, Curve
from pandas_cam._summaries import Range

# Rows' worth of trust in the working model where the baseline is thin.
_PRIOR_ROWS = 0.25
# A default grid that leaves out more of the rows says so.
_LOST_SHARE = 0.01


class _Corrected(NamedTuple):
    """Densities in bandwidth units."""

    estimate: Array
    means: dict[Atom, Array]
    # By (*points, set in use).
    gamma: Array
    contrast: Array


class _Bounded(Number):
    def __init__(self, label: Hashable, low: float, high: float) -> None:
        super().__init__(label)
        self._ends = low, high

    def limits(self) -> dict[Hashable, tuple[float, float]]:
        return {self.label: self._ends}


class Density(Curve):
    rule = "plugin"

    def __init__(self, columns: Sequence[Hashable], bounds: Any, *smoothing: Any) -> None:
        self.bounds = _parse_bounds(bounds, columns)
        ends = (self.bounds.low, self.bounds.high) if self.bounds else ([-np.inf], [np.inf])
        inputs = map(_Bounded, columns, *(np.resize(end, len(columns)) for end in ends))
        super().__init__("density", list(inputs), columns, *smoothing)

    def beyond_dask(self, options: Options, grouped: bool) -> list[str]:
        refused = ["at="] * (not self.on_grid) + options.needing_all_rows
        refused += [f"density with {option}" for option in sorted(options.cell_by_cell)]
        return refused + ["density in groups without grid="] * (grouped and self.has_default_grid)

    def preview(self, cells: Iterable[Table], options: Options) -> None:
        if self._cells == 1 or not self.has_default_grid:
            return
        bandwidths = []
        for table in cells:
            with contextlib.suppress(NotEstimableError), np.errstate(under="ignore"):
                plan = self.plan(table, table.layout, options)
                plan = plan.complete_cases or plan
                bandwidths.append((plan, self._bandwidth_for(plan)))
        self._resolve(bandwidths)

    def _adapt(self, plan: Plan, bandwidth: Array) -> None:
        if self._cells == 1:
            self._resolve([(plan, bandwidth)])

    def _resolve(self, cells: list[tuple[Plan, Array]]) -> None:
        """Add points to the default axes that are too coarse for some cell's bandwidth."""
        axes, size = list(self.points.values), len(self.features)
        default = [j for j, axis in enumerate(self._axes) if axis is None and cells]
        room = min(MAX_GRID_POINTS, MAX_RESULT_POINTS // self._cells) / self.axis.size
        for j in default:
            most = min(MOST_POINTS.get(size, np.inf), len(axes[j]) * room ** (1 / len(default)))
            spreads = [width[j] * np.sqrt(self.kernel.variance) for _, width in cells]
            if axes[j][1] - axes[j][0] <= LONGEST_STEP * min(spreads):
                continue
            needs = [Need(plan.data.rows, s) for (plan, _), s in zip(cells, spreads, strict=True)]
            axes[j], beyond = resolving(
                axes[j], needs, cells[0][0].data.layout.analysis[j], int(most)
            )
            if beyond > _LOST_SHARE:
                self.notes.append(
                    f"The default grid for {self.features[j]!r} runs from {axes[j][0]:g} to "
                    f"{axes[j][-1]:g}, and leaves out {beyond:.0%} of the rows. Take the "
                    "logarithm of a long-tailed column, or pass grid= or a wider bandwidth=."
                )
        self._use(axes)

    def unit(self, units: list[str]) -> str:
        return unit_product(units, [-1] * len(units))

    def _margins(self, span: Array, rows: float) -> Array:
        size = len(span)
        if not isinstance(self._bandwidth, str):
            return self.kernel.reach * self._bandwidth
        # Scott's rule for a standard deviation of a quarter of the range, which is generous.
        width = span / 4 * max(rows, 10.0) ** (-1 / (size + 4)) * self.kernel.from_gaussian(size)
        return self.kernel.reach * width

    def _own_bandwidth(self, plan: Plan, extent: Extent) -> Array:
        return plugin_bandwidth(plan, plan.data.layout.analysis, extent)

    def _smooth(self, plan: Plan, extent: Extent, setup: Setup) -> Report:
        bandwidth = setup.smoother.model.bandwidth
        smoother, points = setup.smoother, self._scaled_points(plan, bandwidth)
        atoms = smoother.atoms()
        constants = [atom._replace(kernel=False) for atom in atoms]
        requests = [*map(smoother.request, atoms), *smoother.variance_requests(atoms + constants)]
        sums = smoother.sums(requests, points)
        density = _correct(setup, extent, sums, points)

        def influences(gamma: dict[int, Array]) -> dict[Atom, Array]:
            influence = {}
            for atom in atoms:
                if atom.term == 0 or atom.term - 1 in gamma:
                    sign = np.ones(())
                    if atom.term:
                        sign = gamma[atom.term - 1] * (1 if atom.side else -1)
                    influence[atom] = sign / setup.weight(atom.side, atom.term)
                    influence[atom._replace(kernel=False)] = -influence[atom] * density.means[atom]
            return influence

        by_set = dict(zip(smoother.sets_used, np.moveaxis(density.gamma, -1, 0), strict=True))
        variances = smoother.variances([influences(by_set), influences({})], sums, points)
        estimate, (se, cc_se) = density.estimate, np.sqrt(variances)
        if self._modelled and smoother.sets_used:
            total = _integral(setup, extent)
            estimate, se = np.maximum(estimate, 0.0) / total, se / total
        margin = smoother.margin(se)
        low, high = _interval(estimate, margin)

        # Back to the columns' units. A classic contrast is a density in its own columns alone.
        volume, inside = bandwidth.prod(), self._inside()
        spanned = [
            bandwidth[[j for j, _ in smoother.model.factors(m + 1)]].prod()
            for m in smoother.sets_used
        ]
        return self._gather(
            setup,
            density.gamma * spanned / volume,
            density.contrast / spanned * inside[..., None],
            estimate=estimate / volume * inside,
            se=se / volume * inside,
            ci_low=low / volume * inside,
            ci_high=high / volume * inside,
            cc_estimate=density.means[Atom(0, 0)] / volume * inside,
            cc_se=cc_se / volume * inside,
        )

    def _inside(self) -> Array:
        """Which points lie within the bounds."""
        if self.bounds is None:
            return np.ones((), bool)
        outside = self.bounds.excludes(np.array(self.points.scattered().values))
        return ~np.asarray(outside.any(axis=0)).reshape(self.points.shape)


def _correct(setup: Setup, extent: Extent, sums: dict[Sum, Array], points: Points) -> _Corrected:
    """The density at each point, with γ_m = set m's share × the baseline ÷ its control's mean."""
    smoother, model = setup.smoother, setup.smoother.model
    means = {a: sums[smoother.request(a)] / setup.weight(a.side, a.term) for a in smoother.atoms()}
    baseline = means[Atom(0, 0)]
    prior = _PRIOR_ROWS * model.kernel.roughness ** len(model.columns) / extent.rows
    gamma, contrast, robust = {}, {}, smoother.plan.response is not None
    for m in smoother.sets_used:
        complete, incomplete = means[Atom(0, m + 1)], means[Atom(smoother.side_of_set[m], m + 1)]
        share = setup.share[m]
        if setup.fixed is not None:
            spanned = [j for j, _ in model.factors(m + 1)]
            gamma[m] = setup.fixed[m] * np.delete(model.bandwidth, spanned).prod()
        elif model.fits is None:
            gamma[m] = share * divide(baseline, complete + share * (incomplete - complete))
        else:
            # The ratio rescales the control wherever the working model misjudges the density.
            # If the sides differ, it must come from the baseline rows alone.
            modelled = complete if robust else complete + min(share, 1.0) * (incomplete - complete)
            gamma[m] = share * (baseline + prior) / (modelled + prior)
        contrast[m] = complete - incomplete
    weights, contrasts = (points.stacked(list(each.values())) for each in (gamma, contrast))
    return _Corrected(corrected(baseline, weights, contrasts), means, weights, contrasts)


def _integral(setup: Setup, extent: Extent) -> float:
    """The mass of the estimate's positive part, measured against the baseline's mass of 1."""
    smoother = setup.smoother
    points, weights = quadrature(smoother.model, extent)
    density = _correct(
        setup, extent, smoother.sums(map(smoother.request, smoother.atoms()), points), points
    )
    baseline = (weights * density.means[Atom(0, 0)]).sum()
    return float(divide((weights * np.maximum(density.estimate, 0.0)).sum(), baseline, fill=1.0))


def _interval(estimate: Array, margin: Array) -> tuple[Array, Array]:
    """Symmetric in the square root, on which a count's variance is steady."""
    lift = divide(margin**2, 4 * np.maximum(estimate, margin / 2))
    squared = np.maximum(estimate - margin + lift, 0.0)
    low = np.where(2 * estimate > margin, squared, np.minimum(estimate, 0.0))
    return low, estimate + margin + lift


def _parse_bounds(bounds: Any, columns: Sequence[Hashable]) -> Range | None:
    if bounds is None:
        return None
    if not isinstance(bounds, Mapping):
        nested = np.iterable(bounds) and any(np.iterable(each) for each in bounds)
        pairs = list(bounds) if nested else [bounds] * len(columns)
    elif unknown := [label for label in bounds if label not in columns]:
        raise CamError(f"bounds names {listing(unknown)}, but the columns are {listing(columns)}.")
    else:
        pairs = [bounds.get(label) for label in columns]
    try:
        # None becomes NaN.
        ends = np.array([(None, None) if pair is None else pair for pair in pairs], float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape == (len(columns), 2):
        low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends).T
        if (low < high).all():
            return Range(low, high)
    raise CamError(
        "bounds must be (low, high) with low < high and None for no limit, or "
        f"{{column: (low, high)}} for {listing(columns)}, not {bounds!r}."
    )
