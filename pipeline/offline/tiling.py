"""The grid's columns in the order of their tiles, and each variable as levels by those columns."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, Indices
from implicitda.models.grid_geometry import GridGeometry, embedded
from implicitda.pipeline.grids.ensemble import Survey
from implicitda.pipeline.grids.restart import PIECE
from implicitda.pipeline.store.folder import replacing

# Of all members, in one tile. A task needs about 50 bytes for each.
_MOST_NUMBERS = 10_000_000
# A small grid still gets tiles for some workers, as long as their edges are a small part of them.
_FEWEST_TILES, _FEWEST_COLUMNS = 16, 2500


@dataclass(frozen=True, eq=False)
class Sheet:
    """One variable. `edges` say where each tile starts among its columns.

    Its large arrays lie in `folder`: for each of its columns the `source` in its own mesh and the
    `number` in the tiling, and which cells are `active`.
    """

    name: str
    sizes: dict[Hashable, int]
    across: tuple[Hashable, ...]
    heights: Array
    edges: Indices
    folder: Path

    def array(self, name: str) -> Any:
        return np.load(self.folder / f"{name}.npy", mmap_mode="r")

    @property
    def piece(self) -> dict[Hashable, int]:
        """The sizes of what is read and written at once: whole levels."""
        levels = max(PIECE // np.prod([self.sizes[each] for each in self.across]).item(), 1)
        return {k: e if k in self.across else min(e, levels) for k, e in self.sizes.items()}

    def pieces(self) -> Iterator[tuple[slice, dict[Hashable, slice]]]:
        """Each one's levels, and its part of each dimension."""
        depth, upright = (
            len(self.heights),
            [e for e in self.sizes if e not in self.across and self.sizes[e] > 1],
        )
        step = self.piece[upright[0]] if upright else 1
        for first in range(0, depth, step):
            levels = slice(first, min(first + step, depth))
            yield levels, dict.fromkeys(self.sizes, slice(None)) | dict.fromkeys(upright, levels)

    def upright(self, piece: np.ndarray) -> np.ndarray:
        """A view with the mesh's dimensions last."""
        ends = [list(self.sizes).index(each) for each in self.across]
        return np.moveaxis(piece, ends, range(-len(ends), 0))


@dataclass(frozen=True, eq=False)
class Layout:
    """What tasks need to know. Unless it `has_own_mask`, only the state's cells have values."""

    sheets: tuple[Sheet, ...]
    precision: np.dtype[Any]
    has_own_mask: bool

    @property
    def tiles(self) -> int:
        return len(self.sheets[0].edges) - 1

    def starts(self) -> Indices:
        """`(sheets + 1, tiles)`: where each sheet begins among a tile's values, and their end."""
        counts = [len(each.heights) * np.diff(each.edges) for each in self.sheets]
        return np.cumsum([0 * counts[0], *counts], axis=0)


@dataclass(frozen=True, eq=False)
class Tiling:
    """`geometry` has the whole grid's columns and no cells. `order` lists them, tile by tile."""

    layout: Layout
    geometry: GridGeometry
    order: Indices
    edges: Indices

    @classmethod
    def of(cls, survey: Survey, columns: int | None, has_own_mask: bool, folder: Path) -> "Tiling":
        """It follows from the grid and the ensemble's size, unless a tile's `columns` are given."""
        grid = survey.grid
        geometry = grid._geometry_of({name: np.zeros(0, np.intp) for name in grid.variables})
        count = len(geometry.columns)
        dense = sum(each.depth * int(each.has_cells.sum()) for each in grid._layers.values())
        tiles = max(
            ceil(dense * len(survey.members) / _MOST_NUMBERS),
            min(_FEWEST_TILES, count // _FEWEST_COLUMNS),
        )
        tiles = min(ceil(count / columns) if columns else tiles, count)
        parts = [*_halved(embedded(geometry.columns, geometry.is_sphere), np.arange(count), tiles)]
        order, edges = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        numbers, sheets = order.argsort(), []
        for index, (name, layers) in enumerate(grid._layers.items()):
            [source] = layers.has_cells.nonzero()
            own = numbers[grid._columns[1][layers.mesh][source]]
            source, own = source[rows := own.argsort()], own[rows]
            heights = np.array([grid._surface]) if layers.levels is None else layers.levels
            sizes = dict(zip(layers.dims, layers.is_active.shape, strict=True))
            sheet = Sheet(
                name, sizes, layers.across, heights, own.searchsorted(edges), folder / str(index)
            )
            active = layers.stacked(layers.is_active).take(source, axis=1)
            for key, values in {"source": source, "number": own, "active": active}.items():
                save(sheet.folder / f"{key}.npy", values)
            sheets.append(sheet)
        return cls(Layout(tuple(sheets), survey.precision, has_own_mask), geometry, order, edges)


def _halved(points: Array, rows: Indices, count: int) -> Iterator[Indices]:
    """Across the longest side, again and again, which gives compact tiles of one size."""
    if count == 1:
        yield np.sort(rows)
        return
    own = points[rows]
    rows = rows[own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable")]
    middle = len(rows) * (count // 2) // count
    yield from _halved(points, rows[:middle], count // 2)
    yield from _halved(points, rows[middle:], count - count // 2)


def save(path: Path, values: np.ndarray) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.save(file, values)
