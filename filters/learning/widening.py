"""Adding variance to some variables of a belief, between two windows."""

from functools import partial

import numpy as np

from implicitda.filters.base import Filter
from implicitda.filters.belief import Belief
from implicitda.filters.numerics.factors import compress
from implicitda.models.uncertainty.rows import Rows


def widened(
    belief: Belief, rows: Rows, variables: slice, filter: Filter, rng: np.random.Generator
) -> Belief:
    """Gaussians gain the `rows`, and members draws of them that leave the mean alone."""
    count, size = belief.centres.shape
    around = (0, 0), (variables.start, size - variables.stop)
    if belief.factors is not None and belief.factors.shape[1]:
        added = np.pad(rows.dense[rows.dense.any(axis=1)], around)
        both = np.concatenate([belief.factors, np.broadcast_to(added, (count, *added.shape))], 1)
        return Belief(belief.centres, belief.weights, compress(both, size), belief.carried)
    normals = rng.standard_normal((count, rows.rank))
    moves = np.pad(rows.times(normals - normals.mean(axis=0)), around)
    return filter._with_members(belief, partial(np.add, moves))
