"""Where variables and observations are, and which are near each other."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from implicitda.models.arrays import Array, Indices, as_numbers, as_vector
from implicitda.models.ball_tree import BallTree, Pairs
from implicitda.models.errors import InputError, require

_MOST_KEPT = 4

Search = Callable[[Array, float], Pairs]
"""`(centres, reach)` gives every pair of a centre and a point that is within reach of it."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """`positions` are `(m, dimensions)`, with NaN for none. A period of 0 means that there is none.

    `kept` is for what filters work out from them, once.
    """

    positions: Array
    periods: Array
    own_distance: Callable[[Array, Array], Array] | None = None
    kept: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kept": {}}

    def remembered(self, key: object, make: Callable[[], Any]) -> Any:
        """Only the latest few are kept, since a radius that is learnt goes through many."""
        self.kept[key] = found = self.kept.pop(key, None) or make()
        if len(self.kept) > _MOST_KEPT:
            del self.kept[next(iter(self.kept))]
        return found

    @cached_property
    def placeless(self) -> Indices:
        return np.flatnonzero(np.isnan(self.positions[:, 0]))

    def taken(self, rows: Indices) -> Self:
        """Of these variables. The row -1 makes one that has no position."""
        places = np.where(rows[:, None] < 0, np.nan, self.positions[rows])
        return replace(self, positions=places, kept={})

    def distance(self, first: Array, second: Array) -> Array:
        """Row by row."""
        if self.own_distance:
            return self.own_distance(first, second)
        apart = np.abs(self.wrapped(first) - self.wrapped(second))
        apart = np.where(self.periods > 0, np.minimum(apart, self.periods - apart), apart)
        return np.asarray(np.linalg.norm(apart, axis=-1))

    def wrapped(self, points: Array) -> Array:
        inside = points % np.where(self.periods > 0, self.periods, 1.0)
        return np.where(self.periods > 0, np.where(inside < self.periods, inside, 0.0), points)

    def search_among(self, points: Array) -> Search:
        if self.own_distance:
            return BallTree(points, self.own_distance).pairs
        # scipy.spatial is slow to import, and most commands never get here.
        from scipy.spatial import KDTree

        box = self.periods if self.periods.any() else None
        tree = KDTree(self.wrapped(points), boxsize=box)

        def pairs(centres: Array, reach: float) -> Pairs:
            others = KDTree(self.wrapped(centres), boxsize=box)
            found = others.sparse_distance_matrix(tree, reach, output_type="ndarray")
            return found["i"], found["j"], found["v"]

        return pairs

    def cells(self, width: float) -> tuple[Array, Indices]:
        """Groups of variables, about `width` across: their centres, and each variable's group."""
        if self.own_distance:
            return BallTree(self.positions, self.own_distance, 1).covering(0.7 * width)
        places = self.wrapped(self.positions)
        places = places - places.min(axis=0)
        spans = np.where(self.periods > 0, self.periods, places.max(axis=0))
        counts = np.clip(np.rint(spans / width), 1, 2**50)
        corners = np.floor(places * counts / np.where(spans > 0, spans, 1.0) * (1 + 1e-12))
        groups = np.zeros(len(places), dtype=np.intp)
        for column in np.minimum(corners, counts - 1).T:
            ranks = np.unique(column, return_inverse=True)[1]
            groups = np.unique(groups * len(places) + ranks, return_inverse=True)[1]
        sums = [np.bincount(groups, each) for each in self.wrapped(self.positions).T]
        return np.transpose(sums / np.bincount(groups)), groups

    def as_positions(self, name: str, value: Any) -> Array:
        found, dimensions = _as_positions(name, value), self.positions.shape[1]
        require(
            found.shape[1] == dimensions,
            f"{name} has {found.shape[1]} coordinates a row, and positions has {dimensions}",
        )
        return found


def _as_positions(name: str, value: Any) -> Array:
    """A row with NaN is nowhere in particular."""
    found = np.atleast_1d(as_numbers(name, value))
    require(not np.isinf(found).any(), f"{name} holds infinity; give finite numbers, or NaN")
    require(found.ndim <= 2, f"{name} has shape {found.shape}; it must be (n,) or (n, dimensions)")
    found = found[:, None] if found.ndim == 1 else found
    found[np.isnan(found).any(axis=1)] = np.nan
    return found


@dataclass(frozen=True)
class _RowByRow:
    """A user's distance, which may take only one pair at a time."""

    function: Callable[..., Any]
    loops: bool

    def __call__(self, first: Array, second: Array) -> Array:
        if not len(first):
            return np.zeros(0)
        with np.errstate(invalid="ignore"):
            found = (
                list(map(self.function, first, second))
                if self.loops
                else self.function(first, second)
            )
        distances = np.asarray(found, dtype=np.float64).reshape(len(first))
        require(
            (distances >= 0).all(),
            "distance returned NaN or a negative number; clip what goes into arccos or a root",
        )
        return distances


def as_geometry(positions: Any, period: Any, distance: Any, size: int) -> Geometry | None:
    if positions is None:
        require(period is None and distance is None, "period and distance need positions")
        return None
    places = _as_positions("positions", positions)
    require(len(places) == size, f"positions has {len(places)} rows, for {size} variables")
    [placed] = np.isfinite(places[:, 0]).nonzero()
    require(placed.size, "positions are all NaN; leave them out, or give some variables a place")
    if isinstance(period, list | tuple):
        period = [each or 0.0 for each in period]
    periods = as_vector("period", 0.0 if period is None else period, places.shape[1])
    require((periods >= 0).all(), "period must be positive, or 0 for a direction that has none")
    if distance is None:
        return Geometry(places, periods)
    require(period is None, "your own distance takes the place of period; leave that out")
    rows = placed[np.linspace(0, len(placed) - 1, places.shape[1] + 3).astype(int)]
    failure = ""
    for loops in (False, True):
        try:
            _RowByRow(distance, loops)(places[rows], np.roll(places[rows], 1, axis=0))
        except Exception as error:
            failure = failure or f"{type(error).__name__}: {error}"
        else:
            return Geometry(places, periods, _RowByRow(distance, loops))
    raise InputError(
        f"distance(first, second) failed with {failure}. It must map two arrays (n, dimensions) to "
        "the n distances between their rows"
    )
