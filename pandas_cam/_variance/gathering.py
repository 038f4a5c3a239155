"""Take blocks of influences to scores in one pass, through the design and a response model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pandas_cam._cam.blocks import Block
from pandas_cam._response_model.weights import Reweighting
from pandas_cam._typing import Array
from pandas_cam._variance.design import Design
from pandas_cam._variance.scores import Scores


def both_sides(block: Block, near: Array, far: Array) -> Array:
    if block.has_near and block.has_far:
        return near + far
    return near if block.has_near else far


class Gathered(NamedTuple):
    by_design: Any
    # How the outputs move with the response model's coefficients, if it has any.
    gradient: Array | None


@dataclass(frozen=True)
class Gatherer:
    """A row's pull through fitted weights needs a gradient that is known only after the pass.

    So the weights' own scores are gathered as more outputs, and folded in at the end.
    """

    design: Design
    reweighting: Reweighting | None

    def __call__(
        self, block: Block, near: Array, far: Array, gaps: Array | None = None
    ) -> Gathered:
        """For influences (cell, output, row) on either side."""
        total = both_sides(block, near, far)
        gradient = None
        if self.reweighting is not None and self.reweighting.terms is not None:
            terms = block.kept(self.reweighting.terms_of)
            gradient = terms.gradient(near, far)
            total = terms.restored(terms.scores(after=total[0]))[None]
            more = (0, 0), (0, 0), (0, gradient.shape[-1]), (0, 0)
            gaps = None if gaps is None else np.pad(gaps, more)
        labels = None if self.design.independent else block.labels
        return Gathered(self.design.gather(total, labels, gaps), gradient)

    def scores(self, gathered: Gathered) -> Scores:
        ids, values = self.design.scores_from(gathered.by_design)
        if self.reweighting is None or gathered.gradient is None:
            return Scores(ids, values)
        own, fitted = np.split(values, [gathered.gradient.shape[1]], axis=1)
        return Scores(ids, own + gathered.gradient @ self.reweighting.inverse @ fitted)
