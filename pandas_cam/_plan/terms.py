"""Search for the terms that the response model and the outcome model lack, and add them.

Both searches read the columns as the caller gave them, before any guard. The outcome model starts
from its main effects and the response model's terms. So a term that matters to both is missed only
if it is too weak to show in either.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from pandas_cam._arrays import ROUNDING, Array, standardised, zero_filled
from pandas_cam._engine.rows import FEATURE_ROLES, FOUND, Chunk, Layout, Rows, Variable
from pandas_cam._options import Options
from pandas_cam._response_model.choice import Missingness, search_steps, step_models
from pandas_cam._search.dictionary import Dictionary, Factor, Predictor, Term
from pandas_cam._search.forward import LEVEL, Finding, LeastSquares, Logistic, search
from pandas_cam._search.glance import Glance
from pandas_cam._search.sample import on_sample, sample_size

# With model="flexible", so large a share of linear models gain a term.
_FLEXIBLE_LEVEL = 0.5
# So large a share of the models that lack no term are searched all the same.
_GLANCE_LEVEL = 0.025
# With constant chances a term buys precision alone, and less of it than this is not worth the time.
_LEAST_GAIN = 0.01


class Findings(NamedTuple):
    predictors: list[Predictor]
    # By (step, cell), and by cell.
    response: list[list[list[Finding]]]
    outcome: list[list[Term]]
    # The cells of a batch that have yet to be searched, as most of the others need not be.
    waiting: Array

    @property
    def any(self) -> Array:
        """Whether each (cell, model) has a term."""
        by_step = np.reshape([[*map(len, step)] for step in self.response], (-1, len(self.outcome)))
        return np.transpose([by_step.any(axis=0), [*map(bool, self.outcome)]])

    @property
    def pvalue(self) -> Array:
        """For the test (cell) that the chances are constant; NaN where the search found nothing."""
        pvalues = [[its[0].pvalue if its else np.nan for its in step] for step in self.response]
        return np.fmin.reduce(np.reshape(pvalues, (-1, len(self.outcome))), initial=np.nan)

    def evidence(self, columns: int) -> Array:
        """How many times the strongest response term in each (cell, column) passes the level."""
        evidence = np.zeros((len(self.outcome), columns))
        for step in self.response:
            for of_cell, found in zip(evidence, step, strict=True):
                for term, pvalue, *_ in found:
                    needs = term.needs(self.predictors)
                    of_cell[needs] = of_cell[needs].clip(LEVEL / max(pvalue, ROUNDING))
        return evidence


def find_terms(rows: Rows, missingness: Missingness, options: Options) -> Findings:
    inputs, overlap, steps, *_ = missingness
    predictors, targets = inputs.searchable(rows.design, options), _targets(missingness, options)
    no_cell = np.zeros(rows.cells, bool)
    nothing = Findings(predictors, [[[]] * rows.cells] * len(steps), [[]] * rows.cells, no_cell)
    if not predictors or not (targets or (steps and inputs.augmented)):
        return nothing
    flexible = options.model == "flexible"
    helps = {target: _helps(missingness, target) for target in targets}
    allowed = {
        target: np.transpose([columns[:, p.needs].all(axis=1) for p in predictors])
        for target, columns in helps.items()
    }

    # The smaller a share of the rows the search reads, the more a false alarm costs beside it, and
    # the more bias a term that it misses can leave.
    complete, everyone = overlap.complete(inputs.required), overlap.counts.sum(axis=1)
    share = sample_size(everyone) / everyone.clip(1)

    def both(sample: Chunk) -> Findings:
        models = step_models(sample, predictors, missingness)
        worth = _worth_a_search(sample, predictors, models, allowed, _GLANCE_LEVEL * share)
        worth |= missingness.unseen | flexible
        if worth.mean() < 0.5:
            return nothing._replace(waiting=worth)
        dictionary, searched = Dictionary.of(sample, predictors), worth[:, None]
        models = [replace(model, allowed=model.allowed & searched) for model in models]
        response = search_steps(sample, dictionary, missingness, models)
        outcome: list[dict[str, Term]] = [{} for _ in range(sample.cells)]
        units = sample.design.independent_units(sample.labels)
        weighted = nothing._replace(response=response).any[:, 0]
        least = _LEAST_GAIN * share * ~(weighted | flexible)
        for target in targets:
            features = inputs.layout.available(helps[target])
            features &= [variable.role in FEATURE_ROLES for variable in inputs.layout.variables]
            model = _regression(
                sample, dictionary, target, features, allowed[target] & searched, response
            )
            by_cell = search(
                dictionary, model, _FLEXIBLE_LEVEL if flexible else LEVEL, units, least
            )
            for terms, found in zip(outcome, by_cell, strict=True):
                terms |= {each.term.name: each.term for each in found}
        return Findings(predictors, response, [[*terms.values()] for terms in outcome], no_cell)

    return on_sample(rows, inputs.required, np.array([complete, everyone - complete]), both)


def _targets(missingness: Missingness, options: Options) -> list[int]:
    """The incomplete variables that the outcome model predicts."""
    layout, incomplete = missingness.inputs.layout, missingness.overlap.incomplete
    if not options.searches:
        return []
    outcomes = layout.with_role("response", "level", "class")
    others = set(layout.analysis) - set(layout.needs_of("response", "level", "class"))
    targets = outcomes + [i for i in sorted(others) if layout.kinds[i] != "category"]
    return [i for i in targets if incomplete[:, list(layout.variables[i].needs)].any()]


def _helps(missingness: Missingness, target: int) -> Array:
    """The columns (cell, column) that some rows have without the target."""
    layout, width = missingness.inputs.layout, missingness.inputs.width
    tied = missingness.overlap.within[:, :width, list(layout.variables[target].needs)].all(axis=2)
    return ~(tied | missingness.follows[:, :width] | layout.needs[target])


def _worth_a_search(
    sample: Chunk,
    predictors: list[Predictor],
    steps: list[Logistic],
    targets: dict[int, Array],
    level: Array,
) -> Array:
    """By cell. A sign of a missing term in either model is a reason to search both."""
    worth = np.zeros(sample.cells, bool)
    used = np.any([*(step.allowed for step in steps), *targets.values()], axis=(0, 1))
    if not used.any():
        return worth
    glance = Glance.at(sample, list(compress(predictors, used)))
    for step in steps:
        allowed = step.allowed[:, used]
        worth |= glance.finds(step.target, step.inside, allowed, allowed & False, level)
    for target, allowed in targets.items():
        values, linear = sample.variable(target), allowed & [bool(p.needs) for p in predictors]
        worth |= glance.finds(values, values == values, allowed[:, used], linear[:, used], level)
    return worth


def _regression(
    sample: Chunk,
    dictionary: Dictionary,
    target: int,
    features: Array,
    allowed: Array,
    response: list[list[list[Finding]]],
) -> LeastSquares:
    """Of a target on its features and the response model's terms, among the rows that have it."""
    used = np.flatnonzero(features.any(axis=0))
    found = [[each.term for step in cell for each in step] for cell in zip(*response, strict=True)]
    values = np.zeros((sample.cells, 1 + max(map(len, found), default=0), sample.values.shape[2]))
    for cell, its_terms in enumerate(found):
        for place, term in enumerate(its_terms, 1):
            if all(allowed[cell, factor.predictor] for factor in term.factors):
                values[cell, place] = term(partial(dictionary.at, cell))
    given = sample.values[:, [*used, target]]
    inside = ~np.isnan(given[:, -1])
    values = np.concatenate([values, given], axis=1)
    values = standardised(np.where(inside[:, None], values, np.nan))[0]
    values[:, 0] = 1.0
    values[:, -1 - len(used) : -1] *= features[:, used, None]
    return LeastSquares(values[:, -1], inside, values[:, :-1], allowed)


@dataclass
class Added:
    """The terms as variables. Cells have different terms, so a variable has one for each cell."""

    predictors: list[Predictor]
    variables: list[Variable] = field(default_factory=list)
    terms: list[dict[int, Term]] = field(default_factory=list)
    # For each step, the prior standard deviations (cell, 1) of its variables' slopes.
    by_step: list[dict[int, Array]] = field(default_factory=list)

    @classmethod
    def of(cls, findings: Findings, cells: Array, layout: Layout, options: Options) -> "Added":
        """For the ``cells`` in this mask."""
        added = cls(findings.predictors, by_step=[{} for _ in findings.response])
        slots: dict[tuple[str, tuple[int, ...], int], int] = {}
        role = "feature" if options.searches else ""
        for cell in np.flatnonzero(cells & findings.any.any(axis=1)).tolist():
            places: dict[str, int] = {}
            taken = Counter[tuple[str, tuple[int, ...]]]()
            for source, term, deviations, deviation in added._terms_of(findings, cell):
                if term.name not in places:
                    taken[kind := (source, tuple(term.needs(added.predictors)))] += 1
                    places[term.name] = slots.setdefault((*kind, taken[kind]), len(slots))
                    if len(slots) > len(added.variables):
                        added.variables.append(Variable(term.name, kind[1], role, source=source))
                        added.terms.append({})
                    added.terms[places[term.name]][cell] = term
                position = len(layout.variables) + places[term.name]
                deviations.setdefault(position, np.zeros((len(cells), 1)))[cell] = deviation
        return added

    def _terms_of(
        self, findings: Findings, cell: int
    ) -> Iterator[tuple[str, Term, dict[int, Array], float]]:
        for step, deviations in zip(findings.response, self.by_step, strict=True):
            for term, _, slope, surplus in step[cell]:
                # The weights set in smoothly, as the evidence passes the threshold.
                yield (
                    "response",
                    term,
                    deviations,
                    abs(slope) * np.sqrt(min(surplus, step[cell][0].surplus)),
                )
        for term in findings.outcome[cell]:
            yield "outcome", term, {}, 0.0

    def __call__(self, chunk: Chunk) -> Array:
        """Their values (cell, variable, row), which are 0 in a cell that has no such term."""
        read = cache(lambda predictor: self.predictors[predictor].read(chunk))
        values, known = np.zeros((len(self.variables), *chunk.variable(0).shape)), {}

        def of_factor(cell: int, factor: Factor) -> Array:
            if (key := (cell, factor.predictor, factor.name, factor.heights[0])) not in known:
                known[key] = factor(read(factor.predictor)[cell])
            return known[key]

        for out, variable, terms in zip(values, self.variables, self.terms, strict=True):
            for cell, term in terms.items():
                out[cell] = zero_filled(term(partial(of_factor, cell)))[0]
            for column in variable.needs:
                out += 0 * chunk.variable(column)
        return values.swapaxes(0, 1)

    def found(self) -> dict[str, list[str]]:
        """Each model's terms by name."""
        names: dict[str, list[str]] = {source: [] for source in FOUND}
        for variable, terms in zip(self.variables, self.terms, strict=True):
            names[variable.source] += [term.name for term in terms.values()]
        return names
