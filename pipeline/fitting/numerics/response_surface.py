"""The top of a noisy likelihood, by a response surface: a fit to many values around it."""

from math import comb, sqrt

import numpy as np

from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.box import Box
from implicitda.pipeline.fitting.numerics.surface import LEAST_CURVATURE, Peak, Surface

_ROUNDS = 12
# In free coordinates, for a parameter with a bound.
_WIDEST = 1.0


def free_spread(box: Box, point: Array, covariance: Array) -> tuple[Array, Array]:
    """A centre and rows in free coordinates, kept off the bounds, where those have no end."""
    std = np.sqrt(np.diag(covariance))
    point = box.inside(point, 0.1 * np.minimum(std, np.abs(point) + box.units))
    values, vectors = np.linalg.eigh(covariance / np.outer(std, std))
    rows = (vectors * np.sqrt(np.maximum(values, LEAST_CURVATURE))).T * std / box.slopes(point)
    return box.free(point), _narrowed(box, rows)


def _narrowed(box: Box, rows: Array) -> Array:
    left, values, _ = np.linalg.svd(rows * box.is_bounded)
    return np.asarray((_WIDEST / np.maximum(values, _WIDEST))[:, None] * left.T @ rows)


def settled(surface: Surface, point: Array, covariance: Array, effort: int = 1) -> Peak:
    """By quadratics that are fitted around it until they agree."""
    size, box, roughness = len(point), surface.box, surface.roughness
    pairs = int(effort * comb(size + 2, 2) * (1.5 + 6 * min(roughness, 2.0))) + 1
    if not size:
        heights = [surface.height(point) for _ in range(pairs)]
        return Peak(point, float(np.mean(heights)), point, covariance, roughness)
    (centre, rows), height = free_spread(box, point, covariance), -np.inf
    for _ in range(_ROUNDS):
        reach = sqrt(max(1.0, 6 * roughness))
        moves = surface.rng.standard_normal((pairs, size))
        moves *= (np.linspace(0.2, 1.3, pairs) * reach / np.linalg.norm(moves, axis=1))[:, None]
        moves = np.vstack([moves, -moves])
        found = np.array([surface.at_free(centre + each @ rows) for each in moves])
        if np.isfinite(found).mean() < 0.75:
            rows = rows / 2
            continue
        height, slope, information, roughness = _quadratic(moves, found)
        roughness = min(roughness, 2 * surface.roughness)  # the rest is the quadratic's own misfit
        values, vectors = np.linalg.eigh(information)
        root = vectors.T / np.sqrt(np.maximum(values, 1 / 9))[:, None]
        step = slope @ root.T @ root
        step *= min(1.0, 1.5 * reach / max(float(np.linalg.norm(step)), 1e-300))
        gain = float(slope @ step - step @ information @ step / 2)
        before = np.linalg.slogdet(rows).logabsdet
        spread = vectors.T / np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE))[:, None] @ rows
        centre, height, rows = centre + step @ rows, height + gain, _narrowed(box, root @ rows)
        change = np.linalg.slogdet(rows).logabsdet - before
        covariance = spread.T @ spread
        if gain < 0.1 * reach**2 and abs(change) < 0.4 * sqrt(size) and values.max() < 3:
            break
    point = box.bounded(centre)
    slopes = np.maximum(box.slopes(point), 1e-150)
    widths = slopes / np.linalg.norm(np.linalg.inv(rows), axis=1)
    return Peak(point, height, widths, covariance * np.outer(slopes, slopes), roughness)


def _quadratic(moves: Array, heights: Array) -> tuple[float, Array, Array, float]:
    """Its height, slope and negative curvature at the centre, and the scatter about it."""
    moves, heights = moves[np.isfinite(heights)], heights[np.isfinite(heights)]
    size = moves.shape[1]
    first, second = np.triu_indices(size)
    design = np.c_[np.ones(len(moves)), moves, moves[:, first] * moves[:, second]]
    terms = np.linalg.lstsq(design, heights)[0]
    upper = np.zeros((size, size))
    upper[first, second] = terms[size + 1 :]
    scatter = np.linalg.norm(heights - design @ terms) / sqrt(max(len(moves) - len(terms), 1))
    return float(terms[0]), terms[1 : size + 1], -upper - upper.T, float(scatter)
