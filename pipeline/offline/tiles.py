"""The tasks that take one tile each, and the halo that each is sent."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from implicitda.filters.learning.bounded import members_within
from implicitda.filters.local.gridded import Lattice
from implicitda.filters.local.ledger import Ledger
from implicitda.filters.local.pools import Pools
from implicitda.filters.local.weights import Residuals
from implicitda.filters.offline.tile import Setting, Tile
from implicitda.filters.offline.whole import Whole
from implicitda.models.arrays import Array, Indices, Mask
from implicitda.models.grid_geometry import GridGeometry, embedded
from implicitda.models.uncertainty.bounds import Bounds
from implicitda.pipeline.batches.process import one_thread, reuse_freed_memory
from implicitda.pipeline.offline.desk import AFTER_THE_MEMBERS, Desk
from implicitda.pipeline.offline.tiling import Tiling, save
from implicitda.pipeline.store.folder import replacing


@dataclass(frozen=True, eq=False)
class Orders:
    """What all tiles are told. Member i is the staged one in `rows[i]`."""

    desk: Desk
    setting: Setting
    rows: Indices
    has_ledger: bool
    lower: Mapping[str, float]
    upper: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Halo:
    """A tile's `columns` by their numbers in the tiling: its `own`, and then witnesses around it.

    `geometry` has their places. `observations` are the rows of the residuals that `pools` has, and
    `asked` `(3, any)` the cells whose w is wanted, for the points `askers`.
    """

    number: int
    columns: Indices
    own: int
    geometry: GridGeometry
    lattice: Lattice
    observations: Indices
    pools: Pools
    asked: Indices
    askers: Indices


def halos(
    desk: Desk, tiling: Tiling, whole: Whole, asked: Indices, numbers: list[int]
) -> Iterator[Halo]:
    """Of the tiles with these `numbers`. `asked` has a cell for each point, or is empty."""
    from scipy.spatial import KDTree

    geometry, (centres, reach, is_witness), pools = tiling.geometry, whole.lattice, whole.pools
    save(
        desk.path / "residuals.npy",
        np.column_stack([whole.residuals.response, whole.residuals.misfit]),
    )
    places, is_witness = geometry.columns[tiling.order], is_witness[tiling.order]
    points, witnesses = embedded(places, geometry.is_sphere), np.flatnonzero(is_witness)
    others = (embedded(each, geometry.is_sphere) for each in (centres, pools.places))
    trees = [KDTree(each, balanced_tree=False) for each in (points[witnesses], *others)]
    farthest = reach + 2 * max(each.radius for each in whole.setting.reaches)
    owners = np.arange(len(pools.rows)) if pools.owners is None else pools.owners
    of_pools, of_tiles = _Groups(owners, len(pools.places)), np.zeros(asked.shape[1], np.intp)
    for index, sheet in enumerate(desk.layout.sheets):
        is_own = asked[0] == index
        of_tiles[is_own] = sheet.edges.searchsorted(asked[2, is_own], "right") - 1
    askers = _Groups(of_tiles, desk.layout.tiles)
    for number in numbers:
        own = np.arange(*tiling.edges[number : number + 2])
        middle = points[own].mean(axis=0)
        extent = np.linalg.norm(points[own] - middle, axis=1).max()
        around, near, seen = (
            np.array(
                tree.query_ball_point(middle, 1.001 * (extent + more), return_sorted=True), np.intp
            )
            for tree, more in zip(trees, (2 * reach, 3 * reach, farthest), strict=True)
        )
        around = witnesses[around]
        around = around[(around < own[0]) | (around > own[-1])]
        apart = KDTree(points[own], balanced_tree=False).query(points[around])[0]
        columns = np.append(own, around[apart <= 2.002 * reach])
        rows, which = of_pools.of(seen)
        mine = askers.of(np.array([number]))[0]
        yield Halo(
            number,
            columns,
            len(own),
            replace(geometry, columns=places[columns]),
            Lattice(centres[near], reach, is_witness[columns]),
            rows,
            Pools(
                np.arange(len(rows)), pools.places[seen], None if pools.owners is None else which
            ),
            asked[:, mine],
            mine,
        )


class _Groups:
    """Rows by their `owners`, so that finding a few groups' takes no look at the others."""

    def __init__(self, owners: Indices, count: int) -> None:
        self._order, self._counts = (
            owners.argsort(kind="stable"),
            np.bincount(owners, minlength=count),
        )
        self._starts = self._counts.cumsum() - self._counts

    def of(self, groups: Indices) -> tuple[Indices, Indices]:
        """Their rows, and for each its group's place among `groups`."""
        counts = self._counts[groups]
        which = np.arange(len(groups)).repeat(counts)
        within = np.arange(len(which)) - (counts.cumsum() - counts)[which]
        return self._order[self._starts[groups][which] + within], which


@dataclass(frozen=True, eq=False)
class _Part:
    """Some columns of one sheet: where they are `staged`, and their places in the halo."""

    sheet: int
    staged: Indices | slice
    columns: Indices
    is_active: Mask

    @classmethod
    def all_of(cls, desk: Desk, halo: Halo) -> list["_Part"]:
        """Each sheet's own, and then each sheet's witnesses."""
        own, others, around = [], [], halo.columns[halo.own :]
        for index, sheet in enumerate(desk.layout.sheets):
            numbers, active = sheet.array("number"), sheet.array("active")
            staged = slice(*sheet.edges[halo.number : halo.number + 2])
            own.append(cls(index, staged, numbers[staged] - halo.columns[0], active[:, staged].T))
            rows = np.minimum(numbers.searchsorted(around), len(numbers) - 1)
            [there] = (numbers[rows] == around).nonzero()
            others.append(cls(index, rows[there], halo.own + there, active[:, rows[there]].T))
        return own + others

    def read(self, desk: Desk, rows: Any) -> Array:
        """`(cells, rows)`."""
        values = np.empty((len(rows), *self.is_active.shape[::-1]), desk.layout.precision)
        for own, row in zip(values, rows, strict=True) if values.size else ():
            own[:] = np.load(desk.staged(row, self.sheet), mmap_mode="r")[:, self.staged]
        return np.asarray(values.T[self.is_active])


def analyse_tile(orders: Orders, halo: Halo) -> None:
    (desk := orders.desk).check()
    reuse_freed_memory()
    parts, sheets = _Part.all_of(desk, halo), desk.layout.sheets
    own, ledger = parts[: len(sheets)], Ledger()
    ends = np.cumsum([0, *(each.is_active.sum() for each in own)])
    cells = np.concatenate([each.read(desk, orders.rows) for each in parts], dtype=np.float64)
    if orders.has_ledger:
        ledger = Ledger(
            *np.concatenate([e.read(desk, Ledger._fields) for e in own], dtype=np.float64).T
        )
    both = np.load(desk.path / "residuals.npy", mmap_mode="r")[halo.observations]
    given = halo.lattice, cells, int(ends[-1]), halo.pools, Residuals(both[:, -1], both[:, :-1])
    tile = Tile(orders.setting, _geometry(desk, halo, parts), *given)
    asked = np.zeros(len(halo.askers), np.intp)
    for part, start in zip(own, ends, strict=False):
        _, level, column = halo.asked[:, (is_own := halo.asked[0] == part.sheet)]
        numbers = start + part.is_active.cumsum().reshape(part.is_active.shape) - 1
        asked[is_own] = numbers[column - sheets[part.sheet].edges[halo.number], level]
    with one_thread(), np.errstate(all="ignore"):
        members, ledger, inflation, centres = tile.analysed(ledger, asked)
        if orders.lower or orders.upper:
            sides = (orders.lower, -np.inf), (orders.upper, np.inf)
            limits = (
                np.repeat([e.get(s.name, none) for s in sheets], np.diff(ends)) for e, none in sides
            )
            members = members_within(members.T, Bounds(*limits)).T
    before, mean = tile.members.T, members.mean(axis=1)
    more = mean, members.std(axis=1), mean - before.mean(axis=1), *ledger
    _write(desk, halo.number, own, members, np.column_stack(np.broadcast_arrays(*more)))
    is_constant = np.split((before == before[:, :1]).all(axis=1), ends[1:-1])
    note: dict[str, Any] = {
        "inflation": inflation * len(mean),
        "is_finite": bool(np.isfinite(mean).all()),
    }
    note |= {
        "constant": np.array([e.sum() for e in is_constant]),
        "askers": halo.askers,
        "centres": centres,
    }
    desk.write(f"tile-{halo.number}", note)


def _geometry(desk: Desk, halo: Halo, parts: list[_Part]) -> GridGeometry:
    columns, heights, fields = [], [], []
    for part in parts:
        column, level = part.is_active.nonzero()
        columns.append(part.columns[column])
        heights.append(desk.layout.sheets[part.sheet].heights[level])
        fields.append(np.full(len(level), part.sheet))
    geometry, column = halo.geometry, np.concatenate(columns)
    positions = np.column_stack([geometry.columns[column], np.concatenate(heights)])
    positions = positions[:, : geometry.positions.shape[1]]
    return replace(
        geometry, positions=positions, column=column, field=np.concatenate(fields), kept={}
    )


def _write(desk: Desk, number: int, parts: list[_Part], members: Array, more: Array) -> None:
    starts, end = desk.layout.starts()[:, number], 0
    rows = np.zeros((desk.members + len(AFTER_THE_MEMBERS), starts[-1]), desk.layout.precision)
    for part, start in zip(parts, starts, strict=False):
        column, level = part.is_active.nonzero()
        cells, places = (
            slice(end, end := end + len(level)),
            start + level * len(part.columns) + column,
        )
        rows[: desk.members, places], rows[desk.members :, places] = members[cells].T, more[cells].T
    with replacing(desk.tile(number)) as partial:
        rows.tofile(partial)
