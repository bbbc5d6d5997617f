"""Horizontal interpolation: for any place, a few columns of the grid and their weights.

It is bilinear on regular and curvilinear grids, and linear in the Delaunay triangles of an
unstructured one. Up to half a cell beyond the outermost centres, the edge's values hold.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, Indices, Mask
from implicitda.models.grid_geometry import embedded

Stencil = tuple[Indices, Array]
"""Columns `(n, any)` and their weights, which are all zero for a place outside."""

_SLACK = 1e-6
# Of the spacing beside it: a longer interval, or edge of a triangle, spans a hole.
_GAP, _LONGEST_EDGE = 1.6, 3.0
_NEWTON_STEPS, _PATCH = 6, 200


@dataclass(frozen=True, eq=False)
class Mesh:
    """`x` and `y` have the shape of the horizontal dimensions, which a column numbers flatly.

    On the sphere they are longitudes and latitudes. If it `is_regular`, y changes only along the
    first dimension, and x only along the second.
    """

    x: Array
    y: Array
    is_sphere: bool
    is_regular: bool

    @cached_property
    def points(self) -> Array:
        return np.column_stack([self.x.ravel(), self.y.ravel()])

    def stencil(self, places: Array) -> Stencil:
        if self.is_regular:
            return self._rectangles(places)
        targets = embedded(places, self.is_sphere)
        apart, nearest = self._tree.query(targets)
        order, back = nearest.argsort(), np.empty_like(nearest)  # a search then walks less far
        back[order] = np.arange(len(order))
        within = self._quadrangles if min(self.x.shape) > 1 < self.x.ndim else self._triangles
        columns, weights = within(targets[order], nearest[order])
        columns, weights = columns[back], weights[back]
        is_beside = ~weights.any(axis=1) & (apart <= 0.55 * self._spacing[nearest])
        columns[is_beside, 0], weights[is_beside, 0] = self._known[nearest[is_beside]], 1.0
        return columns, weights

    def unwrapped(self, x: Array) -> Array:
        """Longitudes as a map of this mesh has them, with no break inside it."""
        if not self.is_sphere:
            return x
        own = self.x[np.isfinite(self.x)]
        coarse = np.unique(own % 360 if self.is_regular else np.rint(own / 5) * 5 % 360)
        west = own.min() - 1e-6 if (hole := _hole(coarse)) is None else hole - 360
        west += 360 * (((own - west) % 360 + west).min() < -180)
        return np.asarray((x - west) % 360 + west)

    def _rectangles(self, places: Array) -> Stencil:
        xs, ys, (x, y) = self.x[0], self.y[:, 0], places.T
        across, by_x = _on_a_circle(xs, x) if self.is_sphere else on_a_line(xs, x)
        rows, by_y = on_a_line(ys, y)
        across, by_x = across[:, None].repeat(2, axis=1), by_x[:, None].repeat(2, axis=1)
        # Around a pole, the outermost row is its own neighbour on the other side.
        for row in {ys.argmin(), ys.argmax()} if self._is_global else ():
            room = 90 - abs(ys[row])
            if 0 < room <= _GAP * np.delete(np.abs(ys - ys[row]), row).min(initial=90):
                cap = np.flatnonzero((np.abs(y) > abs(ys[row])) & (y * ys[row] > 0))
                share = (np.abs(y[cap]) - abs(ys[row])) / (2 * room)
                rows[cap], by_y[cap] = row, np.column_stack([1 - share, share])
                across[cap, 1], by_x[cap, 1] = _on_a_circle(xs, x[cap] + 180)
        columns, weights = rows[..., None] * len(xs) + across, by_y[..., None] * by_x
        return columns.reshape(-1, 4), weights.reshape(-1, 4)

    @cached_property
    def _is_global(self) -> bool:
        return self.is_sphere and _hole(np.unique(self.x[0] % 360)) is None

    @cached_property
    def _nodes(self) -> Array:
        return embedded(self.points, self.is_sphere)

    @cached_property
    def _known(self) -> Indices:
        """Some models leave out the coordinates of land."""
        return np.flatnonzero(np.isfinite(self.points).all(axis=1))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._nodes[self._known])

    @cached_property
    def _spacing(self) -> Array:
        """From each known node to the third nearest."""
        found = self._tree.query(self._tree.data, [min(4, len(self._known))])[0]
        return np.asarray(found[:, 0])

    def _quadrangles(self, targets: Array, nearest: Indices) -> Stencil:
        """From the nearest node, each place walks to the cell that it lies in."""
        (height, width), count = self.x.shape, len(targets)
        columns, weights = np.zeros((count, 4), np.intp), np.zeros((count, 4))
        last = np.array([height, width]) - 2 + self._wraps
        cells = np.minimum(np.column_stack(np.divmod(self._known[nearest], width)), last)
        left = np.arange(count)
        for _ in range(_NEWTON_STEPS):
            rows, across = (cells[:, axis, None] + [0, 1] for axis in range(2))
            corners = ((rows % height)[..., None] * width + (across % width)[:, None]).reshape(
                -1, 4
            )
            at = _bilinear_place(_flattened(self._nodes[corners], targets[left]))
            moves = (at > 1 + _SLACK).astype(np.intp) - ~(at >= -_SLACK)
            is_found = ~moves.any(axis=1)
            down, along = (np.clip([1 - each, each], 0, 1).T for each in at[is_found].T)
            columns[left[is_found]] = corners[is_found]
            weights[left[is_found]] = (down[..., None] * along[:, None]).reshape(-1, 4)
            moved = np.where(
                self._wraps, (cells + moves) % (last + 1), np.clip(cells + moves, 0, last)
            )
            goes_on = (moved != cells).any(axis=1)
            left, cells = left[goes_on], moved[goes_on]
        return columns, weights

    @cached_property
    def _wraps(self) -> Mask:
        """Along each dimension, whether the last nodes lie next to the first."""
        nodes, found = self._nodes.reshape(*self.x.shape, -1), []
        for each in (nodes, nodes.swapaxes(0, 1)):
            seam, usual = (np.linalg.norm(each[0] - each[e], axis=1) for e in (-1, 1))
            found.append(len(each) > 3 and 0 < np.nansum(seam) < _GAP * np.nansum(usual))
        return np.array(found)

    def _triangles(self, targets: Array, nearest: Indices) -> Stencil:
        if self._delaunay is None:
            return np.zeros((len(targets), 3), np.intp), np.zeros((len(targets), 3))
        found = self._delaunay.find_simplex(self._projected(targets), tol=_SLACK)
        corners = self._delaunay.simplices[found]
        flat = np.nan_to_num(_flattened(self._tree.data[corners], targets))
        following = np.roll(flat, -1, axis=1)
        areas = np.roll(_cross(flat, following), -1, axis=1)
        weights = areas * np.sign(areas.sum(axis=1, keepdims=True))
        longest = np.linalg.norm(flat - following, axis=2).max(axis=1)
        is_inside = (found >= 0) & (longest <= _LONGEST_EDGE * self._spacing[corners].max(axis=1))
        is_lost = ~is_inside | (weights.min(axis=1) < -0.01 * weights.max(axis=1))
        weights = np.maximum(weights, 0.0) * is_inside[:, None]
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        columns = self._known[corners]
        if self.is_sphere and len(self._known) > _PATCH and is_lost.any():
            # The projection distorts the triangles around its pole, which a patch there has whole.
            pole = self._frame[0] * np.linalg.norm(self._tree.data[0])
            near = self._known[self._tree.query(pole, _PATCH)[1]]
            patch = Mesh(self.points[near, 0], self.points[near, 1], True, False)
            own, better = patch._triangles(targets[is_lost], nearest)
            is_lost[is_lost] = is_there = better.any(axis=1)
            columns[is_lost], weights[is_lost] = near[own[is_there]], better[is_there]
        return columns, weights

    @cached_property
    def _delaunay(self) -> Any:
        """None if the nodes are too few, or on a line."""
        from scipy.spatial import Delaunay, QhullError

        try:
            return Delaunay(self._projected(self._tree.data))
        except QhullError:
            return None

    def _projected(self, points: Array) -> Array:
        """Stereographically, which keeps circles and so Delaunay's triangles."""
        if not self.is_sphere:
            return points
        turned = points / np.linalg.norm(points, axis=1, keepdims=True) @ self._frame.T
        return np.asarray(turned[:, 1:] / np.maximum(1 - turned[:, :1], 1e-12))

    @cached_property
    def _frame(self) -> Array:
        """Axes, of which the first points as far from all nodes as it can."""
        tried = np.random.default_rng(0).standard_normal((500, 3))
        tried *= np.linalg.norm(self._tree.data[0]) / np.linalg.norm(tried, axis=1, keepdims=True)
        pole = tried[self._tree.query(tried)[0].argmax()]
        axes = np.linalg.svd(pole[None])[2]
        return np.asarray(axes * np.sign(axes[0] @ pole))


def on_a_line(nodes: Array, places: Array) -> Stencil:
    """Linear, between `nodes` in any order."""
    ordered, order = np.unique(nodes, return_index=True)
    if len(ordered) == 1:
        is_there = np.isclose(places, ordered[0], _SLACK, _SLACK)
        return np.zeros((len(places), 2), np.intp), np.column_stack([is_there, 0.0 * is_there])
    lower = np.clip(ordered.searchsorted(places) - 1, 0, len(ordered) - 2)
    share = (places - ordered[lower]) / np.diff(ordered)[lower]
    is_inside, share = np.abs(share - 0.5) <= 1 + _SLACK, np.clip(np.nan_to_num(share), 0, 1)
    return order[np.add.outer(lower, np.arange(2))], np.column_stack(
        [1 - share, share]
    ) * is_inside[:, None]


def _on_a_circle(nodes: Array, places: Array) -> Stencil:
    """Likewise for longitudes, in any convention."""
    ordered, order = np.unique(nodes % 360, return_index=True)
    if (hole := _hole(ordered)) is None:
        first, order = ordered[0], np.append(order, order[0])
        columns, weights = on_a_line(np.append(ordered - first, 360), (places - first) % 360)
    else:
        columns, weights = on_a_line((ordered - hole) % 360, (places - hole) % 360)
    return order[columns], weights


def _hole(longitudes: Array) -> float | None:
    """The middle of what a regional grid leaves out."""
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    widest = int(gaps.argmax())
    is_closed = len(gaps) > 2 and gaps[widest] <= _GAP * np.delete(gaps, widest).max()
    return None if is_closed else float(longitudes[widest] + gaps[widest] / 2)


def _flattened(corners: Array, targets: Array) -> Array:
    """`(n, any, 2)`: from each target, in the plane that touches the sphere there."""
    apart = corners - targets[:, None]
    if targets.shape[1] == 2:
        return apart
    up = targets / np.linalg.norm(targets, axis=1, keepdims=True)
    first = np.cross(up, np.eye(3)[np.abs(up).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    flat = apart @ np.stack([first, np.cross(up, first)], axis=2)
    return np.where((np.vecdot(corners, up[:, None]) > 0)[..., None], flat, np.nan)


def _cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


@np.errstate(all="ignore")
def _bilinear_place(corners: Array) -> Array:
    """Where the origin lies in each cell, from 0 to 1 down and along, by Newton's method."""
    first, right, below, last = corners.swapaxes(0, 1)
    down, along, twist = below - first, right - first, first - right - below + last
    u, v = np.full((2, len(first), 1), 0.5)
    for _ in range(_NEWTON_STEPS):
        by_u, by_v = down + v * twist, along + u * twist
        miss, area = first + u * by_u + v * along, _cross(by_u, by_v)
        u, v = u - (_cross(miss, by_v) / area)[:, None], v - (_cross(by_u, miss) / area)[:, None]
    return np.hstack([u, v])
