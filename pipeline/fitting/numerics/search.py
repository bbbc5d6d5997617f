"""Finding the peak of a log likelihood, and its curvature, from values alone.

A smooth one, such as the Kalman filter's, is climbed by L-BFGS, and a rough one, such as a particle
filter's, by a simplex. `smooth` and `rough` then measure the peak.
"""

from math import sqrt

import numpy as np
from scipy.optimize import minimize

from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.response_surface import settled
from implicitda.pipeline.fitting.numerics.smooth import WALL, curved, polished
from implicitda.pipeline.fitting.numerics.surface import Peak, Surface, measured, widths_at

_CLIMBS = 4


def find_peak(surface: Surface, point: Array) -> Peak:
    # Far from the peak a filter may lose the data, and be much rougher than it is there.
    surface = measured(surface, point, 1e-3 * surface.box.slopes(point))
    for _ in range(_CLIMBS):
        point, before = _climbed(surface, point), surface.roughness
        if surface.is_smooth:
            break
        surface = measured(surface, point, 1e-3 * surface.box.slopes(point))
        if before < 3 * surface.roughness < 10:
            break
    widths = widths_at(surface, point, 0.1 * np.maximum(surface.box.slopes(point), 1e-300))
    surface = measured(surface, point, 0.03 * widths)
    if not surface.is_smooth:
        return settled(surface, point, np.diag(widths**2))
    return curved(surface, *polished(surface, point, widths, 1e-9))


def _climbed(surface: Surface, point: Array) -> Array:
    start, wall = surface.box.free(point), WALL - surface.height(point)
    met_a_wall = False

    def depth(free: Array) -> float:
        nonlocal met_a_wall
        height = surface.at_free(free)
        met_a_wall |= not np.isfinite(height)
        return -height if np.isfinite(height) else wall

    if surface.is_smooth:
        options = {"eps": 1e-6 + sqrt(surface.roughness), "ftol": 1e-9, "maxiter": 100}
        start = minimize(depth, start, method="L-BFGS-B", options=options).x
    if met_a_wall or not surface.is_smooth:
        wall = 1e100
        options = {
            "fatol": 0.3 + 3 * surface.roughness,
            "xatol": np.inf,
            "maxfev": 100 * len(start),
        }
        for reach in (0.7, -0.3):  # a second simplex, since the first may have collapsed
            simplex = {"initial_simplex": start + reach * np.eye(len(start) + 1, len(start), -1)}
            start = minimize(depth, start, method="Nelder-Mead", options=options | simplex).x
    return surface.box.bounded(start)
