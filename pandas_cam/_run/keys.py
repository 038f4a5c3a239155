"""Groups whose key is missing in some rows.

The rows that have a key are weighted by one over their chance of having it, which makes their
columns balance those of all rows. Each group's statistic is then estimated under those weights, as
usual. Fitting the weights takes out the part of its error that the columns explain.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandas_cam._arrays import Array, divide, sum_by
from pandas_cam._cam.influence import ThroughWeights
from pandas_cam._cam.report import Influences, Report
from pandas_cam._errors import NotEstimableError
from pandas_cam._input.encoding import MAX_LEVELS, present
from pandas_cam._input.groups import Cells, MissingKeys
from pandas_cam._input.reader import Reader
from pandas_cam._options import POOLED
from pandas_cam._plan.plan import Plan
from pandas_cam._plan.planning import make_plan
from pandas_cam._response_model.weights import gradient_of_weights
from pandas_cam._run.cells import Collect
from pandas_cam._run.inspection import Completeness
from pandas_cam._run.request import Request
from pandas_cam._variance.spread import Spread

# The most influences, of every row on every estimate, that are kept to allow for that fit. Without
# them the weights count as known, which errs toward wide intervals.
_MOST_VALUES = 2**23

# Takes some requests, whether their groups are independent, and what revises each part.
Estimator = Callable[[list[Request], bool, Collect], tuple[Report, Array | None]]


class KeyWeights:
    """For one call."""

    def __init__(self, plan: Plan, keys: MissingKeys, requests: list[Request]) -> None:
        self._plan, self._keys, self._requests = plan, keys, requests
        # Whether the errors allow for the weights' fit, through which the groups then covary.
        self.links_groups = plan.response is not None and plan.response.inverse is not None
        self.links_groups &= all(each.statistic.is_smooth for each in requests)

    @classmethod
    def of(cls, reader: Reader, cells: Cells, requests: list[Request]) -> "KeyWeights | None":
        """None if no key is missing, or if the call must leave those rows out."""
        keys, options = cells.missing_keys, requests[0].options
        if keys is None or options.fpc is not None or not options.method.augmented:
            return None
        if options.gamma is not None or options.controls is not None:
            return None
        own = [present(reader.column(label)) for each in requests for label in each.columns]
        # Known chances of being complete are those of having a key, unless more is missing.
        if options.probability is not None and not (np.all(own, axis=0) | keys.rows).all():
            return None
        keyed, real = cells.codes >= 0, (cells.codes >= 0) | keys.rows
        added = {keys.name: np.where(keyed, 0.0, np.nan)}
        for key in (key for key in keys.others if len(key.levels) <= MAX_LEVELS):
            added[str(key.name)] = pd.Categorical(key.codes)
        if any(each.statistic.is_total for each in requests):
            added["row"] = np.where(real, 0.0, np.nan)
        labels: list[Hashable] = [reader.add(f"{name} (key)", each) for name, each in added.items()]
        labels += [label for each in requests for label in each.merged or each.labels]
        labels += [label for each in requests if each.merged for label in each.columns]
        propensity = options.propensity if options.response else ...
        options = replace(options, method=POOLED, model="linear", propensity=propensity)
        table = Request(reader, Completeness(labels[:1]), labels, options).read(reader)
        try:
            plan = make_plan(table, table.layout, options)
        except NotEstimableError:
            return None
        reader.notes[:] = [note for note in reader.notes if note != keys.if_dropped] + keys.if_kept
        return cls(plan, keys, requests)

    def estimate(self, run: Estimator, separate: bool) -> tuple[Report, Array | None]:
        """The complete-case fields are those of the rows with a key, as they are."""
        block, rows = self._plan.whole, len(self._keys.rows)
        plain = [
            each.with_options(probability=None, method=POOLED, model="linear", gamma=0.0)
            for each in self._requests
        ]
        baseline, cc_covariance = run(plain, separate, self._note_influences)
        self.links_groups &= (
            cc_covariance is not None and len(cc_covariance[1]) * rows <= _MOST_VALUES
        )
        (factors,) = np.where(block.baseline > 0, divide(block.baseline, block.weights), 1.0)
        weighted = [each.with_options(factors, probability=None) for each in self._requests]
        report, covariance = run(
            weighted, separate and not self.links_groups, self._through_weights
        )
        if covariance is not None and cc_covariance is not None:
            covariance[1] = cc_covariance[1]
        return self._with_baseline(report, baseline), covariance

    def _note_influences(self, part: Report, *_: Any) -> None:
        known = isinstance(part.influences, Influences) or np.isnan(part.fields["se"]).all()
        self.links_groups &= bool(known)

    def _through_weights(self, part: Report, cells: Array, rows: Array | None) -> None:
        """Add each row's influence by way of the weights, and shorten the intervals to match."""
        plan, fields = self._plan, part.fields
        if not (self.links_groups and isinstance(part.influences, Influences)):
            return
        assert rows is not None
        assert plan.response is not None
        own, block = np.nan_to_num(part.influences.by_row()[0, 0]), plan.whole
        size = len(self._keys.rows)
        known = np.array([sum_by(r % (size + 1), size, u) for r, u in zip(rows, own, strict=True)])
        gradient = gradient_of_weights(block.kept(plan.blocker.passages), known)
        fitted = ThroughWeights(plan.response, plan.blocker, gradient)(block, known)
        design = plan.design(
            design=replace(plan.data.rows.design, centred=part.influences.design.centred)
        )
        part.influences = scores = design.scores(np.array([fitted, known]))
        after, before = scores.variance()
        ratio = np.sqrt(divide(after, before, fill=1.0)).clip(max=1)
        fields["se"] = fields["se"] * ratio
        for end in "ci_low", "ci_high":
            fields[end] = fields["estimate"] + ratio * (fields[end] - fields["estimate"])
        if "pvalue" in fields:
            spread = Spread(fields["se"], fields["ci_df"], fields["ci_scale"])
            fields["pvalue"] = spread.pvalue(fields["estimate"]) + 0 * fields["estimate"]

    def _with_baseline(self, report: Report, baseline: Report) -> Report:
        """The rows without a key are one more pattern, whose contrast is the weights' step."""
        plan, keys, fields = self._plan, self._keys, report.fields
        step = report.take_complete_cases(baseline)[..., None]
        fields["mcar_pvalue"] = np.fmin(fields["mcar_pvalue"], plan.diagnostics.pvalue)
        labels, share = tuple(dict.fromkeys([*report.labels, keys.name])), keys.rows.mean()
        patterns = np.ones((len(report.patterns) + 1, len(labels)), bool)
        patterns[:-1, : len(report.labels)] = report.patterns
        patterns[-1, labels.index(keys.name)] = False
        extreme = plan.response is not None and bool(np.any(plan.response.extreme))
        return replace(
            report, labels=labels, patterns=patterns,
            n=np.pad(report.n, ((0, 0), (0, 1)), constant_values=keys.rows.sum()),
            gamma=np.dstack([report.gamma, share + 0 * step]),
            contrast=np.dstack([report.contrast, step / share]),
            reweighted=report.reweighted | True, extreme=report.extreme or extreme,
            at_fault=report.at_fault + [keys.name] * extreme,
        )  # fmt: skip
