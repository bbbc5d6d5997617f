"""A profile likelihood: one parameter is held at a series of values, and the others are fitted.

The 95% interval ends where the profile has fallen by 1.92. The root of twice the fall is nearly
linear in the parameter, so the search steps by that.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.response_surface import settled
from implicitda.pipeline.fitting.numerics.smooth import polished
from implicitda.pipeline.fitting.numerics.surface import MARGIN, NOISY, Peak, Surface

LEVEL = 1.959964
_MOST_POINTS = 30
_STRIDE = 0.75
_MOST_ROUGH = 6
# In widths. A profile that has not fallen by then is taken never to.
_FARTHEST = 1e5


@dataclass(frozen=True, eq=False)
class Profile:
    """One side. It `is_closed` if the data end the interval at `limit`, and no bound or refusal."""

    points: Array
    heights: Array
    limit: float
    is_closed: bool


def quadratic_profile(surface: Surface, peak: Peak, index: int, side: int) -> Profile:
    """By the curvature. One value checks it: a ridge that it missed falls far too little."""
    end = _by_curvature(surface, peak, index, side)
    height = surface.height(end)
    spread = np.sqrt(peak.covariance[index, index]) / surface.box.slopes(peak.point)[index]
    is_closed = spread < 1 or not surface.box.is_bounded[index]
    is_closed &= peak.roughness > NOISY or peak.height - height > LEVEL**2 / 8
    return Profile(
        np.array([peak.point, end]), np.array([peak.height, height]), end[index], is_closed
    )


def profile(surface: Surface, peak: Peak, index: int, side: int) -> Profile:
    """`side` is -1 or 1."""
    centre, width = peak.point[index], peak.widths[index]
    bound = (surface.box.lower if side < 0 else surface.box.upper)[index]
    room = abs(bound - centre) - MARGIN * min(width, abs(bound - centre))
    known = {0.0: (peak.point, peak.height)}

    def root(distance: float) -> float:
        return float(np.sqrt(2 * max(peak.height - known[distance][1], 0.0)))

    tolerance = 0.003 if surface.is_smooth else 0.1 + min(peak.roughness, 0.2)
    # Each point of a rough profile is dear, so it goes to the expected end at once.
    stride = _STRIDE if surface.is_smooth else LEVEL
    distance = stride * min(np.sqrt(peak.covariance[index, index]), 5 * width)
    if not surface.is_smooth:
        distance = min(distance, abs(_by_curvature(surface, peak, index, side)[index] - centre))
    limit, is_closed = bound, False
    for _ in range(_MOST_POINTS if room > 10 * MARGIN * width else 0):
        distance = min(distance, room)
        known[distance] = _held(surface, peak, index, centre + side * distance, known, distance)
        outer = min((each for each in known if root(each) >= LEVEL), default=np.inf)
        inner = max(each for each in known if each < outer)
        if outer == np.inf:
            if inner >= min(room, _FARTHEST * width):
                break
            if not surface.is_smooth and LEVEL - root(inner) < tolerance:
                limit, is_closed = centre + side * min(inner * LEVEL / root(inner), room), True
                break
            wanted = min(root(inner) + stride, LEVEL + 0.1)
            distance = inner * np.clip(wanted / max(root(inner), 1e-9), 1.1, 4)
            continue
        is_closed = bool(np.isfinite(root(outer)))
        share = (LEVEL - root(inner)) / (root(outer) - root(inner))
        limit = centre + side * (inner + share * (outer - inner))
        is_near = is_closed and min(LEVEL - root(inner), root(outer) - LEVEL) < tolerance
        if (is_near and root(outer) - root(inner) < 2 * stride) or outer - inner < 1e-3 * outer:
            break
        # Where the profile is far from a parabola, a secant would creep.
        share = np.clip(share, 0.02, 0.98) if root(outer) - root(inner) < stride / _STRIDE else 0.5
        distance = inner + share * (outer - inner)
    points, heights = zip(*(known[each] for each in sorted(known)), strict=True)
    return Profile(np.array(points), np.array(heights), float(limit), is_closed)


def are_profiles_dear(peak: Peak) -> bool:
    """Those of many noisy parameters would cost several times as much as their fit."""
    return len(peak.point) > _MOST_ROUGH and peak.roughness > NOISY


def _by_curvature(surface: Surface, peak: Peak, index: int, side: int) -> Array:
    """Where the interval would end if the likelihood were quadratic in the free coordinates."""
    box, column = surface.box, peak.covariance[index] / np.sqrt(peak.covariance[index, index])
    move = side * LEVEL * column / np.maximum(box.slopes(peak.point), 1e-150)
    return box.bounded(box.free(peak.point) + move)


def _held(
    surface: Surface,
    peak: Peak,
    index: int,
    value: float,
    known: dict[float, tuple[Array, float]],
    distance: float,
) -> tuple[Array, float]:
    """The best point with this `value`, from the nearest that is known or a line through two."""
    inner, others = surface.holding(index, value), np.arange(len(peak.point)) != index
    sound = (each for each, (_, height) in known.items() if np.isfinite(height))
    nearest = [known[each][0] for each in sorted(sound, key=lambda each: abs(each - distance))[:2]]
    slopes = peak.covariance[index] / peak.covariance[index, index]
    guesses = [nearest[0], nearest[0] + slopes * (value - nearest[0][index])]
    guesses[1] = surface.box.inside(guesses[1], MARGIN * peak.widths)
    first, second, target = map(
        surface.box.free, (nearest[0], nearest[-1], np.where(others, nearest[0], value))
    )
    if second[index] != first[index]:
        share = (target - first)[index] / (second - first)[index]
        guesses[1] = surface.box.bounded(first + share * (second - first))
    start = guesses[0][others]
    if others.any():
        heights = [inner.height(each[others]) for each in guesses]
        start = guesses[int(np.argmax(heights))][others]
        if max(heights) == -np.inf:
            return np.insert(start, index, value), -np.inf
    if surface.is_smooth:
        point, height, _ = polished(inner, start, peak.widths[others], 1e-4)
    else:
        left = peak.covariance - np.outer(slopes, peak.covariance[index])
        left = left[others][:, others] + np.diag(1e-6 * peak.widths[others] ** 2)
        found = settled(inner, start, left)
        point, height = found.point, found.height
    return np.insert(point, index, value), height
