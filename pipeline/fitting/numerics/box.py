"""The bounds of the parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from implicitda.models.arrays import Array, Mask

_LARGEST_EXPONENT = 200.0
_WIDEST = 1.0


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds, and free coordinates that fill them: a logarithm for one bound, a logit for two.

    A parameter with no bound is measured in its `units`.
    """

    lower: Array
    upper: Array
    units: Array

    @cached_property
    def is_bounded(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def free(self, point: Array) -> Array:
        above, below = (
            np.log(np.maximum(np.where(np.isfinite(each), each, 1.0), np.exp(-_LARGEST_EXPONENT)))
            for each in (point - self.lower, self.upper - point)
        )
        return np.where(self.is_bounded, above - below, point / self.units)

    def bounded(self, free: Array) -> Array:
        ratio = np.exp(np.clip(free, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        lower, upper = np.where(has_lower, self.lower, 0.0), np.where(has_upper, self.upper, 0.0)
        between = np.clip((lower + upper * ratio) / (1 + ratio), lower, upper)
        above = np.where(has_upper, between, lower + ratio)
        return np.where(has_lower, above, np.where(has_upper, upper - 1 / ratio, free * self.units))

    def slopes(self, point: Array) -> Array:
        """Of the parameters in their free coordinates."""
        with np.errstate(divide="ignore"):
            slopes = 1 / (1 / (point - self.lower) + 1 / (self.upper - point))
        return np.where(self.is_bounded, slopes, self.units)

    def inside(self, point: Array, margins: Array) -> Array:
        margins = np.minimum(margins, (self.upper - self.lower) / 2)
        return np.clip(point, self.lower + margins, self.upper - margins)

    def without(self, index: int) -> "Box":
        return Box(*(np.delete(each, index) for each in (self.lower, self.upper, self.units)))


def narrowed(box: Box, rows: Array) -> Array:
    """Rows in free coordinates, of which none moves a bounded parameter by more than `_WIDEST`."""
    left, values, _ = np.linalg.svd(rows * box.is_bounded)
    if values[0] <= _WIDEST:
        return rows
    return np.asarray((_WIDEST / np.maximum(values, _WIDEST))[:, None] * left.T @ rows)
