"""How far the data usually move each variable: the unit of a learnt bias, and of added noise.

A variable that the data do not inform has none, and so gets neither.
"""

from typing import NamedTuple

import numpy as np

from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.learning.sizes import FIRST_WEIGHT, MEMORY
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array, Mask

# Of the variable that the data inform best. Draws leave chance correlations below this.
_SLIGHT = 0.05
_FEWEST_HITS = 2


@saveable
class Increments(NamedTuple):
    """Running means over the `windows`: each variable's `squares` and `variances`, and the `steps`.

    `hits` count the windows in which an ensemble's variable plainly went with the data.
    """

    squares: Array
    variances: Array
    hits: Array
    steps: float = 0.0
    windows: int = 0

    @classmethod
    def start(cls, size: int) -> "Increments":
        return cls(*np.zeros((3, size)))

    def learnt(
        self, increments: Array, std: Array, steps: float, forecast: Forecast, seen: Mask
    ) -> "Increments":
        """`seen` marks the variables that are observed themselves."""
        weight, hits = min(2 / (self.windows + 2), 1.0), self.hits + _FEWEST_HITS * seen
        squares = self.squares + weight * (increments**2 - self.squares)
        variances = self.variances + weight * (std**2 - self.variances)
        if forecast.is_informed is None:
            taken = squares / (squares + variances + 1e-300)
            hits = hits + (taken > _SLIGHT * taken.max()) * (self.windows > FIRST_WEIGHT)
        elif (hits < _FEWEST_HITS).any():
            hits = hits + forecast.is_informed()[: len(hits)]
        steps = self.steps + weight * (steps - self.steps)
        return Increments(squares, variances, hits, steps, min(self.windows + 1, MEMORY))

    def standardised(self, increments: Array) -> Array:
        return np.asarray(increments * (self.hits >= _FEWEST_HITS) / np.sqrt(self.squares + 1e-300))

    @property
    def usual(self) -> Array:
        """The mean square, shared out over a window's steps."""
        return self.squares * (self.hits >= _FEWEST_HITS) / (self.steps or np.inf)
