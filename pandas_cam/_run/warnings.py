"""The warnings that a result calls for. Each kind appears at most once per call."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from scipy.special import bdtrc

from pandas_cam._arrays import Array
from pandas_cam._cam.report import Report
from pandas_cam._errors import MissingnessWarning, NotEstimableError, listing, warn
from pandas_cam._input.encoding import present, restore_dtype
from pandas_cam._input.groups import Cells
from pandas_cam._input.reader import Reader
from pandas_cam._options import Options
from pandas_cam._plan.guards import WildValues
from pandas_cam._response_model.dependence import EVIDENT
from pandas_cam._response_model.weights import EXTREME_WEIGHT
from pandas_cam._run.request import Request
from pandas_cam._variance.few_units import FEW_DF, too_few

# The fewest complete rows on which a model with one auxiliary variable can be fitted.
MIN_ROWS_TO_LEARN = 4
_SHOWN = 2


def check_single(estimates: Report, columns: str) -> None:
    """Say so if a lone estimate could not use the incomplete rows."""
    if not estimates.uncorrected[0]:
        return
    rows = int(estimates.n_complete[0])
    if estimates.reason and rows >= MIN_ROWS_TO_LEARN:
        warn(f"{estimates.reason} The estimate is the baseline.")
        return
    message = f"Too few complete rows ({rows}) to learn from the auxiliary variables of {columns}."
    if rows < MIN_ROWS_TO_LEARN:
        raise NotEstimableError(f"{message} Use more data, or aux=None for the plain statistic.")
    warn(
        f"{message} The estimate is the baseline. Use fewer auxiliary variables, or ones with "
        "fewer missing values."
    )


def check_cells(estimates: Report, expected: Array, name: Callable[[int], Any], hint: str) -> None:
    """List the cells that fell back or failed, among those where a result was ``expected``."""
    empty = np.isnan(estimates.fields["estimate"]).all(axis=1)
    failed = expected & empty
    failed &= (
        estimates.uncorrected | (estimates.n_complete < MIN_ROWS_TO_LEARN) | bool(estimates.reason)
    )
    parts = []
    for cells, outcome in [(estimates.uncorrected & ~empty, "the baseline"), (failed, "NaN")]:
        if cells.any():
            names = listing(dict.fromkeys(map(name, cells.nonzero()[0].tolist())), limit=20)
            parts.append(f"The estimate is {outcome} for {names}.")
    if parts:
        reason = f" For example: {estimates.reason}" if estimates.reason else ""
        warn(f"Too few usable complete rows; see n_complete. {' '.join(parts)}{hint or reason}")


def prediction_hint(reader: Reader, request: Request, cells: Cells, estimates: Report) -> str:
    """For a group that never has the column: the call that predicts it from the other groups."""
    unseen = np.flatnonzero((cells.sizes > 0) & (estimates.n_complete == 0))
    if len(request.targets) > 1 or request.regression or not len(unseen) or not cells.keys:
        return ""
    (target,), (rows,), setting, terms = request.targets, cells.rows(unseen[:1]), {}, list[str]()

    def written(label: Hashable) -> str:
        return label if isinstance(label, str) and label.isidentifier() else f"Q({label!r})"

    for label in [*request.auxiliary, *cells.keys]:
        values, known = reader.series(label).iloc[rows].dropna(), present(reader.column(target))
        if label in cells.keys and reader.series(label)[known].isin(values[:1]).any():
            setting[label], term = values.tolist()[:1], f"C({written(label)})"
        elif values.dtype.kind in "iuf" and len(values) and not (label in cells.keys and terms):
            setting[label], term = [float(f"{values.mean():.6g}")], written(label)
        else:
            continue
        terms.append(term)
    formula = f"{written(target)} ~ {' + '.join(terms)}"
    return (
        f" {target!r} is never seen in {cells.name(unseen[0])!r}. If the other groups' relations "
        f"hold there, df.cam.ols({formula!r}, margins={setting!r}) predicts its mean."
    ) * (bool(terms) and reader.column(target).kind != "category")


def check_units(estimates: Report, options: Options) -> None:
    """Say so if a few clusters make up most of some variance."""
    if options.cluster is None and options.replicates is None:
        return
    known = estimates.fields["se"] >= 0
    df, scale = estimates.fields["ci_df"][known], estimates.fields["ci_scale"][known]
    few = too_few(df, scale)
    if not few.any():
        return
    which = f" for {few.sum()} of {few.size} estimates" if few.size > 1 else ""
    cause = (
        f"as few as {df.min() + 1:.1f} clusters' worth"
        if df.min() < FEW_DF
        else "the fit absorbs them"
    )
    design = "the replicates" if options.cluster is None else f"cluster={options.cluster!r}"
    warn(
        f"Few clusters of {design} really count{which} ({cause}), so se is too small or unsteady. "
        "Report the intervals and p-values, which allow for that or are NaN."
    )


def check_weights(pvalues: Array, estimates: Report, options: Options) -> None:
    """Say so if the weights cannot be trusted. ``pvalues`` test the sides after any weighting."""
    columns = listing(estimates.at_fault, limit=3)
    if options.probability is not None and not estimates.reweighted.any():
        if estimates.n_complete.any():
            warn(
                f"No value is missing, so probability={options.probability!r} changes nothing. If "
                "the rows that were not chosen have been dropped, put them back with NaN, or pass "
                "one over each row's chance as weights=."
            )
    elif estimates.extreme and options.response is not None:
        simplify = "Simplify propensity=, or keep" if options.probability is None else "Keep"
        warn(
            f"Extreme {options.response} weights: some rows call for over {EXTREME_WEIGHT} times "
            f"the average. A few rows then carry the estimate, and the interval may be too narrow. "
            f"{simplify} to rows that could have been complete."
        )
    elif estimates.extreme:
        warn(
            f"Some kinds of row hardly ever have {columns}, so their weights are bounded and the "
            "estimate extrapolates to them. The interval does not allow for that. Find "
            "them with DataFrame.cam.balance, and keep to rows that could have been complete.",
            MissingnessWarning,
        )
        return
    tested = pvalues[~np.isnan(pvalues)]
    low = int((tested < EVIDENT).sum())
    # Among thousands of cells, some fall below the threshold by chance.
    if not low or (
        bdtrc(low - 1, tested.size, EVIDENT) > 0.05 and tested.min() * tested.size > EVIDENT
    ):
        return
    evidence = f"p = {tested.min():.1g}"
    if tested.size > 1:
        evidence = f"p < {EVIDENT} for {low} of {tested.size} estimates"
    explain = _not_mcar if options.assumes_mcar else _unbalanced
    warn(explain(columns, evidence, options), MissingnessWarning)


def _not_mcar(columns: str, evidence: str, options: Options) -> str:
    given = {
        f"method={options.method.name!r}": not options.method.augmented,
        "gamma=": options.gamma is not None,
        "controls=": options.controls is not None,
    }
    fixed = " and ".join(name for name in given if given[name])
    return (
        f"The values of {columns} are not missing completely at random ({evidence}), as {fixed} "
        "assumes, so the estimate may be biased. Leave that out, or pass propensity=... to weight "
        "the complete rows."
    )


def _unbalanced(columns: str, evidence: str, options: Options) -> str:
    rests_on = "the outcome model alone" if options.method.augmented else "them, and may be biased"
    remedy = "Pass propensity=... to let the chances depend on every column of the call."
    if options.probability is not None:
        remedy = f"Check that {options.probability!r} is each row's chance of being complete."
    elif options.propensity is ...:
        remedy = "Add the columns that the chances depend on to aux."
    return (
        f"Rows that lack {columns} still differ from complete rows after weighting ({evidence}), "
        f"so the weights are off. The estimate rests on {rests_on}. {remedy}"
    )


def wild_notes(wild: dict[Hashable, WildValues], reader: Reader) -> list[str]:
    parts = [_describe(label, wild[label], reader) for label in list(wild)[:_SHOWN]]
    if more := list(wild)[_SHOWN:]:
        parts.append(f"The same goes for {listing(more, limit=3)}.")
    return [" ".join([*parts, "If it is an error or a code, replace it with NaN."])] * bool(wild)


def _describe(label: Hashable, wild: WildValues, reader: Reader) -> str:
    kind = restore_dtype(reader.series(label)).dtype.kind

    def shown(value: float, digits: int) -> str:
        if kind == "M":
            return str(np.datetime_as_string(np.datetime64(round(value), "s"), unit="auto"))
        return f"{value:.{digits}g}" + " seconds" * (kind == "m")

    others = wild.number - len(wild.extremes)
    return (
        f"Column {label!r} has the value {' and '.join(shown(v, 12) for v in wild.extremes)}"
        + f" (and {others} more that far out)" * bool(others)
        + f", where the others lie between {shown(wild.low, 6)} and {shown(wild.high, 6)}."
    )
