"""The response model: each row's chance of being in the baseline, whether known or fitted."""

from dataclasses import replace

import numpy as np

from pandas_cam._core.balancing_weights import balancing_weights
from pandas_cam._core.gap_order import steps_to
from pandas_cam._core.linalg import cross, divide, inverse_root
from pandas_cam._core.logistic_weights import logistic_weights
from pandas_cam._core.reweighting import Reweighting, extreme_weights
from pandas_cam._core.rows import FEATURE_ROLES, Table
from pandas_cam._errors import CamError, listing
from pandas_cam._options import Options
from pandas_cam._typing import Array

# The two-sided 0.1% point of the normal distribution.
_IMPLAUSIBLE = 3.29


def taking_part(table: Table) -> Array:
    """The rows that have a weight, and a value in some column or covariate."""
    assert table.covariates is not None
    rows = np.asarray(~np.isnan(table.covariates).all(axis=1))
    for column in table.arrays[: len(table.layout.labels)]:
        rows |= ~np.isnan(column[:])
    return rows if table.weights is None else rows & (table.weights > 0)


def reweight(table: Table, required: list[int], options: Options) -> Reweighting | None:
    """Weights for the rows with the ``required`` columns; None if all rows or none have them."""
    rows = taking_part(table)
    table = table.take(rows.nonzero()[0])
    values = table.chunk().values[0]
    seen = ~np.isnan(values[: len(table.layout.labels)])
    complete = np.asarray(seen[required].all(axis=0))
    if complete.all() or not complete.any():
        return None

    assert table.covariates is not None
    weights = np.ones(len(table)) if table.weights is None else table.weights
    gapless = np.asarray(seen.all(axis=1))
    one_pattern = (seen[~gapless] == complete).all() and not np.isnan(table.covariates).any()
    if options.probability is not None:
        found = _known(table, seen, complete, weights, options)
    elif one_pattern and options.propensity is not ...:
        found = logistic_weights(
            complete, table.covariates, weights, gapless, options.doubly_robust
        )
    else:
        found = _stepwise(table, values, required, weights, options)
        if unused := int((complete & (found.near == 0)).sum()):
            found = replace(found, notes=(*found.notes, _returned_note(unused, table, required)))
    # Only a helper's gaps may be filled, and only for the pooled method's own φ_m.
    fillable = ~table.layout.mask(required) & options.doubly_robust
    return replace(found, columns=found.columns & (gapless | fillable)).among(rows)


def _stepwise(
    table: Table, values: Array, required: list[int], weights: Array, options: Options
) -> Reweighting:
    """The model has the features of φ_m besides the covariates, which makes it doubly robust."""
    assert table.covariates is not None
    layout, width = table.layout, len(table.layout.labels)
    features = {each.tobytes(): each for each in table.covariates.T}
    covariates = len(features)
    features |= {values[i].tobytes(): values[i] for i in layout.with_role(*FEATURE_ROLES, "input")}
    # A category's codes are no feature, so the columns themselves give only their gaps.
    stacked = np.concatenate([values[:width] * 0, list(features.values())])
    given = np.isin(np.arange(len(stacked)), width + np.arange(covariates))
    flexible = options.propensity is ...
    steps = steps_to(stacked, required, given & (not flexible))
    if not flexible and not (steps[-1].earlier & given).any():
        raise CamError(
            f"The gaps cannot depend on propensity={options.propensity!r}, which is missing where "
            "they are. Name columns that the incomplete rows observe. For gaps that depend on the "
            "missing value itself, see shift= on mean."
        )
    return balancing_weights(
        stacked, steps, weights, steps[0].earlier[:width],
        bends=given & flexible, doubly_robust=options.doubly_robust,
    )  # fmt: skip


def _returned_note(count: int, table: Table, required: list[int]) -> str:
    return (
        f"{count} row(s) have {listing(table.layout.labels[i] for i in required)} but lack a "
        "column without which hardly any row does. They are too few to stand for the others, "
        "so propensity= counts them as incomplete. To keep them, leave that column out."
    )


def _known(
    table: Table, seen: Array, complete: Array, weights: Array, options: Options
) -> Reweighting:
    assert table.covariates is not None
    chance = table.covariates[:, 0]
    surprise = weights * (complete / chance - 1)

    def agree(rows: Array) -> Array:
        """Whether as many of these rows are complete as their chances say."""
        return np.abs(rows @ surprise) <= _IMPLAUSIBLE * np.sqrt(
            rows @ (weights**2 * (1 / chance - 1))
        )

    notes = extreme_weights(complete.mean() / chance.min(), "probability")
    if (~complete & (chance == 1)).any() or (
        table.design.clusters is None and not agree(chance > 0)
    ):
        notes += (
            f"probability={options.probability!r} does not fit the gaps: it expects "
            f"{chance.sum():.0f} complete rows, with {(chance == 1).sum()} certain, and there are "
            f"{complete.sum()}, with {(complete & (chance == 1)).sum()} of those. It must hold "
            "each row's chance of being complete. If rows were also lost otherwise, use "
            "propensity=.",
        )
    # A helper that was measured because its row was chosen says nothing about the other rows.
    columns = agree(~seen) & (seen & ~complete).any(axis=1)
    far = weights if options.doubly_robust else divide(weights * ~complete, 1 - chance)
    nothing = np.zeros((len(chance), 0))
    return Reweighting(weights * complete / chance, far, columns, nothing, nothing, notes=notes)


def fill_helpers(table: Table, columns: Array) -> Table:
    """Put predictions in the gaps of these columns, so that one φ_m serves every row.

    They come from these columns alone, so the response model makes both sides alike in them too.
    """
    layout, rows = table.layout, taking_part(table)
    inside = np.flatnonzero((layout.needs() <= columns).all(axis=1)).tolist()
    values = table.chunk().values[0, inside][:, rows]
    seen = ~np.isnan(values)
    if seen.all():
        return table
    weights = (1.0 if table.weights is None else table.weights[rows]) * seen
    means = divide(np.nansum(values * weights, axis=1), weights.sum(axis=1))
    centred = np.where(seen, values - means[:, None], 0.0)
    usable = np.array([bool(layout.variables[i].role) for i in inside])
    arrays = list(table.arrays)
    for position in np.flatnonzero(~seen.all(axis=1)):
        sources = usable & usable[position] & (seen & ~seen[position]).any(axis=1)
        design = np.vstack([np.ones(rows.sum()), centred[sources]])
        root = inverse_root(cross(design * weights[position], design))
        slopes = root.T @ root @ (design @ (weights[position] * centred[position]))
        arrays[inside[position]] = filled = np.full(len(rows), np.nan)
        filled[rows] = np.where(seen[position], values[position], means[position] + slopes @ design)
    return replace(table, arrays=arrays)
