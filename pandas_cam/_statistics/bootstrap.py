"""Any function of a DataFrame, with Ω and Λ from the bootstrap."""

import inspect
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array, divide
from pandas_cam._axes import Axis, coordinate
from pandas_cam._cam.bootstrap import Replicated, correct_by_replicates
from pandas_cam._cam.mcar_test import predictions_pvalue
from pandas_cam._cam.user_controls import functions_by_set
from pandas_cam._contract import AnyColumn, Everyone, Report, Statistic
from pandas_cam._engine.rows import canonical_order
from pandas_cam._engine.table import Table
from pandas_cam._errors import CamError, NotEstimableError, listing
from pandas_cam._outcome_model.draws import filled_rows
from pandas_cam._plan.blocks import Block
from pandas_cam._plan.plan import Plan
from pandas_cam._plan.planning import make_plan
from pandas_cam._progress import steps
from pandas_cam._variance.design import Design
from pandas_cam._variance.imputed import Imputed
from pandas_cam._variance.replicates import (
    Draw,
    Replicates,
    as_survey,
    resamples,
    survey_of,
    unit_pool,
)
from pandas_cam._variance.survey import Survey

MIN_REPLICATES, N_BOOT = 50, 400
# A resample of a smaller side is too often empty.
MIN_SIDE_ROWS = 10
# The most subsamples of the larger side: for the estimate, and for a classic replicate.
SUBSAMPLES, REPLICATE_SUBSAMPLES = 200, 10
# The default's subsamples use each row so often, so that their noise is lost beside its own.
_ROUNDS = 4
# One step is trusted to change a log odds by so much.
_MOST_CHANGE = 2.0
# Systematic samples that stand for weighted rows, for the estimate and for each replicate.
OFFSETS, REPLICATE_OFFSETS = 64, 4
_HUSHED = ContextVar("hushed", default=False)


class Function(NamedTuple):
    """A caller's function with the frame that it is evaluated on."""

    function: Callable[..., Any]
    # With several ``draws``, it holds all the rows of one after all those of another.
    frame: pd.DataFrame
    draws: int = 1


def call(function: Callable[..., Any], frame: pd.DataFrame, weights: Array | None) -> Any:
    # A fresh index, since a resample repeats rows and repeated labels break alignment.
    frame.index = pd.RangeIndex(len(frame))
    with np.errstate(all="ignore"):
        return function(frame) if weights is None else function(frame, weights=weights)


@contextmanager
def hushed() -> Iterator[None]:
    """Hide this thread's warnings. The filters, which all threads share, stay as they are."""
    show, token = warnings.showwarning, _HUSHED.set(True)

    def unless_hushed(*details: Any, **more: Any) -> None:
        if not _HUSHED.get():
            show(*details, **more)

    warnings.showwarning = unless_hushed
    try:
        yield
    finally:
        _HUSHED.reset(token)
        if warnings.showwarning is unless_hushed:
            warnings.showwarning = show


@dataclass
class Evaluator:
    """Gives a function's outputs as numbers, which are NaN where it fails."""

    size: int
    # The outputs' labels, if it returns a Series.
    index: pd.Index | None
    weighted: bool
    # What the rows are resampled by.
    units: str
    # How many systematic samples stand for weighted rows.
    offsets: int = 1
    # Why each term first failed: the baseline is term 0, and set m is term m + 1.
    causes: dict[int, str] = field(default_factory=dict)

    def __call__(
        self, term: int, source: Function, rows: Array, weights: Array, share: float = 1.0
    ) -> Array:
        """On this ``share`` of the draws.

        A function that takes no weights gets the rows repeated in proportion to them.
        """
        if len(rows) < 2:
            side = "complete or the incomplete rows" if term else "complete rows"
            return self._fail(term, f"the {side} lie in so few {self.units} that some had none")
        starts = np.arange(max(source.draws * share, 1)).astype(int)[:, None]
        rows = (rows + starts * (len(source.frame) // source.draws)).ravel()
        weights = np.tile(weights, len(starts))
        if self.weighted or weights.min() == weights.max():
            return self._on(term, source, rows, weights)
        # Systematic samples, whose rounding cancels over evenly spaced offsets.
        ends = weights.cumsum() * len(rows) / weights.sum()
        count = max(self.offsets // source.draws, 1)
        places = np.arange(len(rows)) + (np.arange(count)[:, None] + 0.5) / count
        outputs = np.array(
            [
                self._on(term, source, rows[ends[:-1].searchsorted(p, "right")], weights)
                for p in places
            ]
        )
        worked = np.isfinite(outputs).all(axis=1)
        return outputs[worked].mean(axis=0) if worked.any() else outputs[0]

    def _on(self, term: int, source: Function, rows: Array, weights: Array) -> Array:
        try:
            value = call(
                source.function, source.frame.take(rows), weights if self.weighted else None
            )
        except Exception as error:
            return self._fail(term, f"it raised {type(error).__name__} ({error})")
        numbers = self._as_numbers(value)
        return numbers if np.isfinite(numbers).all() else self._fail(term, "it was NaN or infinite")

    def _fail(self, term: int, cause: str) -> Array:
        self.causes.setdefault(term, cause)
        return np.full(self.size, np.nan)

    def _as_numbers(self, value: Any) -> Array:
        if isinstance(value, pd.Series) and self.index is not None:
            value = value if value.index.equals(self.index) else value.reindex(self.index)
        try:
            return np.broadcast_to(np.asarray(value, float), self.size)
        except (TypeError, ValueError):
            raise CamError(
                "The statistic and its controls must return a number, or a Series of numbers "
                f"of one length, but one returned a {type(value).__name__} that is neither."
            ) from None


class Bootstrapped(Statistic):
    needed, shaped_by_data = 3, True

    def __init__(
        self,
        statistic: Callable[..., Any],
        columns: Sequence[Hashable],
        n_boot: int,
        subsample: bool,
        progress: bool | None,
    ) -> None:
        super().__init__("estimate", map(AnyColumn, columns))
        if not callable(statistic):
            raise CamError(f"statistic must be a function of a DataFrame, not {statistic!r}.")
        if not isinstance(n_boot, int | np.integer) or n_boot < MIN_REPLICATES:
            raise CamError(
                f"n_boot must be an integer of at least {MIN_REPLICATES}, not {n_boot!r}."
            )
        self._function, self._subsample, self.progress = statistic, subsample, progress
        self._replicates = self.attrs["n_boot"] = int(n_boot)

    def prepare(self, everyone: Everyone) -> None:
        rows, layout, options, cells = everyone
        assert isinstance(rows, Table)
        self._weighted = options.weights is not None or options.response is not None
        for function in [self._function, *(options.controls or {}).values()]:
            if self._weighted and "weights" not in _parameters(function):
                raise CamError(
                    f"{options.response or 'weights'}= needs a "
                    "statistic, and controls, that can use row weights. Give the function a "
                    "parameter called weights, which receives one weight per row."
                )
        values = rows.chunk().values[0, layout.analysis]
        complete = np.flatnonzero(~np.isnan(values).any(axis=0))
        if len(complete) < 2:
            raise NotEstimableError(
                f"Too few complete rows: {len(complete)} observe {listing(self.columns)}."
            )
        frame = rows.frame_of(self.columns).take(complete)
        first = call(self._function, frame, np.ones(len(complete)) if self._weighted else None)
        self._index = first.index if isinstance(first, pd.Series) else None
        if self._index is not None or np.ndim(first) == 1:
            names = range(len(first)) if self._index is None else self._index
            self.axis = Axis.of("term", coordinate(names))
        if isinstance(rows.design, Replicates):
            self._replicates = self.attrs["n_boot"] = len(rows.design.columns)
        if isinstance(survey := survey_of(rows.design), Survey) and cells > 1:
            # Groups share their draws of the units, which is what makes them covary.
            self._pool = unit_pool(survey, canonical_order(rows.chunk().values[0]))
            self._draws_seed = np.random.SeedSequence(options.seed).spawn(1)[0]

    # The function's warnings about the real rows were heard in ``prepare``. These rows are made up.
    @hushed()
    def estimate(self, plan: Plan) -> Report:
        options, patterns = plan.options, plan.patterns
        smaller_side = np.minimum(patterns.n_complete_side, patterns.n_incomplete_side)
        plan, controls, on_draws = self._controls(plan.keep(smaller_side >= MIN_SIDE_ROWS))
        order = canonical_order(plan.data.table.chunk().values[0])
        order, rng = order[plan.real_rows[order]], np.random.default_rng(options.seed)

        units = "clusters" if options.cluster is not None else "times" if options.serial else "rows"
        weighted = self._weighted or (plan.weighted and "weights" in _parameters(self._function))
        evaluate = Evaluator(self.axis.size, self._index, weighted, units, OFFSETS)
        function = Function(self._function, plan.data.table.frame_of(self.columns))
        statistics = partial(_terms, plan, evaluate, function, controls, rng)
        # A jackknife's scale would magnify the noise of subsampling.
        subsample = self._subsample and plan.response is None and options.replicates is None
        actual = statistics(order, _Sides.of(plan.whole, order), subsample, actual=True)
        if not np.isfinite(actual[0]).all():
            raise NotEstimableError(
                f"The statistic of {listing(self.columns)} fails on the complete rows: "
                f"{evaluate.causes[0]}. It must give finite numbers there.",
                plan.patterns.n_complete[0],
            )
        plan = _in_blocks_of_time(plan)
        (design, draws), replicates = self._draws(plan, order, rng), []
        evaluate.offsets = REPLICATE_OFFSETS
        for _ in steps(self._replicates, "bootstrap"):
            drawn, factors = next(draws)
            sides = _Sides(*(each * factors for each in _refitted(plan, drawn, factors)))
            replicates.append(statistics(drawn, sides, subsample, actual=False))
        replicated = Replicated(actual, np.array(replicates), evaluate.causes, on_draws)
        estimates = correct_by_replicates(plan, design, replicated)
        if options.response and plan.response is not None and plan.response.prior is not None:
            # Such weights leave a slight imbalance that is alike in every resample.
            given = options.controls is not None
            estimates.fields["mcar_pvalue"][:] = np.nan if given else predictions_pvalue(plan)
        if patterns.active.any() and estimates.uncorrected[0]:
            estimates.reason = (
                f"estimate cannot use the incomplete rows of {listing(self.columns)}. It needs "
                f"{MIN_SIDE_ROWS} complete and {MIN_SIDE_ROWS} incomplete rows in a pattern, and "
                "more for many auxiliary variables. The classic method predicts no categories or "
                "dates."
            )
        if not (isinstance(design, Replicates) or (design.counts_units and design.size)):
            estimates.influences = None
        return estimates

    def _draws(
        self, plan: Plan, order: Array, rng: np.random.Generator
    ) -> tuple[Design, Iterator[Draw]]:
        rows, design, pool = len(plan.data.table), plan.design(), None
        if isinstance(filled := design, Imputed):
            rows, design, order = len(filled.weights), filled.sample, filled.order
        if isinstance(survey := survey_of(design), Survey) and design.size:
            pool, rng = self._pool, np.random.default_rng(self._draws_seed)
        elif isinstance(survey, Survey):
            # A stratum's size includes the units that observe nothing.
            pool = unit_pool(survey, np.append(order, np.arange(rows * survey.stratified)))
        draws = resamples(design, order, pool, rng)
        return design, starmap(filled.resampled, draws) if isinstance(filled, Imputed) else draws

    def _controls(self, plan: Plan) -> tuple[Plan, dict[int, Function], bool]:
        """The caller's, or else the statistic itself on filled rows. Also if those are drawn."""
        table, analysis = plan.data.table, list(dict.fromkeys(plan.data.layout.analysis))
        if plan.options.controls is not None:
            given = functions_by_set(plan).items()
            controls = {m: Function(f, table.frame_of(key)) for m, (key, f) in given}
            return plan, controls, False
        plan, filled, _, drawn = filled_rows(plan, held_out=True)
        decoders = [table.decoder(i) for i in analysis]
        labels = table.frame_of(self.columns).columns
        controls = {}
        for m in plan.patterns.active[0].nonzero()[0]:
            columns = {i: decode(filled[:, i, m].ravel()) for i, decode in enumerate(decoders)}
            frame = pd.DataFrame(columns).set_axis(labels, axis=1)
            controls[m] = Function(self._function, frame, len(filled))
        return plan, controls, drawn


class _Sides(NamedTuple):
    """Some rows' weights in the baseline (row), and on either side (set, row)."""

    baseline: Array
    complete_side: Array
    incomplete_side: Array

    @classmethod
    def of(cls, block: Block, rows: Array) -> "_Sides":
        return cls(
            block.baseline[0, rows],
            block.complete_side[0][:, rows],
            block.incomplete_side[0][:, rows],
        )


def _terms(
    plan: Plan,
    evaluate: Evaluator,
    function: Function,
    controls: dict[int, Function],
    rng: np.random.Generator,
    rows: Array,
    sides: _Sides,
    subsample: bool,
    actual: bool,
) -> Array:
    """θ̂₀ and then each contrast, as (term, output), on the ``actual`` rows or on a resample.

    Subsamples remove a bias, which is the same in all resamples. So the default's resamples go
    without them, and their larger side takes only so many draws as match the smaller side's rows.
    """
    block, patterns, classic = plan.whole, plan.patterns, not plan.options.method.outcome_model
    terms = np.zeros((1 + block.complete_side.shape[1], evaluate.size))
    complete = block.baseline[0, rows] > 0
    terms[0] = evaluate(0, function, rows[complete], sides.baseline[complete])
    for m, control in controls.items():
        masks = block.complete_side[0, m, rows] > 0, block.incomplete_side[0, m, rows] > 0
        size, means = min(mask.sum() for mask in masks), []
        real = np.array([patterns.n_complete_side[0, m], patterns.n_incomplete_side[0, m]])
        shares = np.ones(2) if actual or plan.options.replicates is not None else real.min() / real
        for mask, weights, share in zip(masks, sides[1:], shares, strict=True):
            times = math.ceil(mask.sum() / max(size, 1))
            if classic:
                count = SUBSAMPLES if actual else min(times, REPLICATE_SUBSAMPLES)
            else:
                count = min(_ROUNDS * times, SUBSAMPLES) * actual
            picks = _subsamples(mask, size, count * subsample, rng)
            values = [evaluate(1 + m, control, rows[i], weights[m, i], share) for i in picks]
            means.append(np.mean(values, axis=0))
        terms[1 + m] = means[0] - means[1]
    return terms


def _in_blocks_of_time(plan: Plan) -> Plan:
    """With clusters of neighbours in place of rows in time order."""
    table, design = plan.data.table, plan.data.table.design
    if isinstance(design, Imputed):
        design = replace(design, sample=as_survey(design.sample))
    elif isinstance(design := as_survey(design), Survey):
        counts = design.count(design.labels, plan.whole.baseline, table.chunk().sample_weights)
        plan = plan.with_data(counts=counts)
    return plan.with_data(rows=replace(table, design=design))


def _parameters(function: Callable[..., Any]) -> Any:
    try:
        return inspect.signature(function).parameters
    except ValueError:
        return ()


def _subsamples(mask: Array, size: int, count: int, rng: np.random.Generator) -> list[Array]:
    """Subsets of one size that use the side's rows equally often, as in the paper's section 5."""
    rows = mask.nonzero()[0]
    if not count or size in (0, len(rows)):
        return [rows]
    ring = np.tile(rng.permutation(rows), 2)
    return [ring[start : start + size] for start in np.arange(count) * len(rows) // count]


def _refitted(plan: Plan, rows: Array, factors: Array | float) -> _Sides:
    """The weights of a resample, with the response model fitted afresh."""
    block, response = plan.whole, plan.response
    sides = _Sides.of(block, rows)
    if response is None or response.inverse is None:
        return sides
    if not response.augmented:
        weights = block.weights[0, rows]
        try:
            refitted = make_plan(
                plan.data.table.take(rows), response.inputs.layout, plan.options
            ).whole
        except CamError:
            return _Sides(weights, *[np.broadcast_to(weights, sides.complete_side.shape)] * 2)
        return _Sides(
            refitted.baseline[0],
            refitted.baseline,
            refitted.incomplete_side[0] if refitted.incomplete_side.size else sides.incomplete_side,
        )
    # One step of Newton's method from the fit to the real rows.
    counts = np.bincount(rows, factors * np.ones(len(rows)), block.baseline.shape[1]) - 1
    passages = block.kept(plan.blocker.passages)
    moved = response.inverse[0] @ np.hstack(
        [p.design[0] @ (p.residual[0] * counts) for p in passages]
    )
    changes = np.split(moved, np.cumsum([p.design.shape[1] for p in passages]))
    growth = np.ones(len(counts))
    for step, change in zip(passages, changes, strict=False):
        logarithm = -divide(step.rate[0], step.odds[0]) * (change @ step.design[0])
        growth *= 1 + step.odds[0] * np.exp(logarithm.clip(-_MOST_CHANGE, _MOST_CHANGE))
    weights, growth = block.weights[0, rows], growth[rows]
    odds = divide(weights * (growth - 1), sides.baseline - weights, fill=1.0)
    return _Sides(weights * growth, sides.complete_side * odds, sides.incomplete_side)
