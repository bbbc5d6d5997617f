"""Overlapping domains of the state, each with the observations near it.

A domain's analysis is used in full at its centre, and fades towards its neighbours' centres, so
the members have no seams. Domains are worked on in parts, whose arrays fit the cache.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, Indices, Sparse
from implicitda.models.geometry import Geometry, Search

# In radii. The analysis changes too little over less than this to be worth repeating.
WIDTH = 0.4
_NEGLIGIBLE_TAPER = 1e-3
# Of a row's mean entry. Those below it hold less than this share of an observation between them.
_SLIGHT_SHARE = 0.05
_PART_ENTRIES = 8000
_SEARCHED_AT_ONCE = 1024
_KEPT_NEIGHBOURHOODS = 3


def gaspari_cohn(ratio: Array) -> Array:
    """Of the distance over the radius: 1 at 0, 5/24 at 1, and 0 from 2 on."""
    near, far = np.minimum(ratio, 1.0), np.clip(ratio, 1.0, 2.0)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    return np.where(ratio < 1, inner, (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far))


@dataclass(frozen=True, eq=False)
class Nearby:
    """For each domain of a part, `(domains, most)`: rows of a table, and their weights."""

    rows: Indices
    weights: Array

    @classmethod
    def of(cls, count: int, owners: Indices, rows: Indices, weights: Array) -> "Nearby":
        """A domain that has fewer than the most is filled up with weights of zero."""
        order, counts = np.lexsort((rows, owners)), np.bincount(owners, minlength=count)
        is_used = np.arange(max(counts.max(), 1)) < counts[:, None]
        found = cls(np.zeros(is_used.shape, dtype=np.intp), np.zeros(is_used.shape))
        found.rows[is_used], found.weights[is_used] = rows[order], weights[order]
        return found


@dataclass(frozen=True, eq=False)
class Part:
    """`shares` takes a value for each of `variables` to its weighted sum in each of `touched`."""

    centres: Array
    variables: Nearby | None = None
    touched: Indices | slice = field(default_factory=lambda: slice(None))
    shares: Sparse = None

    def gathered(self, fields: Array) -> Array:
        """`(m, any, members) -> (domains, any, members)`."""
        if self.variables is None:
            return fields.reshape(1, -1, fields.shape[-1])
        rows = self.variables.rows
        return fields.take(rows, axis=0).reshape(len(rows), -1, fields.shape[-1])

    def add(self, pieces: Array, total: Array) -> None:
        """The way back."""
        flat = total.reshape(len(total), -1)
        pieces = pieces.reshape(-1, flat.shape[1])
        flat[self.touched] += pieces if self.shares is None else self.shares @ pieces


@dataclass(frozen=True, eq=False)
class Domains:
    """With no `radius` there is one, which is the whole state."""

    size: int
    parts: list[Part]
    geometry: Geometry | None = None
    radius: float | None = None
    _kept: list[tuple[Array, Array | float, object, list[Nearby]]] = field(default_factory=list)
    _reach: list[Any] = field(default_factory=list)

    @classmethod
    def of(
        cls, size: int, geometry: Geometry | None, radius: float | None, width: float = WIDTH
    ) -> "Domains":
        if geometry is None or radius is None:
            return cls(size, [Part(np.zeros((1, 0)))])
        if (key := (radius, width)) not in geometry.kept:
            geometry.kept[key] = cls(size, list(_parts(geometry, width * radius)), geometry, radius)
        domains: Domains = geometry.kept[key]
        return domains

    def near(
        self, places: Array, shift: Array | float = 0.0, matrix: Array | Sparse = None
    ) -> list[Nearby]:
        """The `places` around each centre, moved by `shift`, with the roots of their tapers.

        One that is NaN is near to all. A row of the observation `matrix` is also wherever the
        variables are that it reads.
        """
        assert self.geometry is not None
        assert self.radius is not None
        for known, moved, reads, found in self._kept:
            is_same = known is places or np.array_equal(known, places, equal_nan=True)
            if is_same and reads is matrix and np.array_equal(moved, shift):
                return found
        is_placed = np.isfinite(places[:, 0])
        owners, points = np.flatnonzero(is_placed), places[is_placed]
        everywhere = np.flatnonzero(~is_placed)
        if matrix is not None:
            is_kept = self._reach and self._reach[1] is matrix
            if not (is_kept and np.array_equal(self._reach[0], places, equal_nan=True)):
                width = WIDTH * self.radius / 2
                self._reach[:] = places, matrix, _footprints(self.geometry, places, matrix, width)
            rows, further = self._reach[2]
            owners, points = np.hstack([owners, rows]), np.vstack([points, further])
        search, found = self.geometry.search_among(points) if len(points) else None, []
        for part in self.parts:
            count = len(part.centres)
            domains, rows = np.arange(count).repeat(len(everywhere)), np.tile(everywhere, count)
            tapers = np.ones(len(rows))
            if search and np.isfinite(part.centres[0, 0]):
                near, which, distances = search(part.centres + shift, 2 * self.radius)
                domains, rows = np.hstack([domains, near]), np.hstack([rows, owners[which]])
                tapers = np.hstack([tapers, gaspari_cohn(distances / self.radius)])
            kept = np.flatnonzero(tapers > _NEGLIGIBLE_TAPER)
            if len(points) > is_placed.sum():  # each observation counts by its nearest point
                kept = kept[np.argsort(-tapers[kept], kind="stable")]
                kept = kept[np.unique(domains[kept] * len(places) + rows[kept], True)[1]]
            found.append(Nearby.of(count, domains[kept], rows[kept], tapers[kept] ** 0.5))
        self._kept[:] = [(places, shift, matrix, found), *self._kept[: _KEPT_NEIGHBOURHOODS - 1]]
        return found

    def blended(self, values: Iterable[Array]) -> Array:
        """From a number for each domain of each part to one for each variable."""
        total = np.zeros(self.size)
        for part, each in zip(self.parts, values, strict=True):
            width = self.size if part.variables is None else part.variables.rows.shape[1]
            part.add(np.repeat(each, width), total)
        return total


def _parts(geometry: Geometry, width: float) -> Iterator[Part]:
    from scipy.sparse import csr_array

    placeless, whole = geometry.placeless, np.arange(len(geometry.positions))
    placed, geometry = np.delete(whole, placeless), _placed(geometry)
    centres, owners = geometry.cells(width)
    away = geometry.distance(geometry.positions, centres[owners])
    reach = max(width, 1.2 * away.max())
    domains, variables, distances = _pairs(
        geometry.search_among(geometry.positions), centres, reach
    )
    weights = np.maximum(1 - distances / reach, 0.0)
    weights /= np.bincount(variables, weights)[variables]
    table = csr_array((weights, (domains, variables)), shape=(len(centres), len(owners)))
    table.eliminate_zeros()
    counts = np.diff(table.indptr)
    # Domains of a like size go together, so that little is filled up.
    order = np.argsort(np.log2(np.maximum(counts, 1)).round(), kind="stable")
    ends = np.cumsum(np.maximum(counts[order], 20)) // _PART_ENTRIES
    for chosen in np.split(order, np.flatnonzero(np.diff(ends)) + 1):
        entries = table[chosen].tocoo()
        nearby = Nearby.of(len(chosen), entries.row, placed[entries.col], entries.data)
        touched, places = np.unique(nearby.rows.ravel(), return_inverse=True)
        shares = csr_array((nearby.weights.ravel(), (places, np.arange(len(places)))))
        shares.eliminate_zeros()
        yield Part(centres[chosen], nearby, touched, shares)
    if placeless.size:
        nearby = Nearby(placeless[None], np.ones((1, len(placeless))))
        yield Part(np.full((1, centres.shape[1]), np.nan), nearby, placeless)


def _placed(geometry: Geometry) -> Geometry:
    return replace(geometry, positions=np.delete(geometry.positions, geometry.placeless, axis=0))


def _footprints(
    geometry: Geometry, places: Array, matrix: Array | Sparse, width: float
) -> tuple[Indices, Array]:
    """Rows of `matrix`, and points about `width` apart that they read, far from their `places`."""
    from scipy.sparse import csr_array

    sizes = abs(csr_array(matrix))
    entries, means = sizes.tocoo(), sizes.sum(axis=1) / np.maximum(np.diff(sizes.indptr), 1)
    rows, points = entries.row, geometry.positions[entries.col]
    counts = (entries.data >= _SLIGHT_SHARE * means[rows]) & (np.diff(sizes.indptr)[rows] > 1)
    counts &= np.isfinite(points[:, 0] + places[rows, 0])
    rows, points = rows[counts].astype(np.intp), points[counts]
    is_far = geometry.distance(points, places[rows]) > width
    rows, points = rows[is_far], points[is_far]
    if not rows.size:
        return rows, points
    variables, each = np.unique(entries.col[counts][is_far], return_inverse=True)
    cells = replace(geometry, positions=geometry.positions[variables]).cells(width)[1][each]
    firsts = np.unique(rows * len(variables) + cells, return_index=True)[1]
    return rows[firsts], points[firsts]


def _pairs(search: Search, centres: Array, reach: float) -> tuple[Indices, Indices, Array]:
    firsts = range(0, len(centres), _SEARCHED_AT_ONCE)
    found = [search(centres[first : first + _SEARCHED_AT_ONCE], reach) for first in firsts]
    owners = np.concatenate([each[0] + first for each, first in zip(found, firsts, strict=True)])
    return owners, np.concatenate([e[1] for e in found]), np.concatenate([e[2] for e in found])
