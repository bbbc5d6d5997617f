"""Trying radii on a sample of the state's variables, for `radius = "auto"`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from implicitda.filters.local.gridded import Reach, probes
from implicitda.filters.tuning.radius import Ladder, left_out_errors
from implicitda.models.arrays import Array, Indices
from implicitda.models.geometry import Geometry
from implicitda.models.grid_geometry import GridGeometry

# The first window may be the only one, so it has more variables.
_AT_FIRST, _LATER = 128, 16
_MOST_NEARBY = 5000


@dataclass(frozen=True, eq=False)
class Probing:
    """The values with this `response` `(k, N)` are at `places`, and have the numbers `reach`.

    Those number what `reaches` makes of a radius.
    """

    geometry: Geometry
    places: Array
    response: Array
    reach: Indices | int
    reaches: Callable[[float], tuple[Reach, ...]]
    widening: float

    def followed(self, ladder: Ladder | None, members: Array, fields: Indices) -> Ladder:
        """`fields` number each variable's, for as many as may be sampled."""
        ladder = ladder or first_ladder(self.geometry)
        chosen = sampled(self.geometry, len(fields), ladder)
        return self.on(ladder, self.geometry.taken(chosen), members[:, chosen], fields[chosen])

    def on(self, ladder: Ladder, sample: Geometry, members: Array, fields: Indices) -> Ladder:
        """From the `members` of the variables that were `sampled` alone."""
        if fields.size:
            ladder = self._climbed(ladder, sample, members, fields)
        return ladder._replace(windows=ladder.windows + 1)

    def _climbed(self, ladder: Ladder, sample: Geometry, members: Array, fields: Indices) -> Ladder:
        anomalies = (members - members.mean(axis=0)).T
        spreads = np.bincount(fields, np.vecdot(anomalies, anomalies))[fields]
        varies = spreads > 1e-24 * np.bincount(fields, members[0] ** 2)[fields]
        if not varies.any():
            return ladder
        anomalies *= (varies * np.sqrt(len(members) / np.where(varies, spreads, 1.0)))[:, None]
        left = float(np.mean((1 + np.vecdot(self.response, self.response)) ** -0.5))
        return ladder.climbed(partial(self._score, sample, anomalies), left, self.widening)

    def _score(self, sample: Geometry, anomalies: Array, radius: float) -> float:
        domains, total, done = probes(sample, self.reaches(radius), _LATER), 0.0, 0
        for nearby in domains.near(domains.placed(self.places, self.reach)):
            if nearby.rows.shape[1] > _MOST_NEARBY:
                return np.nan
            own = anomalies[done : (done := done + len(nearby.rows))]
            total += left_out_errors(own, self.response, nearby).sum()
        return total


def first_ladder(geometry: Geometry) -> Ladder:
    return Ladder.between(*_scales(geometry))


def sampled(geometry: Geometry, count: int, ladder: Ladder) -> Indices:
    """Among the first `count` variables. On a grid, a sample of parts' samples is the whole's."""
    if not ladder.is_due:
        return np.zeros(0, np.intp)
    chosen = _lots(geometry, count, ladder.windows).argsort()[
        : _LATER if ladder.windows else _AT_FIRST
    ]
    return np.asarray(chosen[np.isfinite(geometry.positions[chosen, 0])])


def _scales(geometry: Geometry) -> tuple[float, float]:
    """The usual distance between neighbours, and the largest."""
    places = geometry.columns if isinstance(geometry, GridGeometry) else geometry.positions
    places, nearest, farthest = places[np.isfinite(places[:, 0])], [], 0.0
    order = np.lexsort(np.round(places % 360 if _is_sphere(geometry) else places, 6).T)
    for each in places[order[np.linspace(0, len(order) - 1, 9).astype(int)]]:
        apart = geometry.distance(places, np.broadcast_to(each, places.shape))
        farthest = max(farthest, apart.max())
        nearest.append(apart.min(where=apart > 1e-9 * farthest, initial=farthest or 1.0))
    # A power of two, so that the radii do not depend on which places were tried.
    return 2 ** np.floor(np.log2(np.median(nearest)) + 1e-9), farthest or 1.0


def _is_sphere(geometry: Geometry) -> bool:
    return isinstance(geometry, GridGeometry) and geometry.is_sphere


def _lots(geometry: Geometry, count: int, window: int) -> Array:
    """A random number for each variable. On a grid, it follows from the place and not the order."""
    rng = np.random.default_rng(window)
    if not isinstance(geometry, GridGeometry):
        return rng.random(count)
    lots = 1e3 * rng.random(3)
    columns = geometry.lots(*lots[:2])[geometry.column[:count]]
    return np.asarray((columns + lots[2] * geometry.layers[:count]) % 1)
