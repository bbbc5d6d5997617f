"""The options of the filters whose spread can be inflated, by a number or by themselves."""

from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Literal

import numpy as np

from implicitda.filters.base import Filter, or_auto
from implicitda.filters.belief import Belief, Estimate
from implicitda.filters.tuning.cycle import Analysis, Cycle
from implicitda.filters.tuning.inflation import AdaptiveInflation
from implicitda.filters.tuning.part import AtLeastOne, Choice, chosen
from implicitda.filters.tuning.restart import Restart
from implicitda.filters.tuning.second_order import SecondOrder
from implicitda.filters.window import Window

Inflation = Annotated[AtLeastOne | Literal["auto"], or_auto("a number of at least 1")]
Edition = Literal[1, 2]


class SelfTuning(Filter):
    """`inflation="auto"` turns on each part that is not set."""

    smooths = True
    _is_global = True

    inflation: Inflation = 1.0
    adaptive_inflation: Choice[AdaptiveInflation] = None
    restart: Choice[Restart] = None

    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        return self._cycle.run(self._analyse, window, belief, rng)

    @abstractmethod
    def _analyse(
        self, window: Window, belief: Belief, is_linear: bool, rng: np.random.Generator
    ) -> Analysis:
        """One window, inflated by `_fixed_inflation`. `is_linear` is false where not measured."""

    @cached_property
    def _cycle(self) -> Cycle:
        inflation = chosen(self.adaptive_inflation, AdaptiveInflation, self.inflation == "auto")
        restart = chosen(self.restart, Restart, self.inflation == "auto")
        given = self._tests_linearity(), self._sampling_bias(), self._edition()
        return Cycle(inflation, restart, *given)

    def _tests_linearity(self) -> bool:
        return self.inflation == "auto"

    def _edition(self) -> int:
        return 2

    def _sampling_bias(self) -> float:
        return 0.0

    def _fixed_inflation(self, window: Window) -> float:
        """A mere forecast is not inflated."""
        return 1.0 if self.inflation == "auto" or not window.observed else self.inflation


class Linearising(SelfTuning):
    """The filters that carry a Gaussian by derivatives, which a part may correct."""

    _family = "gaussians"

    second_order: Choice[SecondOrder] = None
    edition: Edition = 2

    @cached_property
    def _second_order(self) -> SecondOrder | None:
        part = chosen(self.second_order, SecondOrder, self.inflation == "auto")
        first = {"confined": False, "skew": False}
        return part.model_copy(update=first) if part and self.edition < 2 else part

    def _edition(self) -> int:
        return self.edition

    def _tests_linearity(self) -> bool:
        return super()._tests_linearity() or bool(self._second_order)
