"""Choose the response model: constant chances, known ones, or fitted ones.

By default the chances are constant until the search finds a term that predicts them.
``propensity=`` does not wait for that.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from pandas_cam._arrays import Array
from pandas_cam._engine.census import Census
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._errors import CamError, listing
from pandas_cam._options import Options
from pandas_cam._response_model.balancing import balancing_weights
from pandas_cam._response_model.dependence import EVIDENT, Links, find_links
from pandas_cam._response_model.features import priors
from pandas_cam._response_model.order import Overlap, Step, in_order
from pandas_cam._response_model.specified import calibrated, known_weights, logistic_weights
from pandas_cam._response_model.weights import Inputs, ResponseModel
from pandas_cam._search.dictionary import RANK, Dictionary, Predictor, Term
from pandas_cam._search.forward import LEVEL, ROWS_PER_COEFFICIENT, Finding, Logistic, search
from pandas_cam._search.sample import ALL_ROWS_UP_TO
from pandas_cam._summaries import Scatter


class Missingness(NamedTuple):
    """The order in which the values went missing, for the rows that a response model counts."""

    inputs: Inputs
    overlap: Overlap
    # Those that are fitted by balancing, if any are.
    steps: list[Step]
    links: Links
    # The columns (cell, column) that go missing because of the steps' columns.
    follows: Array
    # The cells with an evident link, which a sample of their many rows may not show.
    unseen: Array

    @classmethod
    def of(
        cls, rows: Rows, inputs: Inputs, overlap: Overlap, scatter: Scatter, options: Options
    ) -> "Missingness":
        """``overlap`` and ``scatter`` are those of the call's own columns."""
        if options.response is not None:
            overlap = _with_covariates(rows, inputs)
        elif inputs.counts_empty_rows:
            overlap = overlap.with_rows(rows.total(lambda c: (inputs.weights(c) > 0).sum(axis=1)))
        links, follows = Links.none(inputs, rows.cells), np.zeros(overlap.incomplete.shape, bool)
        stepped = overlap.steps(inputs.required)
        fixed = options.assumes_mcar or options.probability is not None or not stepped.any()
        if fixed or (options.named_propensity and _has_one_pattern(inputs, overlap)):
            return cls(inputs, overlap, [], links, follows, np.zeros(rows.cells, bool))
        has_order = (overlap.incomplete & overlap.first_of_kind).sum(axis=1).max() > 1
        sampled = (overlap.counts.sum(axis=1) > ALL_ROWS_UP_TO) & (options.response is None)
        if has_order or sampled.any():
            links = find_links(rows, inputs, overlap, scatter)
            follows = links.follows(stepped, inputs.needs)
            links = links.without(follows @ inputs.needs.T)
        named = (np.arange(inputs.width + inputs.named) >= inputs.width) & options.named_propensity
        steps = in_order(overlap, inputs.required, links.by_column(inputs.needs))
        steps = [step._replace(earlier=step.earlier & (named | ~follows)) for step in steps]
        unseen = sampled & links.excess(stepped, EVIDENT).any(axis=1)
        return cls(inputs, overlap, steps, links, follows, unseen)


def _with_covariates(rows: Rows, inputs: Inputs) -> Overlap:
    """Of the call's columns and those of probability= or propensity=, in one cell."""

    def count(chunk: Chunk) -> Census:
        inside, columns = inputs.weights(chunk)[0] > 0, range(inputs.width + inputs.named)
        seen = ~np.array([np.isnan(inputs.column(chunk, i)[0]) for i in columns])
        return Census.of((seen if inside.all() else seen[:, inside])[None])

    return Overlap(*rows.total(count).table())


def _has_one_pattern(inputs: Inputs, overlap: Overlap) -> bool:
    complete, (incomplete,) = overlap.patterns[:, inputs.required].all(axis=1), overlap.incomplete
    together = (overlap.patterns.T[incomplete] == complete).all()
    return bool(together and not incomplete[inputs.width :].any())


class Choice(NamedTuple):
    # None for constant chances.
    model: ResponseModel | None
    # The columns (cell, column) that a control may read.
    usable: Array
    # Whether the estimate has other weights than the caller asked for; and then theirs, if any.
    adjusted: bool = False
    asked_for: ResponseModel | None = None


def choose_response(
    rows: Rows,
    missingness: Missingness,
    terms: Sequence[dict[int, Array]],
    scatter: Scatter,
    options: Options,
) -> Choice:
    """``terms`` are those that the search found for each step. See ``Prior``."""
    inputs, overlap, steps, _, follows, _ = missingness
    usable = ~follows[:, : inputs.width]
    if options.response is None:
        model = _balancing(rows, missingness, terms, scatter, options) if any(terms) else None
        return Choice(model, usable, adjusted=model is not None)
    if overlap.complete(inputs.required)[0] in (0, overlap.counts.sum()):
        return Choice(None, usable | True)
    if options.probability is not None:
        model, usable[0] = known_weights(rows, inputs, overlap, options)
        if usable.any() and inputs.augmented and options.gamma is None:
            return Choice(calibrated(rows, model), usable, adjusted=True, asked_for=model)
    elif steps:
        model = _balancing(rows, missingness, terms, scatter, options)
    else:
        model = logistic_weights(rows, inputs)
    return Choice(model, usable & (~overlap.incomplete[:, : inputs.width] | inputs.augmented))


def _balancing(
    rows: Rows,
    missingness: Missingness,
    terms: Sequence[dict[int, Array]],
    scatter: Scatter,
    options: Options,
) -> ResponseModel:
    inputs, overlap, steps, links, follows, _ = missingness
    if options.named_propensity and not steps[-1].earlier[:, inputs.width :].any():
        raise CamError(
            f"Missingness cannot depend on propensity={options.propensity!r}, which the incomplete "
            "rows lack. Name columns that they observe. For missingness that depends on the "
            "missing value itself, see shift= on mean."
        )
    by_step = zip(steps, priors(inputs, overlap, steps, terms, options), strict=True)
    model = balancing_weights(rows, inputs, overlap, scatter, by_step, options)
    if not inputs.augmented:
        return replace(model, notes=_returned(inputs, overlap))
    mutual = links.mutual(overlap.steps(inputs.required), inputs.needs) & ~follows
    return replace(model, notes=_in_no_order(inputs, mutual))


def _in_no_order(inputs: Inputs, mutual: Array) -> tuple[str, ...]:
    """The steps take each auxiliary variable to go missing before the analysis variables do."""
    columns = list(compress(inputs.layout.labels, np.asarray(mutual.any(axis=0))))
    return (
        f"Whether {listing(columns, limit=3)} is missing seems to depend on the columns being "
        "estimated. The weights take it to go missing first, so some bias may remain. Compare with "
        "a call that leaves it out of aux, or with multiple imputation.",
    ) * bool(columns)


def _returned(inputs: Inputs, overlap: Overlap) -> tuple[str, ...]:
    """The classic method gives no weight to a complete row that lacks the column of a step."""
    (steps,) = overlap.steps(inputs.required)
    complete = np.asarray(overlap.patterns[:, inputs.required].all(axis=1))
    lacking = ~overlap.patterns & steps & complete[:, None]
    if not lacking.any():
        return ()
    columns = compress([*inputs.layout.labels, *inputs.layout.covariates], lacking.any(axis=0))
    return (
        f"{overlap.counts[0] @ lacking.any(axis=1)} row(s) are complete but lack "
        f"{listing(dict.fromkeys(columns))}, without which hardly any row is. They are too few to "
        "stand for the others, so propensity= counts them as incomplete. To keep them, use "
        "method='pooled'.",
    )


def step_models(
    sample: Chunk, predictors: Sequence[Predictor], missingness: Missingness
) -> list[Logistic]:
    """Each with a constant alone. The classic method's may use no predictor."""
    inputs, overlap, steps, *_ = missingness
    arriving, models = inputs.weights(sample) > 0, []
    enough = (overlap.complete(inputs.required) >= ROWS_PER_COEFFICIENT) & inputs.augmented
    for step in steps:
        allowed = np.transpose([step.earlier[:, p.needs].all(axis=1) for p in predictors])
        allowed &= (step.exists & enough)[:, None]
        passed = inputs.passes(step, sample)
        constant = np.broadcast_to(1.0, passed[:, None].shape)
        models.append(Logistic(passed, arriving, constant, allowed))
        arriving = arriving & passed
    return models


def search_steps(
    sample: Chunk, dictionary: Dictionary, missingness: Missingness, models: list[Logistic]
) -> list[list[list[Finding]]]:
    """The findings by step and cell."""
    steps, units = missingness.steps, sample.design.independent_units(sample.labels)
    level = LEVEL / np.maximum(sum(step.exists for step in steps), 1)
    by_step = [search(dictionary, model, level, units) for model in models]
    for step, model, found in zip(steps, models, by_step, strict=True):
        for cell in np.flatnonzero(missingness.unseen).tolist():
            found[cell] = found[cell] or _weak_links(
                dictionary, missingness, step, model.allowed, cell
            )
    return by_step


def _weak_links(
    dictionary: Dictionary, missingness: Missingness, step: Step, allowed: Array, cell: int
) -> list[Finding]:
    """A trend and a U shape in each predictor whose link shows in all rows, but not in a sample."""
    column, overlap, found = step.column[cell], missingness.overlap, []
    statistics = missingness.links.statistic[cell, :, column]
    statistics = statistics * allowed[cell, : len(statistics)]
    tests, observed = 2 * int(np.count_nonzero(statistics)), overlap.observed[cell, column]
    threshold = ndtri(EVIDENT / max(tests, 1) / 2) ** 2
    for predictor in np.flatnonzero(statistics > threshold).tolist():
        statistic, heights = statistics[predictor], dictionary.smooth[cell, RANK, 0, predictor]
        heights = heights + 0 * dictionary.values[cell, predictor]
        # The score statistic is slope² × n p (1 − p).
        slope = np.sqrt(statistic / observed / (1 - observed / overlap.counts[cell].sum()))
        for power in (1, 2) if np.nan_to_num(heights).any() else ():
            factors = (dictionary.factor(cell, RANK, predictor, heights),) * power
            if power < len(factors[0].knots):
                term = Term(factors, np.nanmean(heights**power), np.nanstd(heights**power) or 1.0)
                pvalue = chdtrc(1, statistic) * tests
                found.append(Finding(term, pvalue, slope, 1 - threshold / statistic))
    return found
