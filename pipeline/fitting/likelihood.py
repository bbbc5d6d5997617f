"""The log likelihood of a builder's parameters, as one filter estimates it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicitda.filters.base import Filter
from implicitda.filters.belief import DivergenceError
from implicitda.models.arrays import Array
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.result import result_of
from implicitda.pipeline.assimilation.run import Run
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.config.filter_spec import FilterSpec
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.fitting.parameters import Space

_STRETCHES = 1000


@dataclass(frozen=True, eq=False)
class Likelihood:
    spec: ModelSpec
    space: Space
    method: Filter | FilterSpec
    planned: Schedule
    spread: Callable[[Model, ModelSpec], Model] | None = None

    def __post_init__(self) -> None:
        require(self.planned.has_data.any(), "every value is missing; give data to fit")

    @property
    def filter(self) -> Filter:
        return self.method.build() if isinstance(self.method, FilterSpec) else self.method

    def model(self, point: Array) -> Model:
        spec = self.spec.with_checked(self.space.arguments(point))
        return self.spread(spec.build(), spec) if self.spread else spec.build()

    def at(self, point: Array, rng: np.random.Generator) -> Array:
        """What each stretch of the rows adds. Raises whatever the model or the filter does."""
        rows = Run(self.model(point), self.filter, self.planned, rng).log_likelihoods()
        return np.asarray(
            np.bincount(np.arange(len(rows)) * _STRETCHES // len(rows), rows, _STRETCHES), float
        )

    def __call__(self, point: Array, rng: np.random.Generator) -> Array:
        """Minus infinity where the builder refuses the point, or the model blows up."""
        try:
            with np.errstate(all="ignore"):
                return self.at(point, rng)
        except (DivergenceError, ValueError, ArithmeticError):
            return np.full(_STRETCHES, -np.inf)

    def doubts(self, point: Array, rng: np.random.Generator) -> list[str]:
        """What `assimilate` would warn of."""
        run = Run(self.model(point), self.filter, self.planned, rng)
        return list(map(str, result_of(run)[1]))
