"""One step back for Gaussians and ensembles: the earlier state, regressed on the later one.

This is the smoother of Rauch, Tung and Striebel, in square-root form. The later state is read in
the standard normal coordinates of its own estimate, where each step back is a contraction. So
singular noise needs no special case, and variance that a filter added or dropped is accounted for.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.belief import Belief, Link
from implicitda.filters.numerics.factors import (
    ROUNDING,
    cancelling_product,
    compress,
    coordinates_of,
)
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array, deviations
from implicitda.models.geometry import Geometry

_UNCHANGED = 1e-11
_LEAST_WIDTH = 1e-14


@saveable
@dataclass(frozen=True, eq=False)
class Regression:
    """`earlier = shift + later @ reading @ gain`, plus noise with the rows `rest`.

    Each state is measured from the mean of its estimate. Nothing at all is known along `flat`.
    """

    shift: Array
    reading: Array
    gain: Array
    rest: Array
    flat: Array | None = None

    @classmethod
    def of(cls, link: Link, before: Belief, after: Belief) -> "Regression":
        """`before` and `after` are the two estimates, as the filter carried them on."""
        shift, rows, later = link.earlier.mean, link.earlier.factor(), link.later.factor()
        # The rounding of a certain variable, such as a clock, would pass for a perfect predictor.
        varies = link.later.std > _LEAST_WIDTH * np.abs(link.later.mean)
        if link.later.flat is not None and len(link.later.flat):
            return cls._diffuse(link)
        if np.allclose(link.later.std[varies], after.std[varies], _UNCHANGED, 0):
            reading, gain, rest = _least_squares(rows, later * varies)
        else:
            reading = coordinates_of(after.factor() * varies)
            left, correlations, right = np.linalg.svd(later @ reading, full_matrices=False)
            correlations = np.minimum(correlations, 1.0)[:, None]
            shared = left.T @ rows
            gain = right.T @ (correlations * shared)
            rest = rows - left @ ((1 - np.sqrt(1 - correlations**2)) * shared)
        if (most := np.max(link.widening)) > 1:
            # Inflation counts as noise, which leaves a share of the variance beyond later data.
            shift, gain, rest = (each / (most * link.widening) for each in (shift, gain, rest))
            rest = np.vstack([rest, np.sqrt(1 - most**-2) * before.factor()])
        return cls(shift, reading, gain, compress(rest, len(shift)))

    @classmethod
    def _diffuse(cls, link: Link) -> "Regression":
        """Along each flat direction, a later variable gives the earlier state away exactly."""
        assert link.earlier.flat is not None
        assert link.later.flat is not None
        size = len(link.earlier.mean)
        flat = np.hstack([link.earlier.flat, link.later.flat])
        kept: Array = np.eye(2 * size)
        while flat[:, size:].any():
            row, column = np.unravel_index(np.abs(flat[:, size:]).argmax(), (len(flat), size))
            step = np.eye(2 * size)
            step[size + column] -= flat[row] / flat[row, size + column]
            flat, kept = (cancelling_product(e, step) for e in (np.delete(flat, row, axis=0), kept))
        rows = cancelling_product(np.hstack([link.earlier.factor(), link.later.factor()]), kept)
        reading, gain, rest = _least_squares(rows[:, :size], rows[:, size:])
        whole = kept[size:, size:] @ reading @ gain - kept[size:, :size]
        return cls(link.earlier.mean, np.eye(size), whole, rest, flat[:, :size])

    def back(self, later: Belief, geometry: Geometry | None) -> Belief:
        rows, mean = later.factor(), later.mean
        reading, gain, rest = self._readable(deviations(rows) + np.abs(mean))
        rows = _shortened(np.vstack([rows @ reading @ gain, rest]), len(self.rest))
        flat = self.flat
        if later.flat is not None and flat is not None:
            flat = np.vstack([flat, cancelling_product(later.flat, gain)])
        return Belief((self.shift + mean @ reading @ gain)[None], np.ones(1), rows[None], flat=flat)

    def drawn(self, later: Array, geometry: Geometry | None, rng: np.random.Generator) -> Array:
        reading, gain, rest = self._readable(np.abs(later).max(axis=0))
        noise = rng.standard_normal((len(later), len(rest))) @ rest
        return np.asarray(self.shift + later @ reading @ gain + noise)

    def _readable(self, sizes: Array) -> tuple[Array, Array, Array]:
        """A direction so narrow that the later state's rounding would fill it says nothing."""
        if self.flat is not None:
            return self.reading, self.gain, self.rest
        is_read = sizes @ np.abs(self.reading) * ROUNDING < 1
        rest = np.vstack([self.rest, self.gain[~is_read]])
        return self.reading[:, is_read], self.gain[is_read], rest


def _least_squares(earlier: Array, later: Array) -> tuple[Array, Array, Array]:
    """For a filter that changed nothing. It keeps its digits under a very wide prior."""
    reading = coordinates_of(later, _LEAST_WIDTH)
    left, triangle = np.linalg.qr(later @ reading)
    shared = left.T @ earlier
    return reading, np.linalg.solve(triangle, shared), earlier - left @ shared


def _shortened(rows: Array, fewest: int) -> Array:
    """Rows of an ensemble all lie in its span, so they never need be many more than its members."""
    return compress(rows, rows.shape[1] if rows.shape[1] <= 2 * fewest else fewest)
