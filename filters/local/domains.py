"""Overlapping domains of the state, each with the observations near it.

A domain's analysis is used in full at its centre, and fades towards its neighbours' centres, so
the members have no seams. Domains are worked on in parts, whose arrays fit the cache.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, Indices, Sparse
from implicitda.models.geometry import Geometry, Search
from implicitda.models.uncertainty.tapering import gaspari_cohn

# In radii. The analysis changes too little over less than this to be worth repeating.
WIDTH = 0.4
_NEGLIGIBLE_TAPER = 1e-3
# Of a row's mean entry. Those below it hold less than this share of an observation between them.
_SLIGHT_SHARE = 0.05
_PART_ENTRIES = 8000
_SEARCHED_AT_ONCE = 1024
_KEPT_NEIGHBOURHOODS, _KEPT_ENTRIES = 3, 24_000_000

Tapers = Callable[[Array], tuple[Indices, Indices, Array]]
"""From centres to pairs of one of them and a point near it, with their taper."""


@dataclass(frozen=True, eq=False)
class Nearby:
    """For each domain of a part, `(domains, most)`: rows of a table, and their weights."""

    rows: Indices
    weights: Array

    @classmethod
    def of(cls, count: int, owners: Indices, rows: Indices, weights: Array) -> "Nearby":
        from scipy.sparse import csr_array

        shape = count, rows.max(initial=0) + 1
        return cls.of_table(csr_array((weights, (owners, rows)), shape=shape))

    @classmethod
    def of_table(cls, table: Sparse) -> "Nearby":
        """A domain that has fewer than the most is filled up with weights of zero."""
        counts = np.diff(table.indptr)
        is_used = np.arange(max(counts.max(), 1)) < counts[:, None]
        found = cls(np.zeros(is_used.shape, dtype=np.intp), np.zeros(is_used.shape))
        found.rows[is_used], found.weights[is_used] = table.indices, table.data
        return found


@dataclass(frozen=True, eq=False)
class Part:
    """`shares` takes a value for each of `variables` to its weighted sum in each of `touched`.

    On a grid, its `witnesses` stand for its variables in a test of what the data inform.
    """

    centres: Array
    variables: Nearby | None = None
    touched: Indices | slice = field(default_factory=lambda: slice(None))
    shares: Sparse = None
    witnesses: Nearby | None = None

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


@dataclass(eq=False)
class Neighbourhoods:
    """Each part's `Nearby`, found when it is wanted, and kept while they all stay small."""

    parts: list[Part]
    find: Callable[[Part], Nearby]
    _kept: list[Nearby] = field(default_factory=list)
    _entries: int = 0

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Nearby]:
        for index, part in enumerate(self.parts):
            found = self._kept[index] if index < len(self._kept) else self.find(part)
            if index == len(self._kept) and self._entries < _KEPT_ENTRIES:
                self._kept.append(found)
                self._entries += found.rows.size
            yield found


@dataclass(frozen=True, eq=False)
class Domains:
    """With no `radius` there is one, which is the whole state."""

    size: int
    parts: list[Part]
    radius: float | None = None
    geometry: Geometry | None = None
    _kept: list[tuple[Array, Array | float, object, Neighbourhoods]] = field(default_factory=list)
    _reach: list[Any] = field(default_factory=list)

    @classmethod
    def of(
        cls, size: int, geometry: Geometry | None, radius: float | None, width: float = WIDTH
    ) -> "Domains":
        if geometry is None or radius is None:
            return cls(size, [Part(np.zeros((1, 0)))])

        def built() -> "Domains":
            placed = np.flatnonzero(np.isfinite(geometry.positions[:, 0]))
            centres, owners = (own := geometry.taken(placed)).cells(width * radius)
            reach = overlap(own, own.positions, centres[owners], width * radius)
            table = shares(own, own.positions, centres, reach)
            return cls(
                size, [*parts_of(centres, table, placed, geometry.placeless)], radius, geometry
            )

        domains: Domains = geometry.remembered((radius, width), built)
        return domains

    def placed(self, places: Array, reach: Indices | int = 0) -> Array:
        """In the form that `near` takes."""
        return places

    def near(
        self, places: Array, shift: Array | float = 0.0, matrix: Array | Sparse = None
    ) -> Neighbourhoods:
        """The `places` around each centre, moved by `shift`, with the roots of their tapers.

        One that is NaN is near to all. A row of the observation `matrix` is also wherever the
        variables are that it reads.
        """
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
                self._reach[:] = places, matrix, self._footprints(places, matrix)
            rows, further = self._reach[2]
            owners, points = np.hstack([owners, rows]), np.vstack([points, further])
        search = self._tapers(points) if len(points) else None
        has_footprints = len(points) > is_placed.sum()

        def find(part: Part) -> Nearby:
            count = len(part.centres)
            domains, rows = np.arange(count).repeat(len(everywhere)), np.tile(everywhere, count)
            tapers = np.ones(len(rows))
            if search and np.isfinite(part.centres[0, 0]):
                near, which, weights = search(part.centres + shift)
                domains, rows = np.hstack([domains, near]), np.hstack([rows, owners[which]])
                tapers = np.hstack([tapers, weights])
            kept = np.flatnonzero(tapers > _NEGLIGIBLE_TAPER)
            if has_footprints:  # each observation counts by its nearest point
                kept = kept[np.argsort(-tapers[kept], kind="stable")]
                kept = kept[np.unique(domains[kept] * len(places) + rows[kept], True)[1]]
            return Nearby.of(count, domains[kept], rows[kept], tapers[kept] ** 0.5)

        found = Neighbourhoods(self.parts, find)
        small = [each for each in self._kept if each[3]._entries < _KEPT_ENTRIES / 2]
        self._kept[:] = [(places, shift, matrix, found), *small[: _KEPT_NEIGHBOURHOODS - 1]]
        return found

    def blended(self, values: Iterable[Array]) -> Array:
        """From a number, or a row, for each domain of each part to one for each variable."""
        values = list(values)
        total = np.zeros((self.size, *values[0].shape[1:]))
        for part, each in zip(self.parts, values, strict=True):
            width = self.size if part.variables is None else part.variables.rows.shape[1]
            part.add(np.repeat(each, width, axis=0), total)
        return total

    def _tapers(self, points: Array) -> Tapers:
        assert self.geometry is not None
        assert self.radius is not None
        search, radius = self.geometry.search_among(points), self.radius

        def tapers(centres: Array) -> tuple[Indices, Indices, Array]:
            domains, rows, distances = search(centres, 2 * radius)
            return domains, rows, gaspari_cohn(distances / radius)

        return tapers

    def _footprints(self, places: Array, matrix: Array | Sparse) -> tuple[Indices, Array]:
        """Rows of `matrix`, and some points that they read, far from their `places`."""
        from scipy.sparse import csr_array

        assert self.geometry is not None
        assert self.radius is not None
        geometry, width, sizes = self.geometry, WIDTH * self.radius / 2, abs(csr_array(matrix))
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
        cells = geometry.taken(variables).cells(width)[1][each]
        firsts = np.unique(rows * len(variables) + cells, return_index=True)[1]
        return rows[firsts], points[firsts]


def overlap(geometry: Geometry, points: Array, own_centres: Array, width: float) -> float:
    """How far a centre's shares reach, so that every point has some."""
    return float(max(width, 1.2 * geometry.distance(points, own_centres).max()))


def shares(geometry: Geometry, points: Array, centres: Array, reach: float) -> Sparse:
    """`(centres, points)`: weights that fall with the distance, and sum to 1 for a point."""
    from scipy.sparse import csr_array

    domains, rows, distances = _pairs(geometry.search_among(points), centres, reach)
    weights = np.maximum(1 - distances / reach, 0.0)
    weights /= np.bincount(rows, weights)[rows]
    table = csr_array((weights, (domains, rows)), shape=(len(centres), rows.max() + 1))
    table.eliminate_zeros()
    return table


def parts_of(
    centres: Array, table: Sparse, placed: Indices, placeless: Indices, witnesses: Sparse = None
) -> Iterator[Part]:
    """`table` has the `shares` of the variables that are `placed`, and `witnesses` those of any."""
    from scipy.sparse import csr_array

    counts = np.diff(table.indptr)
    # Domains of a like size go together, so that little is filled up.
    order = np.argsort(np.log2(np.maximum(counts, 1)).round(), kind="stable")
    ends = np.cumsum(np.maximum(counts[order], 20)) // _PART_ENTRIES
    for chosen in np.split(order, np.flatnonzero(np.diff(ends)) + 1):
        entries = table[chosen].tocoo()
        nearby = Nearby.of(len(chosen), entries.row, placed[entries.col], entries.data)
        touched, places = np.unique(nearby.rows.ravel(), return_inverse=True)
        blend = csr_array((nearby.weights.ravel(), (places, np.arange(len(places)))))
        blend.eliminate_zeros()
        own = None if witnesses is None else Nearby.of_table(witnesses[chosen])
        yield Part(centres[chosen], nearby, touched, blend, own)
    if placeless.size:
        nearby = Nearby(placeless[None], np.ones((1, len(placeless))))
        yield Part(np.full((1, centres.shape[1]), np.nan), nearby, placeless)


def _pairs(search: Search, centres: Array, reach: float) -> tuple[Indices, Indices, Array]:
    firsts = range(0, len(centres), _SEARCHED_AT_ONCE)
    found = [search(centres[first : first + _SEARCHED_AT_ONCE], reach) for first in firsts]
    owners = np.concatenate([each[0] + first for each, first in zip(found, firsts, strict=True)])
    return owners, np.concatenate([e[1] for e in found]), np.concatenate([e[2] for e in found])
