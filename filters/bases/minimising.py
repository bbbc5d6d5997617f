"""Options that several filters share, with the behaviour that they choose."""

from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np

from implicitda.filters.base import Count, Filter, Positive, or_auto
from implicitda.filters.bases.inflating import Inflating
from implicitda.filters.belief import Belief
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.factors import compress, compress_by_spectrum
from implicitda.filters.numerics.laplace import LaplaceFit, laplace_fit
from implicitda.filters.numerics.minimise import Minimum, gauss_newton, lbfgs
from implicitda.filters.numerics.quadratic import Quadratic
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.model import Model

Rank = Annotated[Count | Literal["auto"], or_auto("a whole number of at least 1")]

FIXED_RANK = 50
# With rank = "auto": the share of the variance that may be dropped, and the memory for all the
# covariances. Where F proves nearly quadratic, more may go at no loss that we can measure.
_DROPPED, _DROPPED_IF_QUADRATIC = 1e-6, 1e-4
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


class GaussianMinimising(Minimising, Inflating):
    """The options of the filters that carry a Gaussian of at most `rank` directions.

    With `rank="auto"` its spectrum decides how many. `inflation` multiplies its spread before each
    window of `window` observations.
    """

    _smooths: ClassVar[bool] = True

    rank: Rank = FIXED_RANK
    window: Count = 1
    tolerance: Positive = 0.05

    @property
    def _measures_linearity(self) -> bool:
        return self._is_self_tuning or self.rank == "auto"

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.prior(model)

    def background(self, window: Window, belief: Belief) -> Array:
        """The factors that a window starts with."""
        assert belief.factors is not None
        return self._fixed_inflation(window) * belief.factors if window.observed else belief.factors

    def _shortcut(self, cost: Cost, is_linear: bool) -> Quadratic | None:
        """The minimum of a single F, if the filter tunes itself and F is nearly quadratic."""
        may_leap = self._is_self_tuning and self.minimiser != "lbfgs" and self.max_iterations > 1
        if is_linear or not may_leap:
            return None
        return Quadratic.by_leaping(cost.with_rough_curvature(), self.tolerance)

    def _fit(
        self, cost: Cost, is_linear: bool, rng: np.random.Generator, local: Quadratic | None
    ) -> tuple[LaplaceFit, Array]:
        """The Gaussians at the minima, with their rows cut down, and the iterations taken.

        `local` is what `_shortcut` gave.
        """
        tunes = self._is_self_tuning and not is_linear
        if is_linear:
            found = gauss_newton(cost, self.tolerance, self.max_iterations, sketch=False)
            local = Quadratic.near(cost, found)
        elif local is None:
            cost = cost.with_rough_curvature() if tunes else cost
            local = Quadratic.near(cost, self.minimise(cost))
        fit = laplace_fit(cost, local, rng if tunes else None, is_free=not cost.window.observed)
        factors = [self._shortened(rows, is_linear, local.is_nearly_exact) for rows in fit.factors]
        return replace(fit, factors=factors), local.iterations

    def _shortened(self, rows: Array, is_linear: bool, is_quadratic: bool = False) -> Array:
        if self.rank != "auto":
            return compress(rows, self.rank)
        dropped = 0.0 if is_linear else _DROPPED_IF_QUADRATIC if is_quadratic else _DROPPED
        return compress_by_spectrum(rows, dropped, self._most_directions(rows.shape[-1]))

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
        return super().numbers_held(model) * min(self._most_directions(model.size), model.size)

    def _most_directions(self, size: int) -> int:
        if self.rank != "auto":
            return self.rank
        return max(FIXED_RANK, _HELD_NUMBERS // (size * self.ensemble_size))
