"""Under a response model, put predictions in the helpers' gaps, so that one φ_m serves every row.

They come from the columns on which the sides are alike, so the sides are alike in them too.
"""

from dataclasses import replace

import numpy as np

from pandas_cam._cam.blocks import without_gaps
from pandas_cam._engine.layout import Layout
from pandas_cam._engine.linalg import cross, divide, inverse_root
from pandas_cam._engine.rows import Chunk, Rows
from pandas_cam._engine.table import Table
from pandas_cam._response_model.weights import Reweighting
from pandas_cam._typing import Array


def fill_helpers(rows: Rows, layout: Layout, reweighting: Reweighting) -> Rows:
    inside = np.flatnonzero((layout.needs <= reweighting.columns).all(axis=1))
    seen, inputs = layout.available(reweighting.patterns).T[inside], reweighting.inputs
    if not len(gappy := np.flatnonzero(~seen.all(axis=1))):
        return rows
    # Variables with the same gaps share their cross-products.
    _, kinds, kind_of = np.unique(seen[gappy], axis=0, return_index=True, return_inverse=True)

    def sums(chunk: Chunk) -> tuple[Array, Array]:
        (values, known), weights = without_gaps(chunk.values[0, inside]), inputs.weights(chunk)
        return values @ weights, known @ weights

    means = divide(*rows.total(sums))

    def design(chunk: Chunk) -> tuple[Array, Array]:
        centred, known = without_gaps(chunk.values[0, inside] - means[:, None], overwrite=True)
        return np.vstack([np.ones(centred.shape[1]), centred]), known

    def products(chunk: Chunk) -> Array:
        (terms, known), weights = design(chunk), inputs.weights(chunk)
        return np.array([cross(terms * (weights * known[i]), terms) for i in gappy[kinds]])

    usable = np.array([bool(layout.variables[i].role) for i in inside])
    slopes = np.zeros((len(gappy), 1 + len(inside)))
    grams = rows.total(products)[kind_of.ravel()]
    for out, position, gram in zip(slopes, gappy, grams, strict=True):
        sources = np.append(True, usable & usable[position] & (seen & ~seen[position]).any(axis=1))
        root = inverse_root(gram[sources][:, sources])
        out[sources] = root.T @ root @ gram[sources, 1 + position]

    def values(chunk: Chunk) -> Array:
        terms, known = design(chunk)
        predicted = means[gappy, None] + slopes @ terms
        found = np.where(known[gappy], chunk.values[0, inside[gappy]], predicted)
        return np.where(inputs.weights(chunk) > 0, found, np.nan)[None]

    def filled(table: Table) -> Table:
        found = dict(zip(inside[gappy].tolist(), table.computed(values), strict=True))
        return replace(table, arrays=[found.get(i, each) for i, each in enumerate(table.arrays)])

    return rows.mapped(filled)
