"""The filters whose spread can be inflated, by a number or by themselves.

With `inflation = "auto"`, and once the model has shown that it is not linear:

- a Gaussian gains the model's terms of second order, from `numerics.nonlinearity`;
- the spread is multiplied by what the innovations ask for, from `innovations.inflation`;
- after sustained disagreement with the data, the forecast is widened in every direction.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from implicitda.filters.base import Filter, or_auto
from implicitda.filters.belief import Belief, Estimate
from implicitda.filters.innovations import cusum
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.innovations.inflation import Tuning
from implicitda.filters.numerics.nonlinearity import is_affine
from implicitda.filters.window import Window, split_at_first_observation
from implicitda.models.arrays import Array

Inflation = Annotated[
    Annotated[float, Field(ge=1)] | Literal["auto"], or_auto("a number of at least 1")
]


@dataclass(frozen=True, eq=False)
class Analysis:
    """A window's estimates, with what tuning learns from.

    `shrinkage` `(m,)` is each variable's last deviation before the data over that after.
    """

    estimates: list[Estimate]
    forecast: Forecast
    shrinkage: Array


class Inflating(Filter):
    inflation: Inflation = 1.0

    @abstractmethod
    def _analyse(
        self, window: Window, belief: Belief, is_linear: bool, rng: np.random.Generator
    ) -> Analysis:
        """One window, inflated by `_fixed_inflation`. `is_linear` is false where not measured."""

    @property
    def _is_self_tuning(self) -> bool:
        return self.inflation == "auto"

    @property
    def _measures_linearity(self) -> bool:
        return self._is_self_tuning

    @property
    def _sampling_bias(self) -> float:
        return 0.0

    def _fixed_inflation(self, window: Window) -> float:
        """A mere forecast is not inflated."""
        return 1.0 if self.inflation == "auto" or not window.observed else self.inflation

    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        if not self._measures_linearity:
            estimates = self._analyse(window, belief, False, rng).estimates
            return [replace(each, inflation=self._fixed_inflation(window)) for each in estimates]
        tuning = belief.carried if isinstance(belief.carried, Tuning) else Tuning.starting(belief)
        # Draws of its own leave the filter's random numbers alone on a linear model.
        if tuning.is_linear and not is_affine(window, belief, np.random.default_rng(window.start)):
            tuning = replace(tuning, is_linear=False)
        if self._is_self_tuning and window.observed and window.is_gaussian and not tuning.is_linear:
            estimates, tuning = self._tuned(window, belief, tuning, rng)
        else:
            estimates = self._analyse(window, belief, tuning.is_linear, rng).estimates
            estimates = [replace(e, inflation=self._fixed_inflation(window)) for e in estimates]
        *earlier, last = estimates
        belief = replace(last.belief, carried=tuning.having_seen(last.belief))
        return [*earlier, replace(last, belief=belief)]

    def _tuned(
        self, window: Window, belief: Belief, tuning: Tuning, rng: np.random.Generator
    ) -> tuple[list[Estimate], Tuning]:
        belief, inflation = tuning.inflated(belief), tuning.inflation
        if tuning.has_lost_the_truth and window.likelihoods[0].size:
            analysis = self._restarted(window, belief, tuning, rng)
            # Half the evidence stays, so that a second try follows soon if this one fails.
            tuning = replace(tuning, evidence=cusum.THRESHOLD / 2, shrinkage=1.0)
        else:
            analysis = self._analyse(window, belief, False, rng)
            if link := analysis.estimates[0].link:
                link = replace(link, widening=tuning.widening)
                analysis.estimates[0] = replace(analysis.estimates[0], link=link)
            innovations = [each.innovation for each in analysis.estimates if each.innovation]
            tuning = tuning.after_data(
                analysis.forecast.conditioned, innovations, analysis.shrinkage, self._sampling_bias
            )
        return [replace(each, inflation=inflation) for each in analysis.estimates], tuning

    def _restarted(
        self, window: Window, belief: Belief, tuning: Tuning, rng: np.random.Generator
    ) -> Analysis:
        """Widen at the observation, not at the window's start, where F would have many valleys."""
        before, rest = split_at_first_observation(window)
        [ahead] = self._analyse(before, belief, False, rng).estimates
        forecast = Forecast.sampled(rest, ahead.belief, rng)
        widened = tuning.widened(rest, ahead.belief, forecast, rng)
        analysis = self._analyse(rest, widened, False, rng)
        estimates = [
            replace(each, innovation=innovation)
            for each, innovation in zip(analysis.estimates, forecast.innovations(rest), strict=True)
        ]
        first = estimates[0]
        # What was believed while the truth was lost cannot be mended from here.
        estimates[0] = replace(
            first, restarted=widened is not ahead.belief, lost=first.lost + ahead.lost, link=None
        )
        return replace(analysis, estimates=estimates)
