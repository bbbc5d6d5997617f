"""Particle marginal Metropolis-Hastings, in the parameters' free coordinates.

A chain keeps the likelihood that the filter estimated at its current point. If that estimate is
unbiased, the chain's target is the exact posterior, however noisy the estimate. Half the proposals
are a random walk, and half are drawn from a t distribution that fits the warm-up's draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicitda.filters.numerics.factors import triangle
from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.response_surface import free_spread
from implicitda.pipeline.fitting.numerics.surface import Peak, Surface

SEGMENT = 200
_ADAPT_EVERY = 50
_DEGREES = 4
_WIDENING = 1.2


@dataclass(frozen=True, eq=False)
class _Shape:
    centre: Array
    rows: Array

    def after(self, draws: Array) -> "_Shape":
        """Moved towards the later half of `draws`, as far as they have distinct points."""
        recent = draws[len(draws) // 2 :]
        distinct = len(np.unique(recent, axis=0)) - 1
        share = distinct / (distinct + 2 * len(self.centre))
        centre = recent.mean(axis=0)
        drawn = (recent - centre) * np.sqrt(share / len(recent))
        kept = np.sqrt(1 - share if distinct else 0.25)
        return _Shape(centre, triangle(np.vstack([drawn, kept * self.rows])))

    def propose(self, free: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """A point, and the log of the chance of the way back over that of the way there."""
        move, kind = rng.standard_normal(len(free)) @ self.rows, rng.random()
        if kind < 0.5:
            # Now and then a short step, for a posterior that is narrower than was thought.
            length = 10 ** rng.uniform(-2, 0) if kind < 0.08 else 1.0
            return free + 2.38 / np.sqrt(len(free)) * length * move, 0.0
        new = self.centre + _WIDENING * move / np.sqrt(rng.chisquare(_DEGREES) / _DEGREES)
        return new, self._log_density(free) - self._log_density(new)

    def _log_density(self, free: Array) -> float:
        apart = np.linalg.solve(self.rows.T, free - self.centre) / _WIDENING
        return float(-(_DEGREES + len(free)) / 2 * np.log1p(apart @ apart / _DEGREES))


def next_segment(
    surface: Surface,
    log_prior: Callable[[Array], float],
    peak: Peak,
    earlier: tuple[Array, Array],
    warmup: int,
) -> tuple[Array, Array]:
    """`SEGMENT` more points and their log likelihoods. The `earlier` ones are all the state."""
    box, rng, (points, heights) = surface.box, surface.rng, map(list, earlier)
    shape, first = _Shape(*free_spread(box, peak.point, peak.covariance)), len(points)

    def free_prior(point: Array) -> float:
        slopes = box.slopes(point)
        return log_prior(point) + float(np.log(slopes).sum()) if slopes.all() else -np.inf

    point, level = (points[-1], heights[-1]) if points else _dispersed(surface, shape)
    for count in range(first + SEGMENT):
        if 0 < count <= warmup and not count % _ADAPT_EVERY:
            shape = shape.after(box.free(np.array(points[:count])))
        if count >= first:
            free, log_ratio = shape.propose(box.free(point), rng)
            trial = box.bounded(free)
            if np.isfinite(prior := free_prior(trial)):
                found = surface.height(trial)
                if -rng.exponential() < found + prior - level - free_prior(point) + log_ratio:
                    point, level = trial, found
            points.append(point)
            heights.append(level)
    return np.array(points[first:]), np.array(heights[first:])


def _dispersed(surface: Surface, shape: _Shape) -> tuple[Array, float]:
    """Chains start apart, or R-hat could not tell that they have not met."""
    move = surface.rng.standard_normal(len(shape.rows)) @ shape.rows
    for reach in (2.0, 1.0, 0.3, 0.1, 0.0):
        point = surface.box.bounded(shape.centre + reach * move)
        if np.isfinite(level := surface.height(point)):
            break
    return point, level
