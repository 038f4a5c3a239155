"""Any function of a DataFrame, with Ω and Λ from the bootstrap."""

import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.plan import Plan
from pandas_cam._cam.replicates import Replicated, correct_by_replicates
from pandas_cam._core.dependence import bonferroni, predictions_differ, predictions_pvalues
from pandas_cam._core.refits import refit_influences
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.names import Axis, coordinate
from pandas_cam._engine.rows import Rows, canonical_order
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._options import Options
from pandas_cam._outcome_model.regressions import Regressions, fit_regressions
from pandas_cam._progress import steps
from pandas_cam._response_model.choice import reweight
from pandas_cam._statistics.base import Statistic
from pandas_cam._statistics.black_box import Evaluator, Function, call, frame_of
from pandas_cam._statistics.tilted_function import TiltedFunction
from pandas_cam._statistics.user_controls import functions_by_slot
from pandas_cam._typing import Array
from pandas_cam._variance.design import Design
from pandas_cam._variance.resampling import as_survey, resamples, unit_pool
from pandas_cam._variance.survey import Survey

MIN_REPLICATES = 50
# A resample of a smaller side is too often empty.
MIN_SIDE_ROWS = 10
# Subsamples of the larger side, for the estimate and at most for each replicate.
SUBSAMPLES, REPLICATE_SUBSAMPLES = 200, 10


class General(Statistic):
    numeric, reads_frame, needed = False, True, 3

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

    def before_weighting(self) -> list[str]:
        takes = "weights" in _parameters(self._function)
        return [] if takes else ["give the statistic a parameter called weights"]

    def prepare(self, rows: Rows, layout: Layout, options: Options, cells: int) -> None:
        assert isinstance(rows, Table)
        self._weighted = options.weights is not None or options.response is not None
        for function in [self._function, *(options.controls or {}).values()]:
            if self._weighted and "weights" not in _parameters(function):
                raise CamError(
                    f"{options.response or 'weights'}= needs a "
                    "statistic, and controls, that can use row weights. Give the function a "
                    "parameter called weights, which receives one weight per row."
                )
        values = rows.chunk().values[0, layout.own]
        complete = np.flatnonzero(~np.isnan(values).any(axis=0))
        if len(complete) < 2:
            raise NotEstimableError(
                f"Too few complete rows: {len(complete)} observe {listing(self.columns)}."
            )
        frame = frame_of(rows, self.columns).take(complete)
        first = call(self._function, frame, np.ones(len(complete)) if self._weighted else None)
        self._index = first.index if isinstance(first, pd.Series) else None
        if self._index is not None or np.ndim(first) == 1:
            names = range(len(first)) if self._index is None else self._index
            self.axis = Axis.of("term", coordinate(names))
        if isinstance(rows.design, Survey) and cells > 1:
            # Groups share their draws of the units, which is what makes them covary.
            self._pool = unit_pool(rows.design, canonical_order(rows.chunk().values[0]))
            self._draws_seed = np.random.SeedSequence(options.seed).spawn(1)[0]

    def estimate(self, plan: Plan) -> Estimates:
        options, learnable = plan.options, plan.sets.active.any()
        plan = plan.keep(np.minimum(plan.sets.n_near, plan.sets.n_far) >= MIN_SIDE_ROWS)
        plan, controls, fits = self._controls(plan)
        own = Function(self._function, frame_of(plan.table, self.columns))
        block, rng = plan.whole, np.random.default_rng(options.seed)
        values = plan.table.chunk().values[0]
        real = plan.real_rows
        order = canonical_order(values)
        order = order[real[order]]
        units = "clusters" if options.cluster is not None else "times" if options.serial else "rows"
        evaluate = Evaluator(self.axis.size, self._index, self._weighted, units)

        def statistics(drawn: Array, near: Array, far: Array, subsamples: int) -> Array:
            """The baseline, then each contrast, as (slot, output)."""
            found = np.zeros((1 + block.near.shape[1], self.axis.size))
            base = block.base[0, drawn] > 0
            found[0] = evaluate(0, own, drawn[base], near[base])
            for slot, control in controls.items():
                masks = block.near[0, slot, drawn] > 0, block.far[0, slot, drawn] > 0
                size = min(mask.sum() for mask in masks)
                for sign, mask, weights in zip((1, -1), masks, (near, far), strict=True):
                    picks = _subsamples(mask, size, subsamples, rng)
                    average = np.mean(
                        [evaluate(1 + slot, control, drawn[i], weights[i]) for i in picks], axis=0
                    )
                    found[1 + slot] += sign * average
            return found

        subsample = self._subsample and plan.reweighting is None
        actual = statistics(order, *_row_weights(plan, order), SUBSAMPLES * subsample)
        if not np.isfinite(actual[0]).all():
            raise NotEstimableError(
                f"The statistic of {listing(self.columns)} fails on the complete rows: "
                f"{evaluate.causes[0]}. It must give finite numbers there.",
                plan.sets.n_baseline[0],
            )
        pulls = _pulls(plan, controls, fits, replace(evaluate, causes={}))
        tilted = None
        if fits is not None and predictions_differ(plan, fits):
            tilted = TiltedFunction(plan, fits, own, evaluate)
        if isinstance(survey := as_survey(plan.table.design), Survey):
            plan = plan.with_design(survey)
        (design, draws), replicates, refits = self._draws(plan, order, rng), [], []
        for _ in steps(self._replicates, "bootstrap"):
            drawn = next(draws)
            weights, counts = _row_weights(plan, drawn), np.bincount(drawn, minlength=len(real))
            replicates.append(statistics(drawn, *weights, REPLICATE_SUBSAMPLES * subsample))
            refits.append(pulls @ counts)
            if tilted is not None:
                tilted.add(counts)
        parts = np.array(replicates), np.array(refits), np.array(tilted.values if tilted else [])
        found = correct_by_replicates(plan, design, Replicated(actual, *parts, evaluate.causes))
        if plan.reweighting is not None and plan.reweighting.prior is not None:
            # Such weights leave a slight imbalance that is alike in every resample.
            tests = np.full(1, np.nan) if fits is None else predictions_pvalues(plan, fits)
            found.fields["mcar_pvalue"][:] = bonferroni(tests)
        if tilted is not None:
            found.differ[:] = True
            found.notes += tilted.notes
        if learnable and found.unhelped[0]:
            found.reason = (
                f"estimate cannot use the incomplete rows of {listing(self.columns)}. It needs "
                f"{MIN_SIDE_ROWS} complete and {MIN_SIDE_ROWS} incomplete rows in a pattern, more "
                "for many helpers, and predicts no categories or dates."
            )
        if not (isinstance(design, Survey) and design.size):
            found.influences = None
        return found

    def _draws(
        self, plan: Plan, order: Array, rng: np.random.Generator
    ) -> tuple[Design, Iterator[Array]]:
        table, design, pool = plan.table, plan.design(), None
        if isinstance(design, Survey) and design.size:
            pool, rng = self._pool, np.random.default_rng(self._draws_seed)
        elif isinstance(design, Survey):
            # A stratum's size includes the units that observe nothing.
            pool = unit_pool(design, np.append(order, np.arange(len(table) * design.stratified)))
        return design, resamples(design, order, pool, rng)

    def _controls(self, plan: Plan) -> tuple[Plan, dict[int, Function], Regressions | None]:
        """The caller's controls, or else the statistic with predictions in the gaps."""
        layout, table = plan.layout, plan.table
        if plan.options.controls is not None:
            given = functions_by_slot(plan).items()
            return plan, {slot: Function(f, frame_of(table, key)) for slot, (key, f) in given}, None
        numbers = [i for i in layout.own if layout.kinds[i] in ("number", "boolean")]
        others = [i for i in layout.own if i not in numbers]
        # Categories and dates are not predicted, so a set must observe them.
        plan = plan.keep(np.asarray(plan.sets.observed[:, :, others].all(axis=2)))
        plan, fits = fit_regressions(plan, numbers, ranked=True)
        predicted = fits.held_out(plan.whole, fits.predict(plan.whole))[0]
        predicted += plan.centre[0, numbers, None]
        controls = {}
        for slot in plan.sets.active[0].nonzero()[0]:
            frame = frame_of(table, self.columns)
            for target in (~fits.known[0, slot]).nonzero()[0]:
                frame[layout.labels[numbers[target]]] = predicted[slot, target]
            controls[slot] = Function(self._function, frame)
        return plan, controls, fits


def _pulls(
    plan: Plan, controls: dict[int, Function], fits: Regressions | None, evaluate: Evaluator
) -> Array:
    """What each row does to the contrasts (slot, output, row) through the fitted φ_m."""
    block = plan.whole
    if fits is None or plan.options.classic:
        return np.zeros((block.near.shape[1], evaluate.size, block.near.shape[2]))

    def contrast(slot: int, target: int, change: Array) -> Array:
        moved = controls[slot]._replace(frame=controls[slot].frame.copy())
        moved.frame[plan.layout.labels[fits.targets[target]]] += change
        sides = block.near[0, slot], block.far[0, slot]
        near, far = (evaluate(1 + slot, moved, w.nonzero()[0], w[w > 0]) for w in sides)
        return near - far

    return refit_influences(plan, fits, evaluate.size, contrast)


def _parameters(function: Callable[..., Any]) -> Any:
    try:
        return inspect.signature(function).parameters
    except ValueError:
        return ()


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
    if plan.unfilled is not None:
        required = plan.sets.required.nonzero()[0].tolist()
        try:
            refit = reweight(
                cast(Table, plan.unfilled).take(rows), plan.layout, required, plan.options
            )
        except CamError:
            refit = None
        if refit is not None:
            return cast(tuple[Array, Array], cast(Table, refit[0]).sides)
    weights = np.ones(len(rows)) if table.weights is None else table.weights[rows]
    return weights, weights
