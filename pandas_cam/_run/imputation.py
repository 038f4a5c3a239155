"""The estimate by the outcome model alone, and how the default hands over to it.

That estimate is the statistic of the filled rows. It needs no complete row, but it is only as right
as the model. The correction needs complete rows, and is right whatever the model.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np

from pandas_cam._arrays import (
    NEGLIGIBLE,
    ROUNDING,
    Array,
    count_shared,
    cross,
    diagonal,
    divide,
    inner,
    inverse_root,
    rank_of,
    standardised,
)
from pandas_cam._cam.contrasts import with_step
from pandas_cam._cam.report import IMBALANCE, Influences, Part, Report, blank, efficiency
from pandas_cam._engine.census import Census
from pandas_cam._engine.rows import Chunk, Layout, Rows, canonical_order
from pandas_cam._engine.table import Table
from pandas_cam._errors import NotEstimableError, listing, refuse_beyond
from pandas_cam._input.reader import Reader
from pandas_cam._options import POOLED, Options
from pandas_cam._outcome_model.scores import Margin, ScoresModel
from pandas_cam._run.request import Request
from pandas_cam._variance.imputed import Imputed
from pandas_cam._variance.spread import Spread

# Draws of each incomplete row. Very many rows get fewer, so that they fill about so many.
_DRAWS, _FEWEST_DRAWS, _FILLED_ROWS = 16, 4, 2**19
# The model's standard error takes memory for the fourth power of its scores.
_MOST_SCORES = 64
# The model has all the say up to the first of these supports, and none from the second.
_HANDOVER = 10, 50


def model_share(rows: Rows, request: Request, layout: Layout) -> Array:
    """The weight (cell) on the model's estimate, or NaN where it has nothing to add.

    The complete rows' *support* is their effective number for each parameter, over 1 − s. Here s is
    their share of the rows that have the scarcest pair of columns. At s = 1 they are all that the
    model could learn that pair from, so it knows no more than they do.
    """
    statistic, options, columns = request.statistic, request.options, sorted(set(layout.analysis))
    if options.method.imputes:
        return np.ones(rows.cells)
    width = sum(len(layout.encoding(i)) for i in range(len(layout.labels)))
    asked = not options.pools or options.gamma is not None or options.response or statistic.shifts
    if asked or len(columns) < 3 or width > _MOST_SCORES:
        return np.full(rows.cells, np.nan)

    def count(chunk: Chunk) -> tuple[Array, ...]:
        seen = np.stack([~np.isnan(chunk.variable(i)) for i in columns], axis=1) * 1.0
        weights = chunk.weights_with(columns)
        complete, some = np.count_nonzero(weights, axis=1), seen.any(axis=1).sum(axis=1)
        if statistic.counts_events:
            # What a model of hazards knows grows with its events, and not with its rows.
            weights = weights * (chunk.variable(*layout.with_role("response")) > 0)
        return cross(seen, seen), some, complete, weights.sum(axis=1), inner(weights, weights)

    pairs, some, complete, weight, squares = rows.total(count)
    curved = layout.needs[_beyond_the_model(layout)][:, columns].any(axis=0)
    suits = ~((diagonal(pairs) < some[:, None]) & curved).any(axis=1)
    scarce = pairs.min(axis=(1, 2))
    effective = divide(weight**2, squares).clip(ROUNDING) * statistic.efficiency
    support = effective / statistic.parameters * divide(scarce, scarce - complete, np.inf)
    way = (np.log(support / _HANDOVER[0]) / np.log(_HANDOVER[1] / _HANDOVER[0])).clip(0, 1)
    share = (1 + np.cos(np.pi * way)) / 2 * suits * (options.shrink and not statistic.pointwise)
    share = np.where(complete < statistic.needed, 1.0, share)
    return np.where((scarce > complete) | (complete < statistic.needed), share, np.nan)


def _beyond_the_model(layout: Layout) -> list[int]:
    """The formula's products and curves: terms that outnumber the scores of their columns."""
    needs = layout.needs[terms := layout.with_role("term")]
    scores = [max(len(layout.encoding(i)) - 1, 1) for i in range(len(layout.labels))]
    within = ~(~needs @ needs.T)
    return list(compress(terms, within.sum(axis=1) > 1 + needs @ scores))


def with_model(
    request: Request, reader: Reader, table: Table, rows: Array | None, share: float
) -> Report:
    """For one cell, which has these ``rows`` of the reader, or all.

    If the complete rows give no estimate, the model has all the say, whatever its ``share``.
    """
    statistic, options, layout = request.statistic, request.options, table.layout
    uncorrected = replace(options, method=POOLED, gamma=0.0, model="linear")
    try:
        report = statistic.run(table, layout, uncorrected if share == 1 else options)
    except NotEstimableError as error:
        report, share = blank(layout.labels, statistic.axis.size, error.rows), 1.0
    if not share:
        return report
    try:
        filled = _filled(request, reader, table, np.arange(len(table)) if rows is None else rows)
        # The filled rows have weights, and nothing left to predict.
        plain = replace(uncorrected, reweighted=True)
        alone = statistic.run(filled, layout, plain)
    except NotEstimableError as error:
        if options.method.imputes or np.isnan(report.fields["estimate"]).all():
            raise NotEstimableError(str(error), int(report.n_complete[0])) from None
        return statistic.run(table, layout, options)
    design = filled.design
    assert isinstance(design, Imputed)
    if isinstance(influences := alone.influences, Influences):
        assert isinstance(influences.design, Imputed)
        real = influences.design.of_real_rows(influences.by_row())
        part = Part(table, lambda chunk: real[..., chunk.span])
        alone.influences = Influences(influences.design.sample, (part,))
    alone.fields["n_rows"][:] = np.count_nonzero(design.weights)
    if _stays_collinear(report, table):
        # Drawn values break an identity between columns, and so would seem to tell them apart.
        alone.blank(np.isnan(report.fields["estimate"]))
        alone.notes += report.notes
    blended = _blended(report, alone, share, table)
    blended.notes += _notes(blended, table, options)
    return blended


def _stays_collinear(report: Report, table: Table) -> bool:
    """Whether terms that are collinear on the complete rows are so on all rows that have them."""
    layout = table.layout
    for involved in np.abs(report.fields.get("aliased_null", [[]])[0]) > NEGLIGIBLE**3:
        terms = compress(layout.with_role("term")[-len(involved) :], involved)
        values = table.chunk().values[0, [i for i in terms if layout.variables[i].needs]]
        values = standardised(values[:, ~np.isnan(values).any(axis=0)])[0]
        if rank_of(inverse_root(cross(values, values))) < len(values) < values.shape[1] / 2:
            return True
    return False


def _notes(report: Report, table: Table, options: Options) -> list[str]:
    layout, notes = table.layout, []
    if (report.fields["model_share"] > 0.5).any() and not options.method.imputes:
        notes.append(
            "Few rows are complete, so an estimate rests mostly on a normal model of the columns; "
            "see model_share. It is biased if their relations are far from straight. To accept "
            "that, pass method='imputation'."
        )
    if terms := [i for i in _beyond_the_model(layout) if np.isnan(table.arrays[i][:]).any()]:
        notes.append(
            "The normal model knows no products or curves of incomplete columns, so it draws "
            f"{listing((layout.variables[i].name for i in terms), 3)} toward zero. Fit each level "
            "with groupby, or keep to columns that more rows have."
        )
    return notes


def _blended(report: Report, alone: Report, share: float, table: Table) -> Report:
    """The two estimates are all but perfectly correlated, so their errors are averaged as they are.

    Rows count for less than their number if few have an event, or if their weights are uneven. So
    the odds on the model grow with the ratio of the two variances. An output that the complete rows
    cannot give is the model's.
    """
    own, fields = report.fields, dict(alone.fields)
    ratios = divide(own["se"], fields["se"], 1.0) ** 2
    ratio = max(ratios[np.isfinite(ratios)].mean(), 1.0) if np.isfinite(ratios).any() else 1.0
    share = share * ratio / (share * ratio + (1 - share))
    shares = np.where(np.isnan(own["estimate"]), 1.0, share) + 0 * fields["estimate"]
    for name in "estimate", "se", "ci_low", "ci_high", "ci_df", "ci_scale":
        fields[name] = np.where(
            shares < 1, own[name] + share * (fields[name] - own[name]), fields[name]
        )
    fields |= {name: own[name] for name in ("cc_estimate", "cc_se", "mcar_pvalue")}
    fields |= {"model_share": shares, "efficiency": efficiency(fields["se"], own["cc_se"])}
    if "pvalue" in fields:
        spread = Spread(fields["se"], fields["ci_df"], fields["ci_scale"])
        fields["pvalue"] = spread.pvalue(fields["estimate"]) + 0 * fields["estimate"]
    mostly = bool((shares > 0.5).any())
    fields[IMBALANCE] = np.ones(shares.shape) if mostly else own[IMBALANCE]
    patterns, n = report.patterns, report.n
    gamma, contrast = report.gamma, report.contrast
    if not len(patterns):
        # No pattern has a contrast, so the commonest stands for all the incomplete rows.
        observed, (counts,) = Census.of(
            ~np.isnan(table.chunk().values[:, : len(report.labels)])
        ).table()
        counts = counts * ~observed[:, table.layout.analysis].all(axis=1)
        patterns, n = observed[[counts.argmax()]], counts.sum(keepdims=True)[None]
        gamma = contrast = np.zeros((*shares.shape, 1))
    step = np.nan_to_num(own["cc_estimate"] - fields["estimate"] - inner(gamma, contrast))
    gamma, contrast = with_step(gamma, contrast, step, n / fields["n_rows"][0, 0])
    leading = alone if mostly else report
    return replace(
        leading, fields=fields, gamma=gamma, contrast=contrast, n=n, patterns=patterns,
        n_complete=report.n_complete, uncorrected=np.zeros(1, bool), wild=report.wild or alone.wild,
    )  # fmt: skip


def _filled(request: Request, reader: Reader, table: Table, rows: Array) -> Table:
    """The complete rows and then each other's draws, which share its weight."""
    layout, chunk, statistic = table.layout, table.chunk(), request.statistic
    (values,), width, analysis = chunk.values, len(layout.labels), sorted(set(layout.analysis))
    seen, (weights,) = ~np.isnan(values[:width]), chunk.sample_weights
    weights = weights * (seen.any(axis=0) | statistic.is_total)
    scarce = refuse_strangers(
        seen[analysis], [layout.labels[i] for i in analysis], statistic.needed
    )

    used = [i for i in range(width) if seen[i].any()]
    coded = layout.needs_of("class", "stratum")
    margins = [Margin(values[i], layout.kinds[i] == "category" or i in coded) for i in used]
    margins += _further_predictors(values[width:, weights > 0], margins, weights > 0)
    what = "The outcome model would have {} columns and levels"
    refuse_beyond(_MOST_SCORES, sum(len(m.scores) for m in margins), what, "Name fewer in aux=.")
    model, is_complete = ScoresModel(margins, weights), seen[analysis].all(axis=0)
    complete, lacking = (
        np.flatnonzero((weights > 0) & side) for side in (is_complete, ~is_complete)
    )
    count = int(np.clip(_FILLED_ROWS // max(len(lacking), 1), _FEWEST_DRAWS, _DRAWS))
    drawn = model.draw(lacking, count, np.random.default_rng(request.options.seed))
    source = np.append(complete, drawn.rows.repeat(count))
    donors = {i: np.append(complete, drawn.donors[used.index(i)]) for i in analysis}

    # Fitting the model hides so large a share of each residual.
    restored = np.sqrt(scarce.sum() / max(scarce.sum() - model.width + statistic.parameters, 1))

    def pull(influences: Array) -> Array:
        of_draws = influences[:, len(complete) :].reshape(len(influences), len(lacking), count)
        return model.pull(drawn, np.nan_to_num(of_draws)) * max(restored, 1.0)

    design = Imputed(
        rows=source, sample=table.design, weights=weights, scarce=scarce, pull=pull,
        tilt=lambda changes: np.append(0.0 * complete, model.tilt(drawn, changes)),
        order=np.array([row for row in canonical_order(values) if weights[row]]),
        centred=statistic.is_total and bool(table.design.size),
    )  # fmt: skip
    # A variable of one column comes with that column's donor. Others must be worked out again.
    by_label = {layout.labels[i]: rows[each] for i, each in donors.items()}
    again = cache(lambda: request.read_filled(reader, by_label, rows[source]))
    arrays = []
    for i, (name, needs, role, *_) in enumerate(layout.variables):
        if not set(needs) <= set(analysis):
            arrays.append(np.zeros(len(source)))
        elif len(needs) < 2:
            arrays.append(values[i, donors[needs[0]] if needs else source])
        else:
            arrays.append(np.asarray(again().arrays[i][:], float))
        if np.isnan(arrays[-1]).any():
            raise NotEstimableError(f"The {role} {name!r} cannot be worked out from filled rows.")
    frame = (
        None if table.frame is None else reader.taken(by_label, rows[source]).select(layout.labels)
    )
    filled = Table(
        layout, arrays, weights[source] / np.where(is_complete[source], 1, count), design
    )
    filled.frame, filled.memo["bandwidth"] = frame, table.memo.get("bandwidth")
    return filled


def _further_predictors(variables: Array, margins: list[Margin], inside: Array) -> list[Margin]:
    """The formulas' terms that no row lacks, as far as the complete columns do not hold them."""
    known = [np.ones((1, inside.sum()))] + [
        m.scores[:, inside] for m in margins if m.seen[inside].all()
    ]
    further = []
    for variable in variables[~np.isnan(variables).any(axis=1)]:
        values = np.full(len(inside), np.nan)
        values[inside] = variable
        margin, basis = Margin(values, False), np.vstack(known).T
        scores = margin.scores[:, inside]
        left = scores.T - basis @ np.linalg.lstsq(basis, scores.T, rcond=None)[0]
        if (left**2).sum() > NEGLIGIBLE * len(basis):
            further.append(margin)
            known.append(scores)
    return further


def refuse_strangers(seen: Array, labels: Sequence[Hashable], needed: int) -> Array:
    """Which rows have the scarcest pair of these columns (column, row), if those are enough."""
    pairs = count_shared(seen, seen.T)
    i, j = divmod(int(pairs.argmin()), len(pairs))
    if diagonal(pairs).min() < needed:
        i = j = int(diagonal(pairs).argmin())
    if (rows := int(pairs[i, j])) >= needed:
        return seen[i] & seen[j]
    if i == j:
        finding = f"{rows} observe {labels[i]!r}, and at least {needed} must. Use more data."
        raise NotEstimableError(f"Too few complete rows: {finding}")
    together = f"seen together in only {rows} row(s)" if rows else "never seen together"
    raise NotEstimableError(
        f"The columns {labels[i]!r} and {labels[j]!r} are {together}, so the data cannot tell how "
        "they are related. Leave one of them out."
    )
