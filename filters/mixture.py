"""The implicit mixture filter: every particle is a low-rank Gaussian.

A point particle treats its past as certain, so data can only correct the noise since the last
observation. Here F also has the window's starting state among its unknowns. In each window:

1. Merge the components into about sqrt(particles) parents.
2. Resample: share the particles out among the parents by weight, at least one each.
3. Split each parent into that many narrower children, where its forecast spreads most, but only
   if the window is far enough from linear for it, and narrower children would be much less so.
4. Minimise F for each child, fit a Gaussian there, and weigh it by its evidence.

With one particle this is an iterated reduced-rank Kalman smoother.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from pydantic import model_validator

from implicitda.filters.base import Count
from implicitda.filters.bases.minimising import FIXED_RANK, GaussianMinimising, Rank
from implicitda.filters.bases.options import explained
from implicitda.filters.bases.self_tuning import Inflation
from implicitda.filters.belief import Belief
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.resampling import has_collapsed, reweigh
from implicitda.filters.tuning.cycle import Analysis
from implicitda.filters.tuning.part import Choice
from implicitda.filters.tuning.splitting import Splitting
from implicitda.filters.window import Window
from implicitda.models.model import Model


@explained
class ImplicitMixture(GaussianMinimising):
    """A mixture of up to `particles` Gaussians, which follows posteriors that are far from one.

    By default it needs no tuning. A number for `inflation` means that you tune it yourself: `rank`
    is then 50 and `split` is "always", unless you set them too.
    """

    particles: Count = 10
    inflation: Inflation = "auto"
    rank: Rank = "auto"
    split: Literal["auto", "always"] = "auto"
    splitting: Choice[Splitting] = None

    @model_validator(mode="before")
    @classmethod
    def _follow_inflation(cls, given: Any) -> Any:
        defaults = {name: each.default for name, each in cls.model_fields.items()}
        if not isinstance(given, Mapping) or {**defaults, **given}["inflation"] == "auto":
            return given
        by_hand = {"rank": FIXED_RANK, "split": "always"}
        return {**{key: each for key, each in by_hand.items() if defaults[key] == "auto"}, **given}

    def _analyse(
        self, window: Window, belief: Belief, is_linear: bool, rng: np.random.Generator
    ) -> Analysis:
        laplace, (splitting, particles), always = self._laplace, self._parts, self.split == "always"
        shorten = partial(laplace.shortened, is_linear=is_linear)
        parents = splitting.parents(belief, particles, always, shorten, rng)
        parents = Belief(parents.centres, parents.weights, self.background(window, parents))
        cost, shares = Cost(window, parents.centres, parents.factors), parents.weights
        may_stay_whole = len(shares) == 1 and (particles == 1 or not always)
        local = laplace.leap(cost, is_linear) if may_stay_whole else None
        if local is None:
            cost, shares = splitting.children(cost, parents, particles, always, is_linear, rng)

        fit = laplace.fit(cost, is_linear, rng, local)
        weights, log_likelihood, lost = reweigh(shares, fit.log_evidence)
        forecast = Forecast.pooled(shares, fit.misfits, fit.responses)
        inflation = self._fixed_inflation(window)
        estimates = window.estimates(
            [Belief(fit.centres[row], weights, each) for row, each in enumerate(fit.factors)],
            log_likelihood,
            float(fit.iterations.sum()) / len(weights),
            lost,
            # Otherwise one component may well be all that the data call for.
            always and has_collapsed(weights),
            forecast.innovations(window) if window.is_gaussian else None,
            fit.links(cost, belief, weights, inflation),
            inflation,
        )
        return Analysis(estimates, forecast, lambda: fit.shrinkage()[weights.argmax()])

    @cached_property
    def _parts(self) -> tuple[Splitting, int]:
        """With how many components there may be."""
        return self.splitting or Splitting(), 1 if self.splitting is False else self.particles

    def _tests_linearity(self) -> bool:
        return super()._tests_linearity() or self.split == "auto"

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        states, calls = super().work(model, gap)
        return states * (self.particles if self.split == "always" else 1), calls
