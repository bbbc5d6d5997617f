"""The domains of a grid: groups of columns, by groups of levels, by groups of fields.

The taper is the product of a horizontal and a vertical one, with radii for each kind of
observation. Fields that different kinds may change lie in different domains. A domain follows from
the whole grid's columns and levels alone, so any part of the grid has the same ones.
"""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from implicitda.filters.local.domains import WIDTH, Domains, Part, Tapers, overlap, parts_of, shares
from implicitda.models.arrays import Array, Indices, Mask, Sparse
from implicitda.models.geometry import Geometry
from implicitda.models.grid_geometry import GridGeometry, along_the_surface, embedded
from implicitda.models.uncertainty.tapering import gaspari_cohn

ENDLESS = 1e12
"""A radius that leaves every weight as it is."""

_WITNESSES, _FOR_WITNESSES = 9, (311.7, 127.1)


class Reach(NamedTuple):
    """Of one kind of observation: the half-widths, and the fields that it `changes`, if not all."""

    radius: float = ENDLESS
    vertical_radius: float = ENDLESS
    changes: tuple[str, ...] | None = None


class Lattice(NamedTuple):
    """The horizontal `centres` of a whole grid's domains, and how far their shares `reach`.

    Of the columns around each centre, only a few are witnesses.
    """

    centres: Array
    reach: float
    is_witness: Mask

    @classmethod
    def of(cls, geometry: GridGeometry, reaches: tuple[Reach, ...], width: float) -> "Lattice":
        columns, width = geometry.columns, width * min(each.radius for each in reaches)
        centres, owners = geometry.grouped(columns, width)
        order, counts = np.argsort(owners + geometry.lots(*_FOR_WITNESSES) / 2), np.bincount(owners)
        is_witness = np.empty(len(order), bool)
        is_witness[order] = (
            np.arange(len(order)) - (counts.cumsum() - counts).repeat(counts) < _WITNESSES
        )
        return cls(centres, overlap(geometry, columns, centres[owners], width), is_witness)


@dataclass(frozen=True, eq=False, kw_only=True)
class GridDomains(Domains):
    """A centre is a place, a level and a group of fields. `opened` says which `reaches` change it.

    Likewise an observation's place ends in its level, and the number of its reach.
    """

    geometry: GridGeometry
    reaches: tuple[Reach, ...]
    opened: Mask

    @classmethod
    def of_grid(
        cls,
        geometry: GridGeometry,
        reaches: tuple[Reach, ...],
        width: float,
        lattice: Lattice | None = None,
        size: int | None = None,
    ) -> "GridDomains":
        """A tile gives its part of the whole `lattice`, and has further witnesses past `size`."""
        from scipy.sparse import csr_array

        placed = np.flatnonzero(np.isfinite(geometry.positions[:, 0]))
        opened, groups = _groups(geometry, reaches)
        radius, vertical = np.min([each[:2] for each in reaches], axis=0)
        places, reach, is_witness = lattice or Lattice.of(geometry, reaches, width)
        column, size = geometry.column[placed], len(geometry.positions) if size is None else size
        across = shares(geometry, geometry.columns, places, reach).T.tocsr()[column]
        levels, upwards = _of_levels(geometry, placed, width * vertical)
        # Each variable's share of a domain is the product of its column's and its level's.
        rows, first, second = _crossed(across, upwards)
        group = groups[placed][rows]
        sizes = len(places), len(levels), len(opened)
        codes = np.ravel_multi_index((across.indices[first], upwards.indices[second], group), sizes)
        weights, is_own = across.data[first] * upwards.data[second], placed[rows] < size
        is_used = np.zeros(prod(sizes), bool)
        is_used[codes[is_own]] = True
        domains, shape = (is_used.cumsum() - 1)[codes], (is_used.sum(), len(geometry.positions))
        table = csr_array((weights[is_own], (domains[is_own], rows[is_own])))
        tells = is_used[codes] & is_witness[column][rows]
        witnesses = csr_array((weights[tells], (domains[tells], placed[rows[tells]])), shape)
        place, level, group = np.unravel_index(np.flatnonzero(is_used), sizes)
        centres = np.column_stack([places[place], levels[level], group])
        parts = list(parts_of(centres, table, placed, geometry.placeless, witnesses))
        return cls(size, parts, radius, geometry=geometry, reaches=reaches, opened=opened)

    def placed(self, places: Array, reach: Indices | int = 0) -> Array:
        """`places` as the grid's positions, in the form that `near` takes."""
        levels = places[:, 2] if places.shape[1] > 2 else np.zeros(len(places))
        return np.column_stack([places[:, :2], levels, np.broadcast_to(reach, len(places))])

    def _tapers(self, points: Array) -> Tapers:
        from scipy.spatial import KDTree

        # What is kept must not refer to these domains, or only the collector could free them.
        is_sphere, opened, searches = self.geometry.is_sphere, self.opened, []

        def scaled(places: Array, reach: Reach) -> Array:
            levels = np.nan_to_num(places[:, 2]) / reach.vertical_radius
            return np.column_stack([embedded(places, is_sphere) / reach.radius, levels])

        classes = 2 * points[:, 3].astype(np.intp) + np.isnan(points[:, 2])
        for each in np.unique(classes):
            rows, reach = np.flatnonzero(classes == each), self.reaches[each // 2]
            reach = reach._replace(vertical_radius=np.inf) if each % 2 else reach
            searches.append((rows, each // 2, reach, KDTree(scaled(points[rows], reach))))

        def tapers(centres: Array) -> tuple[Indices, Indices, Array]:
            found = []
            for rows, number, reach, tree in searches:
                [domains] = opened[centres[:, 3].astype(np.intp), number].nonzero()
                own = KDTree(scaled(centres[domains], reach))
                # The product of the two tapers is negligible outside this ball.
                pairs = own.sparse_distance_matrix(tree, 2.0, output_type="ndarray")
                first, second, ratios = pairs["i"], pairs["j"], pairs["v"]
                weights: Array = np.ones(1)
                if reach.vertical_radius < ENDLESS:
                    heights = np.abs(own.data[:, -1][first] - tree.data[:, -1][second])
                    ratios = np.sqrt(np.maximum(ratios**2 - heights**2, 0.0))
                    weights = gaspari_cohn(heights)
                if is_sphere:
                    ratios = along_the_surface(ratios * reach.radius) / reach.radius
                found.append((domains[first], rows[second], weights * gaspari_cohn(ratios)))
            first, second, weights = map(np.concatenate, zip(*found, strict=True))
            return first, second, weights

        return tapers

    def _footprints(self, places: Array, matrix: Array | Sparse) -> tuple[Indices, Array]:
        rows, points = super()._footprints(places, matrix)
        return rows, self.placed(points, places[rows, 3].astype(np.intp))


def domains_of(
    size: int, geometry: Geometry | None, reaches: tuple[Reach, ...], width: float = WIDTH
) -> Domains:
    """With no `reaches` there is one. Only a grid has a use for more than the first radius."""
    if not (reaches and isinstance(geometry, GridGeometry)):
        return Domains.of(size, geometry, reaches[0].radius if reaches else None, width)
    build = partial(GridDomains.of_grid, geometry, reaches, width)
    found: Domains = geometry.remembered((reaches, width), build)
    return found


def probes(geometry: Geometry, reaches: tuple[Reach, ...], at_once: int) -> Domains:
    """One at each variable, only to find what is near."""
    size, radius = len(centres := geometry.positions), reaches[0].radius
    if isinstance(geometry, GridGeometry):
        opened, groups = _groups(geometry, reaches)
        centres = np.column_stack([centres[:, :2], geometry.levels[geometry.level], groups])
    parts = [Part(centres[first : first + at_once]) for first in range(0, size, at_once)]
    if isinstance(geometry, GridGeometry):
        return GridDomains(size, parts, radius, geometry=geometry, reaches=reaches, opened=opened)
    return Domains(size, parts, radius, geometry)


def _groups(geometry: GridGeometry, reaches: tuple[Reach, ...]) -> tuple[Mask, Indices]:
    """Of fields that the same `reaches` change: which those are, and each variable's group."""
    names = [[name in (e.changes or [name]) for e in reaches] for name in geometry.names]
    opened, groups = np.unique(names, axis=0, return_inverse=True)
    return opened, groups.ravel()[geometry.field % len(names)]


def _of_levels(geometry: GridGeometry, placed: Indices, width: float) -> tuple[Array, Sparse]:
    """The centres, and each variable's shares of them."""
    line, level = Geometry(geometry.levels[:, None], np.zeros(1)), geometry.level[placed]
    centres, owners = line.cells(width)
    reach = overlap(line, line.positions, centres[owners], width)
    return centres[:, 0], shares(line, line.positions, centres, reach).T.tocsr()[level]


def _crossed(first: Sparse, second: Sparse) -> tuple[Indices, Indices, Indices]:
    """Every pair of entries that the two have in one row: that row, and the entries' numbers."""
    widths = np.diff(second.indptr)
    counts = np.diff(first.indptr) * widths
    rows = np.arange(len(counts)).repeat(counts)
    one, other = np.divmod(np.arange(len(rows)) - (counts.cumsum() - counts)[rows], widths[rows])
    return rows, first.indptr[rows] + one, second.indptr[rows] + other
