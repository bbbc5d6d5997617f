"""The few cells of a member that are needed in one place: those that points read, and a sample."""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.bases.probing import sampled
from implicitda.filters.saveable import saveable
from implicitda.filters.tuning.radius import Ladder
from implicitda.models.arrays import Array, Indices, Sparse
from implicitda.models.grid_geometry import GridGeometry
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.grids.restart import PIECE
from implicitda.pipeline.offline.tiling import Layout


@saveable
@dataclass(frozen=True, eq=False)
class Probes:
    """`cells` `(3, any)` are their sheets, levels and columns.

    A sparse matrix makes readings of them, each of which is due `leads` steps before the analysis.
    """

    cells: Indices
    weights: Array
    columns: Indices
    starts: Indices
    leads: Array

    @classmethod
    def of(
        cls, grid: Grid, layout: Layout, matrix: Sparse, leads: Array, sample: Indices
    ) -> "Probes":
        """The readings are the rows of `matrix`, and then the state's variables in `sample`."""
        numbers, columns = np.unique(np.append(matrix.indices, sample), return_inverse=True)
        ones = np.ones(len(sample), np.intp)
        starts = np.append(matrix.indptr, matrix.indptr[-1] + ones.cumsum())
        weights, leads = np.append(matrix.data, ones), np.append(leads, 0 * ones)
        return cls(cells_of(grid, layout, numbers), weights, columns, starts, leads)

    def blank(self) -> Array:
        return np.zeros(self.cells.shape[1])

    def take(self, sheet: int, levels: slice, values: Array, found: Array) -> None:
        """Into `found`, from one piece of a sheet."""
        sheets, level, column = self.cells
        is_here = (sheets == sheet) & (level >= levels.start) & (level < levels.stop)
        found[is_here] = values[level[is_here] - levels.start, column[is_here]]

    def readings(self, found: Array) -> Array:
        from scipy.sparse import csr_array

        shape = len(self.leads), len(found)
        return np.asarray(csr_array((self.weights, self.columns, self.starts), shape) @ found)

    def shares(self, steps_left: int, length: int) -> Array:
        """Of each reading, at this step of a window. One between two steps has some of both."""
        return np.asarray(np.maximum(1 - np.abs(np.minimum(self.leads, length) - steps_left), 0.0))


def cells_of(grid: Grid, layout: Layout, numbers: Indices) -> Indices:
    """The sheets, levels and columns of the state's variables with these `numbers`."""
    found = np.zeros((3, len(numbers)), np.intp)
    for index, sheet in enumerate(layout.sheets):
        layers, span = grid._layers[sheet.name], grid._slices[sheet.name]
        is_own = (numbers >= span.start) & (numbers < span.stop)
        level, column = layers.places(grid._cells(sheet.name, numbers[is_own]))
        columns, source = np.zeros(layers.mesh.x.size, np.intp), sheet.array("source")
        columns[source] = np.arange(len(source))
        found[:, is_own] = np.full(len(level), index), level, columns[column]
    return found


def sample_of(grid: Grid, ladder: Ladder | None) -> tuple[Indices, GridGeometry]:
    """The variables on which radii are tried, with their places; chosen piece by piece."""
    chosen = dict.fromkeys(grid.variables, np.zeros(0, np.intp))
    none = dict(chosen)
    for name, layers in grid._layers.items() if ladder and ladder.is_due else ():
        assert ladder is not None
        is_active = layers.is_active.ravel()
        for first in range(0, len(is_active), PIECE):
            cells = np.append(
                chosen[name], first + np.flatnonzero(is_active[first : first + PIECE])
            )
            chosen[name] = cells[
                sampled(grid._geometry_of(none | {name: cells}), len(cells), ladder)
            ]
    geometry = grid._geometry_of(chosen)
    numbers = np.concatenate([grid._numbers(name, cells) for name, cells in chosen.items()])
    rows = sampled(geometry, len(numbers), ladder) if ladder else numbers
    return numbers[rows], geometry.taken(rows)
