"""A log likelihood that is known only by its values: how rough it is, and how wide.

Distances are in widths: how far a parameter can go alone before the log likelihood falls by a half.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb, sqrt

import numpy as np

from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.box import Box

# In widths. A bound itself may be refused, as a variance of zero is.
MARGIN = 1e-7
LEAST_CURVATURE = 1e-6
# Past this roughness, no differences can measure a peak.
NOISY = 0.05

_SMOOTH, _ROUGHEST = 1e-5, 10.0
_NOISE_ORDER, _NOISE_POINTS = 6, 12
_NEAR, _FAR = 0.01, 100.0


@dataclass(frozen=True, eq=False)
class Surface:
    """`terms` maps points `(n, p)` to what each row of the data adds to their log likelihoods.

    `roughness` is the scatter of the sums about a smooth function.
    """

    terms: Callable[[Array], Array]
    box: Box
    rng: np.random.Generator
    roughness: float = 0.0

    @property
    def is_smooth(self) -> bool:
        return self.roughness < _SMOOTH

    def height(self, point: Array) -> float:
        return float(self.terms(point[None]).sum())

    def at_free(self, free: Array) -> float:
        return self.height(self.box.bounded(free))

    def terms_at_free(self, points: Array) -> Array:
        return self.terms(self.box.bounded(points))

    def holding(self, index: int, value: float) -> "Surface":
        def terms(others: Array) -> Array:
            return self.terms(np.insert(others, index, value, axis=1))

        return replace(self, terms=terms, box=self.box.without(index))

    def around(self, point: Array) -> "Surface":
        """With the units of `point`, if it lies far from the start that set them."""
        ratios = np.abs(point) / self.box.units
        is_far = (ratios > _FAR) | ((ratios < 1 / _FAR) & (ratios > 0) & ~self.box.is_bounded)
        return replace(
            self, box=replace(self.box, units=np.where(is_far, abs(point), self.box.units))
        )


@dataclass(frozen=True, eq=False)
class Peak:
    point: Array
    height: float
    widths: Array
    covariance: Array
    roughness: float

    @classmethod
    def of_free(cls, box: Box, centre: Array, rows: Array, height: float, noise: float) -> "Peak":
        point = box.bounded(centre)
        slopes = np.maximum(box.slopes(point), 1e-150)
        widths = slopes / np.linalg.norm(np.linalg.inv(rows), axis=1)
        return cls(point, height, widths, rows.T @ rows * np.outer(slopes, slopes), noise)


def free_rows(box: Box, point: Array, covariance: Array, least: float) -> Array:
    """The way back from `Peak.of_free`. No eigenvalue of the correlations is below `least`."""
    std, slopes = np.sqrt(covariance.diagonal()), np.maximum(box.slopes(point), 1e-150)
    values, vectors = np.linalg.eigh(covariance / np.outer(std, std))
    return np.asarray((vectors * np.sqrt(np.maximum(values, least))).T * std / slopes)


def with_roughness(surface: Surface, centre: Array, row: Array) -> tuple[float, float]:
    """The height at a free `centre`, and its noise. Each row of the data shows a part of that."""
    terms = surface.terms_at_free(centre + _NEAR * np.array([[-1], [0], [1]]) * row)
    if not (is_sound := np.isfinite(heights := terms.sum(axis=1))).all():
        return float(heights.max()), surface.roughness + float(is_sound.any() != is_sound[1])
    rounding = 1e-14 * np.abs(heights).max()
    return float(heights.mean()), float(
        np.linalg.norm(np.diff(terms, 2, axis=0)) / sqrt(6) + rounding
    )


def measured(surface: Surface, point: Array, steps: Array) -> Surface:
    """With its roughness. Differences of high order leave nothing of a smooth function."""
    box = surface.box
    steps = np.minimum(steps, (box.upper - box.lower) / (2 * _NOISE_POINTS))
    steps = np.where(box.upper - point < point - box.lower, -steps, steps)
    heights = [surface.height(point + k * steps) for k in range(3)]
    if _ROUGHEST * 100 < abs(heights[0] - 2 * heights[1] + heights[2]) < np.inf:
        return replace(surface, roughness=_ROUGHEST)
    heights += [surface.height(point + k * steps) for k in range(3, _NOISE_POINTS)]
    with np.errstate(invalid="ignore"):
        left = np.diff(heights, _NOISE_ORDER)
    if not (left := left[np.isfinite(left)]).size:
        # One edge of what the model can run is no roughness, but holes are.
        has_holes = np.count_nonzero(np.diff(np.isfinite(heights))) > 1
        return replace(surface, roughness=max(surface.roughness, float(has_holes)))
    variance = np.mean(left**2) / comb(2 * _NOISE_ORDER, _NOISE_ORDER)
    return replace(surface, roughness=min(sqrt(variance), _ROUGHEST))


def widths_at(surface: Surface, point: Array, guesses: Array) -> Array:
    """On the side that falls sooner; on a slope, how far it takes to change by a half."""
    box, top, widths = surface.box, surface.height(point), guesses.copy()
    wanted = 0.5 + 4 * surface.roughness
    for index, axis in enumerate(np.eye(len(point))):
        rooms = np.array([box.lower[index], box.upper[index]]) - point[index]
        widest = min(np.abs(rooms).max() / 2, 1e3 * (abs(point[index]) + box.units[index]))
        step, short, long = max(widths[index], 1e-9 * box.units[index]), 0.0, np.inf
        for _ in range(25):
            step = min(step, widest)
            moves = np.sign(rooms[np.abs(rooms) > step]) * step
            changes = [abs(surface.height(point + each * axis) - top) for each in moves]
            change = max(filter(np.isfinite, changes), default=np.inf)
            if wanted / 2 < change < wanted * 2:
                step *= sqrt(0.5 / change)
                break
            short, long = (step, long) if change < wanted else (short, step)
            if short == widest or long < 1.2 * short:
                break
            step *= np.clip(sqrt(wanted / max(change, 1e-300)), 0.02, 50)
            step = step if short < step < long else sqrt(short * long)
        widths[index] = step
    return widths
