"""From a variable's cells to any place: horizontally, between levels, and beside coasts.

Cells that are masked drop out, and the weights of the others are scaled to sum to 1.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.models.arrays import Array, Indices, Mask
from implicitda.pipeline.grids.layers import Layers
from implicitda.pipeline.grids.meshes import Stencil, on_a_line

# Of the weight. With less in active cells, a place is on land. A corner of one has a quarter.
_LEAST_WEIGHT = 0.2
# In metres, or as a share of the level: how far a variable with one level is taken to hold.
_THICKNESS, _SHARE_OF_A_LEVEL = 10.0, 0.05


@dataclass(frozen=True, eq=False)
class Interpolation:
    """`cells` `(n, any)` number the variable's own array. The `weights` are zero on a failure."""

    cells: Indices
    weights: Array
    is_outside: Mask
    is_on_land: Mask
    is_off_the_levels: Mask

    @classmethod
    def of(cls, layers: Layers, across: Stencil, heights: Array) -> "Interpolation":
        """`across` is the mesh's stencil. A height that is NaN is at the surface."""
        (columns, by_column), (levels, by_level) = across, between_levels(layers, heights)
        is_active, count = layers.is_active.ravel(), len(heights)
        cells = layers.cells(levels[:, :, None], columns[:, None]).reshape(count, -1)
        weights = (by_level[:, :, None] * by_column[:, None]).reshape(count, -1) * is_active[cells]
        totals = weights.sum(axis=1)
        weights *= ((totals > _LEAST_WEIGHT) / np.maximum(totals, _LEAST_WEIGHT))[:, None]
        is_on_land = np.vecdot(by_column, layers.has_cells[columns]) <= _LEAST_WEIGHT
        return cls(
            cells, weights, by_column.sum(axis=1) == 0, is_on_land, by_level.sum(axis=1) == 0
        )


def between_levels(layers: Layers, heights: Array) -> Stencil:
    """The first level holds up to the surface, and the last no further than itself."""
    levels = np.zeros(1) if layers.levels is None else layers.levels
    top = levels[layers.surface]
    heights = np.where(np.isnan(heights), top, heights)
    if len(levels) == 1:
        is_near = np.abs(heights - top) <= max(_THICKNESS, _SHARE_OF_A_LEVEL * abs(top))
        return np.zeros((len(heights), 1), np.intp), is_near[:, None].astype(float)
    if not layers.vertical.is_air_pressure and levels.min() * levels.max() >= 0:
        heights = np.where((heights * top >= 0) & (np.abs(heights) < abs(top)), top, heights)
    found, weights = on_a_line(levels, heights)
    far = levels[np.abs(levels - top).argmax()]
    return found, weights * ((heights - far) / (far - top) <= 1e-6)[:, None]
