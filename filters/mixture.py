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
from functools import partial
from itertools import repeat
from math import isqrt
from typing import Any, Literal

import numpy as np
from pydantic import model_validator

from implicitda.filters.base import Count
from implicitda.filters.bases.inflating import Analysis, Inflation
from implicitda.filters.bases.minimising import FIXED_RANK, GaussianMinimising, Rank
from implicitda.filters.bases.options import explained
from implicitda.filters.belief import Belief
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.numerics.components import ChildCost, Children, merge, paying_splits, split
from implicitda.filters.numerics.cost import Cost, blocks
from implicitda.filters.numerics.laplace import LaplaceFit
from implicitda.filters.numerics.resampling import has_collapsed, reweigh, systematic
from implicitda.filters.window import Window
from implicitda.models.model import Model

# Splitting is tried where a line misses this share of the variance, divided by `particles` and by
# the number of parents: once the posterior is no Gaussian, less is enough to keep it so.
_NONLINEAR = 1.5
# Components are one Gaussian in effect once their centres make up less of every variance than this.
_COINCIDING = 0.2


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

    @model_validator(mode="before")
    @classmethod
    def _follow_inflation(cls, given: Any) -> Any:
        defaults = {name: each.default for name, each in cls.model_fields.items()}
        if not isinstance(given, Mapping) or {**defaults, **given}["inflation"] == "auto":
            return given
        by_hand = {"rank": FIXED_RANK, "split": "always"}
        return {**{key: each for key, each in by_hand.items() if defaults[key] == "auto"}, **given}

    @property
    def _measures_linearity(self) -> bool:
        return super()._measures_linearity or self.split == "auto"

    def _analyse(
        self, window: Window, belief: Belief, is_linear: bool, rng: np.random.Generator
    ) -> Analysis:
        shorten = partial(self._shortened, is_linear=is_linear)
        parents = merge(belief, self._parent_count(belief), shorten, rng)
        parents = Belief(parents.centres, parents.weights, self.background(window, parents))
        whole = Cost(window, parents.centres, parents.factors)
        may_stay_whole = len(parents.weights) == 1 and (self.split == "auto" or self.particles == 1)
        local = self._shortcut(whole, is_linear) if may_stay_whole else None
        if local is None:
            families = self._families(whole, parents, is_linear, rng)
        else:
            families = [Children.unsplit(whole.size)]
        cost = ChildCost(window, parents, families)
        shares = cost.weights

        parts = blocks(len(shares), window, cost.size * len(window.offsets))
        problems = (cost.take(np.arange(len(shares))[each]) for each in parts)
        found = (self._fit(each, is_linear, rng, local) for each in problems)
        fits, iterations = zip(*found, strict=True)
        fit = LaplaceFit.joined(fits)
        weights, log_likelihood, lost = reweigh(shares, fit.log_evidence)
        forecast = Forecast.pooled(shares, fit.misfits, fit.responses)
        estimates = window.estimates(
            list(map(Belief, fit.centres, repeat(weights), fit.factors)),
            log_likelihood,
            float(np.hstack(iterations).mean()),
            lost,
            # Otherwise one component may well be all that the data call for.
            self.split == "always" and has_collapsed(weights),
            forecast.innovations(window) if window.is_gaussian else None,
            fit.links(cost.starts - belief.mean, weights, self._fixed_inflation(window)),
        )
        return Analysis(estimates, forecast, fit.shrinkage[weights.argmax()])

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        states, calls = super().work(model, gap)
        return states * (self.particles if self.split == "always" else 1), calls

    def _parent_count(self, belief: Belief) -> int:
        if self.split == "auto" and len(belief.weights) > 1:
            between = Belief(belief.centres, belief.weights).std
            if (between**2 <= _COINCIDING * belief.std**2).all():
                return 1
        return isqrt(self.particles)

    def _families(
        self, whole: Cost, parents: Belief, is_linear: bool, rng: np.random.Generator
    ) -> list[Children]:
        count = len(parents.weights)
        extra = systematic(parents.weights, self.particles - count, rng.random())
        sizes = 1 + np.bincount(extra, minlength=count)
        families = [Children.unsplit(whole.size)] * count
        if self.split == "always":
            for parent in np.flatnonzero(sizes > 1).tolist():
                cost = whole.take(np.array([parent]))
                sensitivity = cost.linearise(cost.free_run())[1][-1][0]
                families[parent] = split(sensitivity, sizes[parent], rng)
        elif whole.size and self.particles > 1 and not is_linear:
            threshold = _NONLINEAR / (self.particles * count)
            for parent, children in paying_splits(whole, sizes, threshold, rng).items():
                families[parent] = children
        return families
