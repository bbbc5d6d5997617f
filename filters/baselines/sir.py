"""Sampling-importance-resampling: the model alone moves the particles, and the data weigh them."""

from functools import reduce
from itertools import pairwise

import numpy as np

from implicitda.filters.base import Count
from implicitda.filters.bases.options import explained
from implicitda.filters.bases.particle import ParticleFilter, Proposal, forecast
from implicitda.filters.window import Window
from implicitda.models.arrays import Array, Indices, side_by_side, squares


def bootstrap(
    window: Window, parents: Array, lineage: Indices, rng: np.random.Generator
) -> Proposal:
    states = [forecast(window, parents, lineage, window.offsets[0], rng)]
    for first, last in pairwise(window.offsets):
        states.append(window.free_run(states[-1], first, last, rng))
    pairs = list(zip(window.likelihoods, states, strict=True))
    if not (window.is_gaussian and window.model.sensor.periods is None):
        return Proposal(states, reduce(np.add, [each.log_density(x) for each, x in pairs]))
    residuals = side_by_side([each.residual(x) for each, x in pairs])
    return Proposal(states, window.log_normaliser - squares(residuals) / 2, unsteered=residuals)


@explained
class SIR(ParticleFilter):
    """The bootstrap particle filter: run the model freely, and weigh by the likelihood.

    It is exact with enough particles, which only a few variables allow.
    """

    _runs_members = True

    particles: Count = 1000

    def propose(
        self, window: Window, parents: Array, lineage: Indices, rng: np.random.Generator
    ) -> Proposal:
        return bootstrap(window, parents, lineage, rng)
