"""The top of a noisy likelihood, by a response surface: a quadratic through values around it.

The curvature that is known already is its prior, so a few values for each parameter will do.
"""

from math import sqrt

import numpy as np

from implicitda.filters.numerics.factors import frame
from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.box import Box, narrowed
from implicitda.pipeline.fitting.numerics.surface import LEAST_CURVATURE, Peak, Surface, free_rows

_ROUNDS = 6
# How far off the known curvature may be in any direction, as a share of itself.
_DOUBT = 0.5
# Of a value's fall from the top: what a quadratic misses of it.
_MISFIT = 0.05


def free_spread(box: Box, point: Array, covariance: Array) -> tuple[Array, Array]:
    """A centre and rows in free coordinates, kept off the bounds, where those have no end."""
    std = np.sqrt(np.diag(covariance))
    point = box.inside(point, 0.1 * np.minimum(std, np.abs(point) + box.units))
    return box.free(point), narrowed(box, free_rows(box, point, covariance, LEAST_CURVATURE))


def settled(surface: Surface, point: Array, covariance: Array, effort: int = 1) -> Peak:
    """Each round adds `effort` pairs of values for each parameter, until the top stays put."""
    size, box, noise = len(point), surface.box, surface.roughness
    if not size:
        heights = [surface.height(point) for _ in range(1 + int(20 * min(noise, 1.0)))]
        return Peak(point, float(np.mean(heights)), point, covariance, noise)
    (centre, rows), height = free_spread(box, point, covariance), -np.inf
    reach, points, found = sqrt(max(0.5, 4 * noise)), np.zeros((0, size)), np.zeros(0)
    known, spread = rows, rows
    for _ in range(_ROUNDS):
        count = effort * max(1, round(3 / size))
        moves = np.vstack([frame(size, size, surface.rng) for _ in range(count)])
        moves *= reach * surface.rng.permutation(np.linspace(0.4, 1.4, len(moves)))[:, None]
        new = centre + np.vstack([moves, -moves]) @ rows
        heights = surface.terms_at_free(new).sum(axis=1)
        if (is_sound := np.isfinite(heights)).mean() < 0.75:
            known = rows = rows / 2
            continue
        points, found = np.vstack([points, new[is_sound]]), np.append(found, heights[is_sound])
        whitening, prior = np.linalg.inv(rows), rows @ np.linalg.inv(known)
        given = (points - centre) @ whitening, found, prior @ prior.T, noise
        height, slope, information = _quadratic(*given)
        values, vectors = np.linalg.eigh(information)
        root = vectors.T / np.sqrt(np.maximum(values, 1 / 9))[:, None]
        step = slope @ root.T @ root
        step *= min(1.0, 1.5 * reach * sqrt(size) / max(float(np.linalg.norm(step)), 1e-300))
        gain = float(slope @ step - step @ information @ step / 2)
        spread = vectors.T / np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE))[:, None] @ rows
        centre, height, rows = centre + step @ rows, height + gain, narrowed(box, root @ rows)
        if gain < 0.1 * reach**2 * sqrt(size) + size * noise**2 / len(found) and values.max() < 3:
            break
    peak = Peak.of_free(box, centre, spread, height, noise)
    return Peak(
        peak.point, height, Peak.of_free(box, centre, rows, 0, 0).widths, peak.covariance, noise
    )


def _quadratic(
    moves: Array, heights: Array, prior: Array, noise: float
) -> tuple[float, Array, Array]:
    """Its height, slope and negative curvature at the centre. Far values count for less."""
    size = moves.shape[1]
    first, second = np.triu_indices(size)
    halves = np.where(first == second, 0.5, 1.0)
    design = np.c_[np.ones(len(moves)), moves, -halves * moves[:, first] * moves[:, second]]
    errors = np.hypot(noise + 1e-4, _MISFIT * np.linalg.norm(moves, axis=1) ** 3 / size)
    known = np.eye(len(first), design.shape[1], size + 1) / (doubt := _DOUBT / sqrt(size))
    targets = np.append((heights - heights.max()) / errors, prior[first, second] / doubt)
    terms = np.linalg.lstsq(np.vstack([design / errors[:, None], known]), targets)[0]
    information = np.zeros((size, size))
    information[first, second] = information[second, first] = terms[size + 1 :]
    return float(terms[0] + heights.max()), terms[1 : size + 1], information
