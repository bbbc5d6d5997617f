"""A bias of the model's step, as part of the augmented state (Friedland 1969).

It is a random walk, whose `rate` is a share of the increments' variance. A filter that is right has
residuals with no correlation in time. So the bias stays at zero, and costs nothing, until they keep
to one side beyond chance. Its rate then falls with the square of the time, as suits a constant. It
rises whenever they still do, and falls faster if they alternate, as in Kesten's (1958) rule.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from implicitda.filters.learning.sizes import FIRST_WEIGHT, MEMORY, SIGNIFICANT
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.models.uncertainty.rows import Rows, SparseRows

_FIRST_RATE, _QUICK_RATE, _HIGHEST_RATE, _JUMP = 0.02, 0.08, 1.0, 4.0
# The weight of the latest value in a trend.
_SLOW, _QUICK = 0.02, 0.4
_WILD = 3.0


@saveable
class Trend(NamedTuple):
    """A sequential test of whether values go with the `mean` of those before the `latest`.

    `total` sums those products and `squares` their squares, over the `tested` windows. The
    correlation of neighbours in time is left to the test of the gain.
    """

    mean: Array | float = 0.0
    latest: Array | float = 0.0
    total: float = 0.0
    squares: float = 0.0
    tested: float = 0.0

    def judged(self, values: Array, weight: float) -> tuple["Trend", int]:
        """With 1 or -1 if the correlation is beyond chance, and else 0."""
        values = np.clip(np.append(values, values.sum() / sqrt(len(values))), -_WILD, _WILD)
        tested, product = min(self.tested + 1, MEMORY), float(np.sum(values * self.mean))
        kept, mean = 1 - 1 / (tested + FIRST_WEIGHT), self.mean + weight * (self.latest - self.mean)
        total, squares = kept * self.total + product, kept**2 * self.squares + product**2
        if total**2 > SIGNIFICANT * squares:
            return Trend(mean, values, tested=tested / 2), 1 if total > 0 else -1
        return Trend(mean, values, total, squares, tested), 0


@saveable
class Wandering(NamedTuple):
    """`age` counts the windows with a rate. Increments serve where the observed places move."""

    rate: float = 0.0
    age: int = 0
    residuals: Trend = Trend()
    quick: Trend = Trend()
    increments: Trend = Trend()

    def learnt(self, residuals: Array | None, increments: Array, must_wait: bool) -> "Wandering":
        """Both are standardised. It `must_wait` for noise that still rises, or would hide it."""
        residuals = increments if residuals is None else residuals
        age, weight = (
            min(self.age + bool(self.rate), MEMORY),
            np.clip(2 * sqrt(self.rate), _SLOW, _QUICK),
        )
        slow, verdict = self.residuals.judged(residuals, weight)
        quick, is_quick = self.quick.judged(residuals, _QUICK)
        moved, has_moved = self.increments.judged(increments, weight)
        rate = self.rate * (1 - 1 / (age + FIRST_WEIGHT)) ** 2
        if max(verdict, has_moved, is_quick) > 0 and must_wait:
            rate = rate or _FIRST_RATE
        elif max(verdict, has_moved, is_quick) > 0:
            rate = max(rate * _JUMP or _FIRST_RATE, _QUICK_RATE * (is_quick > 0))
        elif min(verdict, has_moved) < 0:
            rate /= _JUMP
        return Wandering(min(rate, _HIGHEST_RATE), age, slow, quick, moved)


def bias_rows(deviations: Array, model: Model) -> Rows:
    """Each variable's bias moves by its own, and each field's as one."""
    from scipy.sparse import csr_array

    size, sizes = model.size, [each.size for each in model.fields]
    columns = np.column_stack([np.arange(size), size + np.repeat(np.arange(len(sizes)), sizes)])
    return SparseRows(csr_array((deviations.repeat(2), columns.ravel(), 2 * np.arange(size + 1))))
