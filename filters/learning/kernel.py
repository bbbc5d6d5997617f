"""Keeping the parameters of particles alive, by the shrunken kernel of Liu and West (2001).

Resampling only ever loses values of a constant. Here each is drawn towards its regression on the
state, and gains as much noise as that takes, so the joint mean and covariance stay as they were.
"""

import numpy as np

from implicitda.filters.belief import Belief
from implicitda.filters.numerics.factors import coordinates_of, triangle
from implicitda.models.arrays import Array

_PARTICLES_A_VARIABLE = 20


def rejuvenated(belief: Belief, constants: Array, rng: np.random.Generator) -> Belief:
    """`constants` `(n, p)` stand for the last variables of `belief`."""
    (count, size), alive = constants.shape, belief.weights > 0
    weights, effective = belief.weights[alive], belief.effective_size
    states = Belief(belief.centres[alive, :-size], weights)
    rest = constants[alive] - weights @ constants[alive]
    if effective > _PARTICLES_A_VARIABLE * states.mean.size:
        places = (states.centres - states.mean) @ coordinates_of(states.factor())
        rest = rest - places @ ((weights * places.T) @ rest)
    bandwidth = (4 / (count * (size + 2))) ** (2 / (size + 4))
    # Weights lose the share 1 / effective of a variance, which is given back.
    lost = (rest - rest.mean(axis=0)) / np.sqrt(len(rest) * effective)
    rows = triangle(np.vstack([np.sqrt(bandwidth * weights)[:, None] * rest, lost]))
    centres = belief.centres.copy()
    centres[alive, -size:] = constants[alive] + (np.sqrt(1 - bandwidth) - 1) * rest
    centres[alive, -size:] += rng.standard_normal((len(rest), len(rows))) @ rows
    return Belief(centres, belief.weights, carried=belief.carried)
