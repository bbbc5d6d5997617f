"""A covariance from few draws, tapered as far as cross-validation asks.

The taper is the mean of a narrow and a wide one, which keeps patterns that span a basin beside
local ones. Its radius, and a factor on the variance, maximise the likelihood of blocks of draws
that were left out, on small networks of cells.
"""

from collections.abc import Iterator

import numpy as np

from implicitda.models.arrays import Array, Indices, Sparse
from implicitda.models.builtin.inverse.dynamics import FOLDS
from implicitda.models.grid_geometry import GridGeometry, embedded
from implicitda.models.uncertainty.tapering import ModulatedRows, gaspari_cohn, taper_root

# The two tapers' half-widths, in radii.
_SCALES = (0.5, 2.0)
_NETWORKS, _STATIONS = 24, 60
# Of a variable's variance: that of the errors with which those networks are taken to see it.
_ERRORS = 0.03
_MOST_DRAWS, _MOST_KNOTS = 200, 2000


def tapered(
    draws: Array, geometry: GridGeometry, radius: float | None
) -> tuple[ModulatedRows, float]:
    """The factor of the covariance of `draws` `(n, m)` about zero, and the radius."""
    from scipy.sparse import hstack

    sizes = np.bincount(geometry.layers, (draws**2).mean(axis=0)) / np.maximum(
        np.bincount(geometry.layers), 1
    )
    scales = np.sqrt(sizes[geometry.layers] + 1e-300)
    networks = list(_networks(geometry, np.random.default_rng(0)))
    radii = [radius] if radius else _radii(geometry, networks)
    scores = [_judged(draws, scales, networks, each) for each in radii]
    (_, factor), radius = min(zip(scores, radii, strict=True))
    columns = geometry.taken(np.unique(geometry.column, return_index=True)[1])
    roots = [taper_root(columns, each * radius, geometry.columns) for each in _SCALES]
    root: Sparse = hstack(roots, "csr")[geometry.column].tocsc() / np.sqrt(len(roots))
    count = len(draws)
    if count > (most := min(_MOST_DRAWS, draws.shape[1])):
        _, values, axes = np.linalg.svd(draws / scales, full_matrices=False)
        leading = values[:most, None] * axes[:most] * scales
        draws = leading * np.linalg.norm(draws, axis=0) / (np.linalg.norm(leading, axis=0) + 1e-300)
    return ModulatedRows(np.ascontiguousarray(draws.T), root, (factor / count) ** 0.5), radius


def _networks(geometry: GridGeometry, rng: np.random.Generator) -> Iterator[tuple[Indices, Array]]:
    """Cells and their distances. Some networks span the grid, and others a part of it."""
    places, size = geometry.positions, len(geometry.positions)
    for share in np.geomspace(min(10 * _STATIONS / len(geometry.columns), 1), 1, _NETWORKS):
        apart = geometry.distance(geometry.columns, places[rng.integers(size)])[geometry.column]
        [near] = (apart <= np.quantile(apart, share)).nonzero()
        cells = rng.choice(near, min(_STATIONS, len(near)), replace=False)
        flat = embedded(
            places[cells], geometry.is_sphere
        )  # a taper of chords is always a covariance
        yield cells, np.linalg.norm(flat[:, None] - flat, axis=2)


def _radii(geometry: GridGeometry, networks: list[tuple[Indices, Array]]) -> list[float]:
    """Down to where the narrow taper's knots would be too many."""
    extent = max(each.max() for _, each in networks) or 1.0
    radii = (extent * np.append([64, 16, 8], 4 * 2 ** (-np.arange(17) / 2))).tolist()
    knots = (len(np.unique(geometry.boxes(geometry.columns, each / 4))) for each in radii)
    return [each for each, count in zip(radii, knots, strict=True) if count <= _MOST_KNOTS]


def _judged(
    draws: Array, scales: Array, networks: list[tuple[Indices, Array]], radius: float
) -> tuple[float, float]:
    """Twice the negative log likelihood of a value, at the best factor; and that factor."""
    from scipy.linalg import solve_triangular

    squares, logs, count = 0.0, 0.0, 0
    for cells, apart in networks:
        own = draws[:, cells] / scales[cells]
        taper = np.mean([gaspari_cohn(apart / (each * radius)) for each in _SCALES], axis=0)
        whole, errors = own.T @ own, _ERRORS * np.eye(len(cells))
        for block in np.array_split(own, min(2 * FOLDS, len(own))):
            left_out = block.T @ block
            root = np.linalg.cholesky((whole - left_out) / (len(own) - len(block)) * taper + errors)
            inverse = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
            squares += float(np.vdot(inverse @ (left_out + len(block) * errors), inverse))
            logs += 2 * len(block) * float(np.log(root.diagonal()).sum())
            count += block.size
    return logs / count + float(np.log(squares / count)), squares / count
