"""A radius from the ensemble."""

from typing import NamedTuple

import numpy as np

from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.models.parts import separations_of
from implicitda.models.uncertainty.tapering import RADII_AN_OCTAVE


@saveable
class Correlations(NamedTuple):
    squares: Array
    radius: float
    windows: int


def followed(state: Correlations | None, model: Model, members: Array) -> Correlations:
    pairs = separations_of(model)
    squares, windows = pairs.squares(members[:, pairs.variables]), 1
    if state:
        windows = state.windows + 1
        squares = state.squares + max(2 / (windows + 1), 0.01) * (squares - state.squares)
    radius = pairs.half_width(squares, len(members))
    return Correlations(
        squares, 2 ** (round(np.log2(radius) * RADII_AN_OCTAVE) / RADII_AN_OCTAVE), windows
    )
