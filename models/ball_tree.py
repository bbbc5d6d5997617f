"""Finding what is near, by any distance that obeys the triangle inequality."""

from collections.abc import Callable

import numpy as np

from implicitda.models.arrays import Array, Indices

Pairs = tuple[Indices, Indices, Array]
"""Rows of the centres, rows of the points, and their distances."""

_LEAF = 8


class BallTree:
    """Each level halves every group."""

    def __init__(self, points: Array, distance: Callable[[Array, Array], Array], leaf: int = _LEAF):
        self._points, self._distance, count = points, distance, len(points)
        self._order, self._levels = np.arange(count), []
        edges = np.array([0, count])
        while True:
            sizes, ordered = np.diff(edges), points[self._order]
            groups = np.repeat(np.arange(len(sizes)), sizes)
            means = np.add.reduceat(ordered, edges[:-1]) / sizes[:, None]
            away = distance(ordered, means[groups])
            self._levels.append((edges, means, np.maximum.reduceat(away, edges[:-1])))
            if sizes.max() <= leaf:
                break
            far = ordered[np.lexsort((away, groups))[edges[1:] - 1]]
            self._order = self._order[np.lexsort((distance(ordered, far[groups]), groups))]
            edges = np.union1d(edges, edges[:-1] + sizes // 2)

    def pairs(self, centres: Array, reach: float) -> Pairs:
        rows: Indices = np.arange(len(centres))
        starts, stops = np.zeros_like(rows), np.full_like(rows, len(self._points))
        for edges, means, radii in self._levels:
            rows, groups = _spanned(rows, edges.searchsorted(starts), edges.searchsorted(stops))
            is_near = (
                self._distance(centres[rows], means[groups]) <= (reach + radii[groups]) * 1.000001
            )
            rows, starts, stops = rows[is_near], edges[groups[is_near]], edges[groups[is_near] + 1]
        rows, places = _spanned(rows, starts, stops)
        found = self._order[places]
        distances = self._distance(centres[rows], self._points[found])
        return rows[distances <= reach], found[distances <= reach], distances[distances <= reach]

    def covering(self, radius: float) -> tuple[Array, Indices]:
        """The largest groups of at most this radius."""
        centres, owners = np.zeros((0, self._points.shape[1])), np.full(len(self._points), -1)
        for edges, means, radii in self._levels:
            is_new = ((radii <= radius) | (np.diff(edges) == 1)) & (owners[edges[:-1]] < 0)
            numbers = np.where(is_new, len(centres) + is_new.cumsum() - 1, -1)
            owners = np.maximum(owners, np.repeat(numbers, np.diff(edges)))
            centres = np.vstack([centres, means[is_new]])
        # In the tree's order, neighbours stay together.
        firsts = np.unique(owners, return_index=True)[1].argsort()
        return centres[firsts], firsts.argsort()[owners][self._order.argsort()]


def _spanned(rows: Indices, starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """Each row beside every number from its start to its stop."""
    counts = stops - starts
    numbers = np.repeat(stops - counts.cumsum(), counts) + np.arange(counts.sum())
    return np.repeat(rows, counts), numbers
