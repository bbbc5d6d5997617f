"""Finding the peak of a log likelihood, and its curvature, from values alone.

`scoring` climbs it. `smooth` then measures a smooth peak, such as the Kalman filter's, and
`response_surface` a rough one, such as a particle filter's.
"""

from dataclasses import replace

import numpy as np

from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.scoring import Climb, climbed
from implicitda.pipeline.fitting.numerics.smooth import curved, polished
from implicitda.pipeline.fitting.numerics.surface import (
    NOISY,
    Peak,
    Surface,
    free_rows,
    measured,
    widths_at,
)

_CLIMBS, _ROUNDS = 4, 25
# Powers of ten by which a parameter may be off, and still be found.
_DECADES = (1, 2, 4, 8, 16, 32)
_FINEST = 0.2


def find_peak(surface: Surface, climb: Climb, start: Array, polish: bool = True) -> Peak:
    """A rough one is only near the top; `settled` goes on from there."""
    return _on_the_side_of(start, surface, _highest(surface, climb, polish))


def _highest(surface: Surface, climb: Climb, polish: bool) -> Peak:
    for _ in range(_CLIMBS):
        climb = climbed(surface, climb, _ROUNDS, corners=not polish)
        peak = peak_of(surface, climb)
        point = _off_plateaus(surface, peak)
        surface = surface.around(point)
        if point is peak.point:
            break
        climb = Climb.starting(surface, point)
    if peak.roughness > NOISY or not polish:
        return peak
    guesses = np.minimum(peak.widths, 0.1 * np.maximum(surface.box.slopes(point), 1e-300))
    widths = widths_at(replace(surface, roughness=peak.roughness), point, guesses)
    surface = measured(surface, point, 0.03 * widths)
    if not surface.is_smooth:
        return replace(peak, roughness=surface.roughness)
    return curved(surface, *polished(surface, point, widths, 1e-9))


def peak_of(surface: Surface, climb: Climb) -> Peak:
    return Peak.of_free(surface.box, climb.centre, climb.rows, climb.height, climb.roughness)


def as_climb(surface: Surface, peak: Peak, is_done: bool) -> Climb:
    rows = free_rows(surface.box, peak.point, peak.covariance, 1e-12)
    return Climb(surface.box.free(peak.point), rows, peak.height, peak.roughness, 0.0, is_done)


def _on_the_side_of(start: Array, surface: Surface, peak: Peak) -> Peak:
    """A parameter that only counts by its square, as a deviation does, keeps its start's sign."""
    point = peak.point
    for index in np.flatnonzero((point * start < 0) & (np.abs(point) > 2 * peak.widths)):
        mirrored = np.where(np.arange(len(point)) == index, -point, point)
        is_allowed = surface.box.lower[index] < mirrored[index] < surface.box.upper[index]
        if is_allowed and abs(surface.height(mirrored) - peak.height) < 1e-3 + 4 * peak.roughness:
            point = mirrored
    signs = np.where(point == peak.point, 1.0, -1.0)
    return replace(peak, point=point, covariance=peak.covariance * np.outer(signs, signs))


def _off_plateaus(surface: Surface, peak: Peak) -> Array:
    """A variance that is far too small changes nothing, and so has no slope to climb by.

    Such a parameter is tried at growing distances, up to where the likelihood falls. If it rises
    anywhere, it is just before that.
    """
    box, best, top = surface.box, peak.point, peak.height + 0.01 + 4 * peak.roughness
    units = np.maximum(np.where(box.is_bounded, box.slopes(best), np.abs(best) + box.units), 1e-300)
    for index in np.flatnonzero(peak.widths > 0.5 * units):
        for room in (box.lower[index] - best[index], box.upper[index] - best[index]):
            start, level, fallen = best, 0.0, np.inf
            decades = [each for each in _DECADES if units[index] * 10.0**each < abs(room) * 1e16]
            while abs(room) > 10 * units[index] and fallen - level > _FINEST:
                if fallen == np.inf and not decades:
                    break
                power = decades.pop(0) if fallen == np.inf else (level + fallen) / 2
                point, distance = start.copy(), units[index] * 10.0**power
                point[index] += np.sign(room) * distance
                found = surface.height(point) if distance < abs(room) else -np.inf
                best, top = (point, found) if found > top else (best, top)
                has_fallen = found < peak.height - 0.01 - 4 * peak.roughness
                level, fallen = (level, power) if has_fallen else (power, fallen)
    return best
