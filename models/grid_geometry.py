"""Where a grid's cells are: in columns on the Earth or in a plane, and on levels."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from implicitda.models.arrays import Array, Indices, as_numbers
from implicitda.models.ball_tree import Pairs
from implicitda.models.errors import require
from implicitda.models.geometry import Geometry, Search

EARTH_RADIUS = 6371.0
"""In km."""

# Of a sector. No grid has cells on edges that lie so, which rounding would send to either side.
_ASKEW = 1 / np.pi


@dataclass(frozen=True, eq=False, kw_only=True)
class GridGeometry(Geometry):
    """`positions` are longitude and latitude, or x and y; and then the level, if there are any.

    Distances are horizontal. Each variable lies in one `column` of `columns`, and belongs to one
    `field` of `names`. A part of a grid keeps the `columns` and `levels` of the whole.
    """

    is_sphere: bool
    columns: Array
    levels: Array
    column: Indices
    field: Indices
    names: tuple[str, ...]

    @property
    def level(self) -> Indices:
        """Each variable's, among `levels`."""
        if self.positions.shape[1] < 3:
            return np.zeros(len(self.field), np.intp)
        return self.levels.searchsorted(self.positions[:, 2])

    @property
    def layers(self) -> Indices:
        """A number for each level of each field."""
        return self.field * len(self.levels) + self.level

    def taken(self, rows: Indices) -> Self:
        return replace(super().taken(rows), column=self.column[rows], field=self.field[rows])

    def distance(self, first: Array, second: Array) -> Array:
        apart = embedded(first, self.is_sphere) - embedded(second, self.is_sphere)
        return self._along(np.linalg.norm(apart, axis=-1))

    def search_among(self, points: Array) -> Search:
        from scipy.spatial import KDTree

        tree = KDTree(embedded(points, self.is_sphere))

        def pairs(centres: Array, reach: float) -> Pairs:
            others = KDTree(embedded(centres, self.is_sphere))
            found = others.sparse_distance_matrix(tree, reach, output_type="ndarray")
            return found["i"], found["j"], self._along(found["v"])

        return pairs

    def cells(self, width: float) -> tuple[Array, Indices]:
        return self.grouped(self.positions, width)

    def grouped(self, points: Array, width: float) -> tuple[Array, Indices]:
        """Like `cells`, for any points. The groups depend on no order, and on no convention."""
        groups = np.unique(self.boxes(points, width), return_inverse=True)[1]
        return self.centroids(points, groups), groups

    def boxes(self, points: Array, width: float) -> Indices:
        """A number for each point's box, in bands of latitude or y that are about `width` wide."""
        x, y = points[:, 0], points[:, 1]
        if self.is_sphere:
            height = 90 / np.clip(np.rint(np.pi / 2 * EARTH_RADIUS / width), 1, 1e8)
            bands = np.rint(y / height)
            counts = np.maximum(2 * np.rint(180 * np.cos(np.radians(bands * height)) / height), 1)
            sectors = np.floor(x % 360 / 360 * counts + _ASKEW) % counts
        else:
            corner = self.columns.min(axis=0)
            width = max(width, 1e-8 * np.ptp(self.columns, axis=0).max())
            sectors, bands = np.floor((points[:, :2] - corner) / width + _ASKEW).T
        return np.asarray(bands.astype(np.intp) * 2**31 + sectors.astype(np.intp))

    def centroids(self, points: Array, groups: Indices) -> Array:
        """Of each group, horizontally."""
        sums = [np.bincount(groups, each) for each in embedded(points, self.is_sphere).T]
        if not self.is_sphere:
            return np.transpose(sums / np.bincount(groups))
        x, y, z = sums
        return np.asarray(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T)

    def lots(self, first: float, second: float) -> Array:
        """From 0 to 1 for each column. They look random, and follow from its place alone."""
        x, y = self.columns.T
        x = np.round(x % 180 if self.is_sphere else x, 6)
        return np.asarray(np.sin(first * x + second * y) * 1e4 % 1)

    def as_positions(self, name: str, value: Any) -> Array:
        """One with no level is at all levels."""
        found, size = np.atleast_2d(as_numbers(name, value)), self.positions.shape[1]
        require(
            found.ndim == 2 and found.shape[1] in (2, size) and not np.isinf(found).any(),
            f"{name} must have a row of {'longitude, latitude' if self.is_sphere else 'x, y'}"
            f"{' and level' * (size > 2)} for each value",
        )
        found[np.isnan(found[:, :2]).any(axis=1)] = np.nan
        return np.pad(found, ((0, 0), (0, size - found.shape[1])), constant_values=np.nan)

    def _along(self, chords: Array) -> Array:
        return along_the_surface(chords) if self.is_sphere else chords


def embedded(points: Array, is_sphere: bool) -> Array:
    """In a flat space: on the sphere, that of the chords, in km."""
    if not is_sphere:
        return points[..., :2]
    longitudes, latitudes = np.radians(points[..., 0]), np.radians(points[..., 1])
    rings = EARTH_RADIUS * np.cos(latitudes)
    parts = rings * np.cos(longitudes), rings * np.sin(longitudes), EARTH_RADIUS * np.sin(latitudes)
    return np.stack(parts, axis=-1)


def along_the_surface(chords: Array) -> Array:
    return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS), 1.0)))


class Gridded(Protocol):
    """What a model needs of `pipeline.Grid`. `_state` is that of its dataset."""

    @property
    def _geometry(self) -> GridGeometry: ...

    @property
    def _state(self) -> Array: ...

    @property
    def _masks(self) -> Any: ...

    def pack(self, dataset: Any) -> Array: ...


def is_grid(value: object) -> bool:
    return hasattr(value, "_geometry")
