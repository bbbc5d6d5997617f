"""The implicit mixture filter: every particle is a low-rank Gaussian.

A point particle treats its past as certain, so data can only correct the noise since the last
observation. Here F also has the window's starting state among its unknowns. In each window:

1. Merge the components into about sqrt(particles) parents.
2. Resample: share the particles out among the parents by weight, at least one each.
3. Split each parent into that many narrower children, where its forecast spreads most.
4. Minimise F for each child, fit a Gaussian there, and weigh it by its evidence.

With one particle this is an iterated reduced-rank Kalman smoother.
"""

from math import isqrt

import numpy as np

from implicitda.filters.base import Count
from implicitda.filters.belief import Belief, Estimate
from implicitda.filters.families.minimising import GaussianMinimising
from implicitda.filters.numerics.components import ChildCost, Children, merge, split
from implicitda.filters.numerics.cost import Cost, blocks
from implicitda.filters.numerics.laplace import laplace_fit
from implicitda.filters.numerics.resampling import has_collapsed, reweigh, systematic
from implicitda.filters.window import Window


class ImplicitMixture(GaussianMinimising):
    """A mixture of `particles` Gaussians. More of them follow posteriors further from Gaussian."""

    particles: Count = 10

    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        parents = merge(belief, isqrt(self.particles), self.rank, rng)
        parents = Belief(parents.centres, parents.weights, self.background(window, parents))
        cost = ChildCost(window, parents, self._families(window, parents, rng))
        shares = cost.weights

        fits, iterations = [], []
        for block in blocks(len(shares), window, cost.size * len(window.offsets)):
            part = cost.take(np.arange(len(shares))[block])
            found = self.minimise(part)
            fits.append(laplace_fit(part, found, self.rank))
            iterations.append(found.iterations)
        evidence = np.concatenate([fit.log_evidence for fit in fits])
        weights, log_likelihood, lost = reweigh(shares, evidence)
        centres = np.concatenate([fit.centres for fit in fits], axis=1)
        factors = np.concatenate([fit.factors for fit in fits], axis=1)
        beliefs = [Belief(each, weights, rows) for each, rows in zip(centres, factors, strict=True)]
        mean_iterations = float(np.hstack(iterations).mean())
        return window.estimates(
            beliefs, log_likelihood, mean_iterations, lost, has_collapsed(weights)
        )

    def _families(
        self, window: Window, parents: Belief, rng: np.random.Generator
    ) -> list[Children]:
        count = len(parents.weights)
        extra = systematic(parents.weights, self.particles - count, rng.random())
        whole = Cost(window, parents.centres, parents.factors)
        families = []
        for parent, children in enumerate(1 + np.bincount(extra, minlength=count)):
            sensitivity = np.zeros((whole.size, 0))
            if children > 1:
                cost = whole.take(np.array([parent]))
                sensitivity = cost.linearise(cost.free_run())[1][-1][0]
            families.append(split(sensitivity, children, rng))
        return families
