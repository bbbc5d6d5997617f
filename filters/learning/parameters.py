"""Keeping the spread of a model's parameters right, since no noise ever renews it."""

import numpy as np

from implicitda.filters.belief import Belief
from implicitda.filters.learning.sizes import FIRST_WEIGHT
from implicitda.filters.numerics.factors import coordinates_of, triangle
from implicitda.models.arrays import Array
from implicitda.models.uncertainty.rows import DenseRows, Rows

_PARTICLES_A_VARIABLE = 20
_FADING = 1.5
_WINDOWS_A_MEMBER = 3


def fading(constants: Belief, prior: Array, windows: int) -> Rows:
    """A linearisation about poor first guesses gives wrong answers, which must be forgotten.

    With these rows, a window weighs by a power of its number. No parameter grows past its `prior`.
    """
    if constants.factors is None:  # chance correlations narrow them too, as 1 / members
        windows = min(windows, _WINDOWS_A_MEMBER * len(constants.weights))
    taken = np.maximum(1 - (constants.std / prior) ** 2, 0.0)
    return DenseRows(
        triangle(constants.factor()) * np.sqrt(taken * _FADING / (windows + FIRST_WEIGHT))
    )


def rejuvenated(belief: Belief, constants: Array, rng: np.random.Generator) -> Belief:
    """The shrunken kernel of Liu and West (2001), since resampling only ever loses values.

    `constants` `(n, p)` stand for the last variables of `belief`. Each is drawn towards its
    regression on the state, and gains as much noise as that takes, so the joint moments stay.
    """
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
