"""How far the data usually move each variable: the unit of a learnt bias, and of added noise.

A variable that the data do not inform has none, and so gets neither. The bias is part of the
augmented state. It gains a variance that falls with the square of the time, so that it is learnt
from all but the first windows, when the filter may have been lost.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from implicitda.filters.base import Filter
from implicitda.filters.belief import Belief
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.learning.sizes import FIRST_WEIGHT, MEMORY
from implicitda.filters.numerics.factors import compress
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array, Mask
from implicitda.models.model import Model

OPENING, WIDEST = 0.5, 5.0
# Of the variable that the data inform best. Draws leave chance correlations below this.
_SLIGHT = 0.05
_FEWEST_HITS = 2
# Of a variable's usual size, for a filter that is certain of everything.
_FIRST_MOVE = 1e-4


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

    def usual(self, model: Model) -> Array:
        """The mean square for a window."""
        squares = (
            self.squares if self.squares.any() else (_FIRST_MOVE * model.sensor.state_scale) ** 2
        )
        return squares * (self.hits >= _FEWEST_HITS)

    def with_bias_opened(
        self, belief: Belief, model: Model, filter: Filter, rng: np.random.Generator
    ) -> Belief:
        """The bias, last in `belief`, gains spread in each variable, and in each field as one."""
        size, age = model.size, self.windows + FIRST_WEIGHT
        unit = np.sqrt(self.usual(model) / age) / max(self.steps, 1e-100) * bool(self.steps)
        own = unit * np.sqrt(OPENING / age)
        fields = np.repeat(np.arange(len(model.fields)), [each.size for each in model.fields])
        if belief.factors is not None and belief.factors.shape[1]:
            rows = np.vstack([np.diag(own), own * (fields == np.unique(fields)[:, None])])
            rows = np.pad(rows[rows.any(axis=1)], ((0, 0), (len(belief.mean) - size, 0)))
            each = np.broadcast_to(rows, (len(belief.weights), *rows.shape))
            factors = compress(np.concatenate([belief.factors, each], axis=1), rows.shape[1])
            return Belief(belief.centres, belief.weights, factors, belief.carried)
        count = len(belief.weights)
        normals = rng.standard_normal((count, size))
        normals += rng.standard_normal((count, len(model.fields)))[:, fields]
        # Inflation would keep an ensemble's bias wide, and chance correlations keep it wandering.
        kept = np.fmin(np.sqrt(WIDEST) * unit / belief.std[-size:], 1.0)
        moves = (kept - 1) * (belief.centres - belief.mean)[:, -size:]
        moves += own * (normals - normals.mean(axis=0))
        moves = np.pad(moves, ((0, 0), (len(belief.mean) - size, 0)))
        return filter._with_members(belief, partial(np.add, moves))
