"""One step back for Gaussians and ensembles: the earlier state, regressed on the later one.

This is the smoother of Rauch, Tung and Striebel, in square-root form. The later state is read in
the standard normal coordinates of its own estimate, where each step back is a contraction. So
singular noise needs no special case, and variance that a filter added or dropped is accounted for.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.belief import Belief, Link
from implicitda.filters.numerics.factors import compress, coordinates_of
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array
from implicitda.models.geometry import Geometry


@saveable
@dataclass(frozen=True, eq=False)
class Regression:
    """`earlier = shift + later @ reading @ gain`, plus noise with the rows `rest`.

    Each state is measured from the mean of its estimate.
    """

    shift: Array
    reading: Array
    gain: Array
    rest: Array

    @classmethod
    def of(cls, link: Link, before: Belief, after: Belief) -> "Regression":
        """`before` and `after` are the two estimates, as the filter carried them on."""
        reading = coordinates_of(after.factor())
        shift, rows = link.earlier.mean, link.earlier.factor()
        left, correlations, right = np.linalg.svd(
            link.later.factor() @ reading, full_matrices=False
        )
        correlations = np.minimum(correlations, 1.0)[:, None]
        shared = left.T @ rows
        gain = right.T @ (correlations * shared)
        rest = rows - left @ ((1 - np.sqrt(1 - correlations**2)) * shared)
        if (most := np.max(link.widening)) > 1:
            # Inflation counts as noise, which leaves a share of the variance beyond later data.
            shift, gain, rest = (each / (most * link.widening) for each in (shift, gain, rest))
            rest = np.vstack([rest, np.sqrt(1 - most**-2) * before.factor()])
        return cls(shift, reading, gain, compress(rest, len(shift)))

    def back(self, later: Belief, geometry: Geometry | None) -> Belief:
        rows = np.vstack([later.factor() @ self.reading @ self.gain, self.rest])
        mean = self.shift + later.mean @ self.reading @ self.gain
        return Belief.equally_weighted(mean[None], _shortened(rows, len(self.rest))[None])


def _shortened(rows: Array, fewest: int) -> Array:
    """Rows of an ensemble all lie in its span, so they never need be many more than its members."""
    return compress(rows, rows.shape[1] if rows.shape[1] <= 2 * fewest else fewest)
