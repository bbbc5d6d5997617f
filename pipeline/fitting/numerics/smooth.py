"""The top of a smooth surface and its curvature there, by differences."""

from itertools import combinations
from math import sqrt

import numpy as np
from scipy.optimize import minimize

from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.surface import (
    LEAST_CURVATURE,
    MARGIN,
    Peak,
    Surface,
    widths_at,
)

# The depth that a minimiser is shown where the model cannot run.
WALL = 1e3

_ROUNDS = 12
_CURVATURE_STEP = 0.02


def polished(
    surface: Surface, point: Array, widths: Array, tolerance: float
) -> tuple[Array, float, Array]:
    """The point, height and widths of a smooth peak, which may lie on a bound."""
    height = surface.height(point)
    for _ in range(_ROUNDS if len(point) else 0):
        moved, gain = _descent(surface, point, height, widths, tolerance)
        point, height = point + moved * widths, height + gain
        if gain < tolerance or np.abs(moved).max() < 3:
            break
        widths = widths_at(surface, point, widths)
    return point, height, widths


def _descent(
    surface: Surface, point: Array, height: float, widths: Array, tolerance: float
) -> tuple[Array, float]:
    box, step = surface.box, max(1e-4, surface.roughness ** (1 / 3))
    lowest = np.minimum((box.lower - point) / widths + MARGIN, 0.0)
    highest = np.maximum((box.upper - point) / widths - MARGIN, 0.0)

    def depth(moved: Array) -> float:
        return height - surface.height(point + moved * widths)

    def with_slope(moved: Array) -> tuple[float, Array]:
        here, slope = depth(moved), np.zeros(len(moved))
        if not np.isfinite(here):
            return WALL, slope
        for index, axis in enumerate(step * np.eye(len(moved))):
            sides = [np.clip(moved + sign * axis, lowest, highest) for sign in (-1, 1)]
            known = [(each[index], depth(each)) for each in sides]
            (a, first), (b, second) = (
                e if np.isfinite(e[1]) else (moved[index], here) for e in known
            )
            slope[index] = (second - first) / (b - a) if b > a else 0.0
        return here, slope

    found = minimize(
        with_slope,
        np.zeros(len(point)),
        jac=True,
        method="L-BFGS-B",
        bounds=np.c_[lowest, highest],
        options={"gtol": sqrt(tolerance) / 10, "ftol": tolerance / 1e3, "maxiter": 100},
    )
    return (found.x, -found.fun) if found.fun < 0 else (np.zeros(len(point)), 0.0)


def curved(surface: Surface, point: Array, height: float, widths: Array) -> Peak:
    """The covariance is the inverse of the observed information, with any bound held fixed."""
    size, widths = len(point), widths_at(surface, point, widths)
    steps = max(_CURVATURE_STEP, 3 * surface.roughness**0.25) * widths
    is_inside = surface.box.inside(point, 1.01 * steps) == point
    axes, information = np.diag(steps), np.eye(size)

    def bend(move: Array) -> float:
        return 2 * height - surface.height(point + move) - surface.height(point - move)

    inside = np.flatnonzero(is_inside)
    information[inside, inside] = [bend(axes[index]) for index in inside]
    for one, other in combinations(inside, 2):
        across = bend(axes[one] + axes[other]) - bend(axes[one] - axes[other])
        information[one, other] = information[other, one] = across / 4
    is_held = ~is_inside | ~np.isfinite(np.diag(information))
    information = np.where(np.isfinite(information), information, 0.0)
    information *= np.outer(widths / steps * ~is_held, widths / steps * ~is_held)
    values, vectors = np.linalg.eigh(information + np.diag(is_held))
    covariance = vectors / np.maximum(np.abs(values), LEAST_CURVATURE) @ vectors.T
    return Peak(point, height, widths, covariance * np.outer(widths, widths), surface.roughness)
