"""Options that several filters share, with the behaviour that they choose."""

from functools import cached_property
from typing import Annotated, Literal

import numpy as np

from implicitda.filters.base import Count, Filter, Positive, or_auto
from implicitda.filters.bases.self_tuning import Linearising
from implicitda.filters.belief import Belief
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.minimise import Minimum, gauss_newton, lbfgs
from implicitda.filters.tuning.laplace import Laplace, Truncation
from implicitda.filters.tuning.part import Choice, chosen
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.model import Model

Rank = Annotated[Count | Literal["auto"], or_auto("a whole number of at least 1")]

FIXED_RANK = 50
# With rank = "auto", the memory for all the covariances.
_HELD_NUMBERS = 40_000_000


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


class GaussianMinimising(Minimising, Linearising):
    """The options of the filters that carry a Gaussian of at most `rank` directions.

    With `rank="auto"` its spectrum decides how many. `inflation` multiplies its spread before each
    window of `window` observations.
    """

    rank: Rank = FIXED_RANK
    window: Count = 1
    tolerance: Positive = 0.05
    truncation: Choice[Truncation] = None

    @cached_property
    def _laplace(self) -> Laplace:
        is_auto = self.inflation == "auto"
        return Laplace(
            self.minimise,
            self.tolerance,
            self.max_iterations,
            is_auto,
            is_auto and self.minimiser != "lbfgs" and self.max_iterations > 1,
            self._second_order,
            chosen(self.truncation, Truncation, self.rank == "auto"),
            self._most_directions,
        )

    def _tests_linearity(self) -> bool:
        return super()._tests_linearity() or bool(self._laplace.truncation)

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.prior(model)

    def background(self, window: Window, belief: Belief) -> Array:
        """The factors that a window starts with."""
        assert belief.factors is not None
        inflation = self._fixed_inflation(window)
        return belief.factors if inflation == 1 else inflation * belief.factors

    def notes(self, model: Model) -> list[str]:
        needed = min(max(model.rank, model.prior.moments.rows.rank), model.size)
        most = self._most_directions(model.size)
        dropped = (
            f"Note: the model's noise or prior has {needed} directions, and rank = {most} "
            "drops the rest, which makes the spread too small; raise rank."
        )
        return super().notes(model) + [dropped] * (needed > most)

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        rank = FIXED_RANK if self.rank == "auto" else self.rank
        directions = min(rank, model.size) + model.rank * gap * self.window / 2
        return 3 * directions + 200 / gap, 20

    def numbers_held(self, model: Model) -> int:
        directions = min(self._most_directions(model.size), model.size)
        return self._gaussians * directions * max(model.size, model.observation_size)

    @property
    def _gaussians(self) -> int:
        """The most for which F is minimised in a large model."""
        return 1

    def _most_directions(self, size: int) -> int:
        if self.rank != "auto":
            return self.rank
        return max(FIXED_RANK, _HELD_NUMBERS // (size * self._gaussians))
