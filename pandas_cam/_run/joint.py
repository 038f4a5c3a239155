"""The covariance of all the estimates of a call, across groups, cells and columns."""

from collections.abc import Sequence

import numpy as np

from pandas_cam._arrays import Array, correlation, outer, symmetric_power
from pandas_cam._cam.estimates import Estimates
from pandas_cam._cam.uncertainty.row_influences import Influences
from pandas_cam._variance.design import Scores
from pandas_cam._variance.serial import Serial


class Joint:
    """Gathers the parts' correlations. Estimates are in the order (cell, variable, output)."""

    def __init__(self, cells: int, variables: int, separate: bool, most: int) -> None:
        """``separate`` cells share no rows, clusters or strata. It takes ``most`` estimates."""
        self._cells, self._variables, self._most, self._wanted = cells, variables, most, True
        self._in_blocks = variables == 1 and (separate or cells == 1)
        # Each variable's outputs. Until all are known, places run (variable, cell, output).
        self._outputs: dict[int, int] = {}
        self._blocks: list[tuple[Array, Array]] = []
        self._scores: list[tuple[Array, Scores]] = []
        # By their first cell: parts whose rows can be gone through once, for all the variables.
        self._streams: dict[int, list[tuple[Array, Influences]]] = {}

    def add(self, variable: int, estimates: Estimates, cells: Array, rows: Array | None) -> None:
        """Take a part. ``rows`` (cell, row) names its rows, with -1 for padding.

        Without them, no row may lie in two cells.
        """
        outputs, influences = estimates.gamma.shape[1], estimates.influences
        self._outputs[variable] = outputs
        fewest = sum(self._outputs.values()) + self._variables - len(self._outputs)
        self._wanted &= 1 < self._cells * fewest <= self._most
        if not self._wanted or np.isnan(estimates.fields["se"]).all():
            return
        earlier = sum(count for other, count in self._outputs.items() if other < variable)
        places = self._cells * earlier + cells[:, None] * outputs + np.arange(outputs)
        if self._in_blocks:
            self._blocks += zip(places, _own_covariance(estimates).swapaxes(0, 1), strict=True)
        elif influences is None:
            self._wanted = False
        elif isinstance(influences, Scores):
            self._scores.append((places[0], influences._replace(values=influences.values[:, 0])))
        elif rows is None:
            self._streams.setdefault(int(cells[0]), []).append((places, influences.lean()))
        else:
            layers, design = influences.by_row(), influences.design
            for cell, place in enumerate(places):
                if np.isnan(estimates.fields["se"][cell]).all():
                    continue
                real = rows[cell] >= 0
                scores = influences.scores_of(
                    layers[:, :, cell : cell + 1, :, real], rows[cell, real]
                )
                values = scores.values[:, 0]
                if isinstance(design, Serial) and outputs > 1:
                    values = _aligned(values, _own_covariance(estimates)[:, cell])
                self._scores.append((place, Scores(scores.ids, values)))

    def covariance(self, estimates: Estimates) -> Array | None:
        """That of the estimates and of the baseline, (2, estimate, estimate), if it is known."""
        if not self._wanted:
            return None
        se = np.array([estimates.fields[name].ravel() for name in ("se", "cc_se")])
        total = np.zeros((2, se.shape[1], se.shape[1]))
        self._gather_streams()
        if self._scores:
            places, scores = zip(*self._scores, strict=True)
            self._blocks.append((np.concatenate(places), _products(scores)))
        for place, block in self._blocks:
            total[:, place[:, None], place] = block
        ends = self._cells * np.cumsum(list(self._outputs.values()))
        by_variable = np.split(np.arange(ends[-1]), ends[:-1])
        order = np.hstack([each.reshape(self._cells, -1) for each in by_variable]).ravel()
        return correlation(total[:, order[:, None], order]) * outer(se, se)

    def _gather_streams(self) -> None:
        stacks = {
            first: Influences.stacked([influences for _, influences in parts])
            for first, parts in self._streams.items()
        }
        if not stacks:
            return
        rows = next(iter(stacks.values())).rows
        scores = rows.each(lambda first: stacks[first].scores(first), stacks)
        for parts, (ids, values) in zip(self._streams.values(), scores, strict=True):
            places = np.hstack([places for places, _ in parts])
            if len(places) == 1:
                self._scores.append((places[0], Scores(ids, values[:, 0])))
            else:
                # Only cells that have nothing in common share a batch.
                blocks = Scores(ids, values).covariance().swapaxes(0, 1)
                self._blocks += zip(places, blocks, strict=True)


def _own_covariance(estimates: Estimates) -> Array:
    cells, outputs = estimates.gamma.shape[:2]
    if outputs == 1:
        return np.ones((2, cells, 1, 1))
    if estimates.covariance is not None:
        return estimates.covariance
    assert isinstance(estimates.influences, Influences)
    return estimates.influences.scores().covariance()


def _aligned(scores: Array, covariance: Array) -> Array:
    """Scores on shared times, turned to have the correlations that the cell's own times give."""
    on_shared = scores @ scores.swapaxes(1, 2)
    size = np.sqrt(on_shared.diagonal(0, 1, 2))[..., None]
    turn = symmetric_power(correlation(covariance), 0.5) @ symmetric_power(
        correlation(on_shared), -0.5
    )
    return turn @ (scores / np.where(size > 0, size, 1.0))


def _products(parts: Sequence[Scores]) -> Array:
    """Sums of products of scores (2, output, id), over the ids that two parts share."""
    from scipy.sparse import csr_array, vstack

    if all(np.array_equal(part.ids, parts[0].ids) for part in parts):
        return Scores(parts[0].ids, np.concatenate([part.values for part in parts], 1)).covariance()
    ids = np.unique(np.concatenate([part.ids for part in parts]))
    matrices = []
    for kind in range(2):
        blocks = []
        for part in parts:
            outputs, size = part.values.shape[1:]
            layout = np.tile(ids.searchsorted(part.ids), outputs), np.arange(outputs + 1) * size
            blocks.append(csr_array((part.values[kind].ravel(), *layout), (outputs, len(ids))))
        matrix = vstack(blocks, format="csr")
        matrices.append((matrix.multiply(np.sign(ids + 0.5)) @ matrix.T).toarray())
    return np.array(matrices)
