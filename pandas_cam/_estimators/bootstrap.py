"""Any function of a DataFrame, with Ω and Λ from the bootstrap."""

import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._core.design import Design
from pandas_cam._core.estimates import Estimates
from pandas_cam._core.names import Axis, coordinate
from pandas_cam._core.plan import Plan
from pandas_cam._core.propensity import fit_propensity
from pandas_cam._core.refits import refit_influences
from pandas_cam._core.regressions import Regressions, fit_regressions
from pandas_cam._core.replicates import correct_by_replicates
from pandas_cam._core.resampling import as_survey, resamples, unit_pool
from pandas_cam._core.rows import Layout, Rows, Table, canonical_order
from pandas_cam._core.survey import Survey
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._estimators.base import Statistic
from pandas_cam._estimators.user_controls import functions_by_slot
from pandas_cam._options import Options
from pandas_cam._progress import steps
from pandas_cam._typing import Array

MIN_REPLICATES = 50
# A resample of a smaller side is too often empty.
MIN_SIDE_ROWS = 10
# Subsamples of the larger side, for the estimate and at most for each replicate.
SUBSAMPLES, REPLICATE_SUBSAMPLES = 200, 10


class _Function(NamedTuple):
    """A caller's function with the frame that it is evaluated on."""

    function: Callable[..., Any]
    frame: pd.DataFrame


class General(Statistic):
    numeric, needed = False, 3

    def __init__(
        self,
        statistic: Callable[..., Any],
        columns: Sequence[Hashable],
        n_boot: int,
        subsample: bool,
        progress: bool | None,
    ) -> None:
        super().__init__("estimate", columns)
        if not callable(statistic):
            raise CamError(f"statistic must be a function of a DataFrame, not {statistic!r}.")
        if not isinstance(n_boot, int | np.integer) or n_boot < MIN_REPLICATES:
            raise CamError(
                f"n_boot must be an integer of at least {MIN_REPLICATES}, not {n_boot!r}."
            )
        self._function, self._subsample, self.progress = statistic, subsample, progress
        self._replicates = self.attrs["n_boot"] = int(n_boot)

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        assert isinstance(rows, Table)
        self._weighted = options.weights is not None or options.propensity is not None
        for function in [self._function, *(options.controls or {}).values()]:
            if self._weighted and "weights" not in _parameters(function):
                raise CamError(
                    f"{'weights' if options.weights is not None else 'propensity'}= needs a "
                    "statistic, and controls, that can use row weights. Give the function a "
                    "parameter called weights, which receives one weight per row."
                )
        values = rows.chunk().values[0, layout.own]
        complete = np.flatnonzero(~np.isnan(values).any(axis=0))
        if len(complete) < 2:
            raise NotEstimableError(
                f"Too few complete rows: {len(complete)} observe {listing(self.columns)}."
            )
        frame = _frame(rows, self.columns).take(complete)
        first = self._call(self._function, frame, np.ones(len(complete)))
        self._index = first.index if isinstance(first, pd.Series) else None
        if self._index is not None or np.ndim(first) == 1:
            names = range(len(first)) if self._index is None else self._index
            self.axis = Axis.of("term", coordinate(names))
        if isinstance(rows.design, Survey) and cells > 1:
            # Groups share their draws of the units, which is what makes them covary.
            self._pool = unit_pool(rows.design, canonical_order(rows.chunk().values[0]))
            self._draws_seed = np.random.SeedSequence(options.seed).spawn(1)[0]
        # Among groups, progress counts the groups.
        self._show_replicates = self.progress if cells == 1 else False

    def estimate(self, plan: Plan) -> Estimates:
        options = plan.options
        plan = plan.keep(np.minimum(plan.sets.n_near, plan.sets.n_far) >= MIN_SIDE_ROWS)
        plan, controls, fits = self._controls(plan)
        own = _Function(self._function, _frame(plan.table, self.columns))
        block, rng = plan.whole, np.random.default_rng(options.seed)
        values = plan.table.chunk().values[0]
        real = plan.real_rows
        order = canonical_order(values)
        order = order[real[order]]

        def statistics(drawn: Array, near: Array, far: Array, subsamples: int) -> Array:
            """The baseline, then each contrast, as (slot, output)."""
            found = np.zeros((1 + block.near.shape[1], self.axis.size))
            base = block.base[0, drawn] > 0
            found[0] = self._evaluate(own, drawn[base], near[base])
            for slot, control in controls.items():
                masks = block.near[0, slot, drawn] > 0, block.far[0, slot, drawn] > 0
                size = min(mask.sum() for mask in masks)
                for sign, mask, weights in zip((1, -1), masks, (near, far), strict=True):
                    picks = _subsamples(mask, size, subsamples, rng)
                    average = np.mean(
                        [self._evaluate(control, drawn[i], weights[i]) for i in picks], axis=0
                    )
                    found[1 + slot] += sign * average
            return found

        subsample = self._subsample and plan.propensity is None
        actual = statistics(order, *_row_weights(plan, order), SUBSAMPLES * subsample)
        if not np.isfinite(actual).all():
            raise NotEstimableError(
                f"The statistic of {listing(self.columns)}, or a control, is NaN or infinite. "
                "It must be finite on the complete rows, and with gaps filled by predictions.",
                plan.sets.n_baseline[0],
            )
        pulls = self._pulls(plan, controls, fits)
        (design, draws), replicates, refits = self._draws(plan, order, rng), [], []
        for _ in steps(self._replicates, "bootstrap", self._show_replicates):
            drawn = next(draws)
            weights = _row_weights(plan, drawn)
            replicates.append(statistics(drawn, *weights, REPLICATE_SUBSAMPLES * subsample))
            refits.append(pulls @ np.bincount(drawn, minlength=len(real)))
        found = correct_by_replicates(plan, design, actual, np.array(replicates), np.array(refits))
        if not (isinstance(design, Survey) and design.size):
            found.influences = None
        return found

    def _draws(
        self, plan: Plan, order: Array, rng: np.random.Generator
    ) -> tuple[Design, Iterator[Array]]:
        table = replace(plan.table, design=as_survey(plan.table.design))
        design, pool = replace(plan, rows=table).design(), None
        if isinstance(design, Survey) and design.size:
            pool, rng = self._pool, np.random.default_rng(self._draws_seed)
        elif isinstance(design, Survey):
            # A stratum's size includes the units that observe nothing.
            pool = unit_pool(design, np.append(order, np.arange(len(table) * design.stratified)))
        return design, resamples(design, order, pool, rng)

    def _controls(self, plan: Plan) -> tuple[Plan, dict[int, _Function], Regressions | None]:
        """The caller's controls, or else the statistic with predictions in the gaps."""
        layout, table = plan.layout, plan.table
        if plan.options.controls is not None:
            given = functions_by_slot(plan).items()
            return plan, {slot: _Function(f, _frame(table, key)) for slot, (key, f) in given}, None
        numbers = [i for i in layout.own if layout.kinds[i] in ("number", "boolean")]
        others = [i for i in layout.own if i not in numbers]
        # Categories and dates are not predicted, so a set must observe them.
        plan = plan.keep(np.asarray(plan.sets.observed[:, :, others].all(axis=2)))
        plan, fits = fit_regressions(plan, numbers)
        predicted = fits.held_out(plan.whole, fits.predict(plan.whole))[0]
        predicted += plan.centre[0, numbers, None]
        controls = {}
        for slot in plan.sets.active[0].nonzero()[0]:
            frame = _frame(table, self.columns)
            for target in (~fits.known[0, slot]).nonzero()[0]:
                frame[layout.labels[numbers[target]]] = predicted[slot, target]
            controls[slot] = _Function(self._function, frame)
        return plan, controls, fits

    def _pulls(self, plan: Plan, controls: dict[int, _Function], fits: Regressions | None) -> Array:
        """What each row does to the contrasts (slot, output, row) through the fitted φ_m."""
        block, size = plan.whole, self.axis.size
        if fits is None or plan.options.classic:
            return np.zeros((block.near.shape[1], size, block.near.shape[2]))

        def contrast(slot: int, target: int, change: Array) -> Array:
            moved = controls[slot]._replace(frame=controls[slot].frame.copy())
            moved.frame[plan.layout.labels[fits.targets[target]]] += change
            sides = block.near[0, slot], block.far[0, slot]
            try:
                near, far = (self._evaluate(moved, w.nonzero()[0], w[w > 0]) for w in sides)
            except Exception:
                # The caller's function may refuse these made-up values in any way.
                return np.full(size, np.nan)
            return np.where(np.isfinite(near) & np.isfinite(far), near, np.nan) - far

        return refit_influences(plan, fits, size, contrast)

    def _call(self, function: Callable[..., Any], frame: pd.DataFrame, weights: Array) -> Any:
        # A fresh index, since a resample repeats rows and repeated labels break alignment.
        frame.index = pd.RangeIndex(len(frame))
        with np.errstate(all="ignore"):
            return function(frame, weights=weights) if self._weighted else function(frame)

    def _evaluate(self, source: _Function, rows: Array, weights: Array) -> Array:
        if len(rows) < 2:
            return np.full(self.axis.size, np.nan)
        value = self._call(source.function, source.frame.take(rows), weights)
        if isinstance(value, pd.Series) and self._index is not None:
            value = value if value.index.equals(self._index) else value.reindex(self._index)
        try:
            return np.broadcast_to(np.asarray(value, float), self.axis.size)
        except (TypeError, ValueError):
            raise CamError(
                "The statistic and its controls must return a number, or a Series of numbers "
                f"of one length, but one returned a {type(value).__name__} that is neither."
            ) from None


def _parameters(function: Callable[..., Any]) -> Any:
    try:
        return inspect.signature(function).parameters
    except ValueError:
        return ()


def _frame(table: Table, labels: Sequence[Hashable]) -> pd.DataFrame:
    """Numbers as floats, and anything else as the caller has it."""
    assert table.frame is not None
    positions = [table.layout.labels.index(label) for label in dict.fromkeys(labels)]
    frame = table.frame.iloc[:, positions].reset_index(drop=True)
    for column, position in enumerate(positions):
        if table.layout.kinds[position] in ("number", "boolean"):
            frame.isetitem(column, np.array(table.arrays[position][:], float))
    return frame.copy()


def _subsamples(mask: Array, size: int, limit: int, rng: np.random.Generator) -> list[Array]:
    """Subsets of one size that use the side's rows equally often, as in the paper's section 5."""
    rows = mask.nonzero()[0]
    if not limit or size in (0, len(rows)):
        return [rows]
    count = limit if limit == SUBSAMPLES else min(math.ceil(len(rows) / size), limit)
    ring = np.tile(rng.permutation(rows), 2)
    return [ring[start : start + size] for start in np.arange(count) * len(rows) // count]


def _row_weights(plan: Plan, rows: Array) -> tuple[Array, Array]:
    """The near and far weights of a resample, with the propensity model fitted afresh."""
    table = plan.table
    if plan.propensity is not None:
        required = plan.sets.required.nonzero()[0].tolist()
        try:
            refit = fit_propensity(table.take(rows), required, plan.options)
        except NotEstimableError:
            refit = None
        if refit is not None:
            return refit.near, refit.far
    weights = np.ones(len(rows)) if table.weights is None else table.weights[rows]
    return weights, weights
