"""Options that several filters share, with the behaviour that they choose."""

from typing import Literal

import numpy as np
from pydantic import Field

from implicitda.filters.base import Count, Filter, Positive
from implicitda.filters.belief import Belief
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.minimise import Minimum, gauss_newton, lbfgs
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.model import Model


class Minimising(Filter):
    """The options of the filters that minimise F to convergence."""

    minimises = True

    minimiser: Literal["gauss-newton", "lbfgs"] = "gauss-newton"
    tolerance: Positive = 1e-3
    max_iterations: Count = 50
    memory: Count = 30

    def minimise(self, cost: Cost) -> Minimum:
        if self.minimiser == "lbfgs":
            return lbfgs(cost, self.tolerance, self.max_iterations, self.memory)
        return gauss_newton(cost, self.tolerance, self.max_iterations)


class GaussianMinimising(Minimising):
    """The options of the filters that carry a Gaussian of at most `rank` directions.

    `inflation` multiplies its spread before each window of `window` observations.
    """

    rank: Count = 50
    inflation: float = Field(default=1.0, ge=1)
    window: Count = 1
    tolerance: Positive = 0.05

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.prior(model)

    def background(self, window: Window, belief: Belief) -> Array:
        """The factors that a window starts with. A mere forecast is not inflated."""
        assert belief.factors is not None
        return self.inflation * belief.factors if window.observed else belief.factors

    def notes(self, model: Model) -> list[str]:
        needed = min(max(model.rank, model.initial_factor.shape[1]), model.size)
        dropped = (
            f"Note: the model's noise or prior has {needed} directions, and rank = {self.rank} "
            "drops the rest, which makes the spread too small; raise rank."
        )
        return super().notes(model) + [dropped] * (needed > self.rank)

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        directions = min(self.rank, model.size) + model.rank * gap * self.window / 2
        return self.ensemble_size * (3 * directions + 200 / gap), 20

    def numbers_held(self, model: Model) -> int:
        return super().numbers_held(model) * min(self.rank, model.size)
