"""A damped or linear inverse model (Penland and Sardeshmukh 1995), learnt from a record.

    x[n+1] - μ[n+1] = a ∘ d + patterns B (projection d) + noise,    d = x[n] - μ[n]

μ is the mean, with the harmonics of any cycle that the record resolves. Each cell's anomaly decays
by its own a, and B couples the leading empirical orthogonal functions. How many harmonics and
functions is chosen by how well they forecast blocks of the record that they were not fitted to.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from implicitda.models.arrays import Array, Indices

FOLDS = 5

_MOST_HARMONICS = 3
_MODES = (2, 4, 8, 16, 32)
_STRONGEST_PERSISTENCE = 0.999
# More terms must lower the error by this share.
_WORTH = 0.005


@dataclass(frozen=True, eq=False)
class Cycles:
    """`terms` `(any, m)` go with 1, and the cosines and sines at `frequencies`, in turns a step."""

    frequencies: Array
    terms: Array

    @classmethod
    def of(cls, steps: Array, states: Array, periods: Sequence[float]) -> "Cycles":
        def error(frequencies: list[float]) -> float:
            design = _harmonics(np.array(frequencies), steps)
            return left_out_error(design, scaled)

        scaled = states - states.mean(axis=0)
        scaled /= np.maximum(scaled.std(axis=0), 1e-100 + 1e-12 * np.abs(states).max(axis=0))

        found, least = list[float](), error([])
        for period in (each for each in periods if each <= 1.1 * np.ptp(steps)):
            for count in range(1, min(_MOST_HARMONICS, int(period / 2 + 1e-9)) + 1):
                if not (tried := error([*found, count / period])) < (1 - _WORTH) * least:
                    break
                found, least = [*found, count / period], tried
        design = _harmonics(np.array(found), steps)
        return cls(np.array(found), np.linalg.pinv(design, 1e-6) @ states)

    def at(self, steps: Array | float) -> Array:
        return np.asarray(_harmonics(self.frequencies, np.asarray(steps)) @ self.terms)


def _harmonics(frequencies: Array, steps: Array) -> Array:
    angles = 2 * np.pi * steps[..., None] * frequencies
    return np.concatenate([np.ones((*steps.shape, 1)), np.cos(angles), np.sin(angles)], axis=-1)


def left_out_error(design: Array, targets: Array) -> float:
    """The squared error of a regression, on each block of rows that it was not fitted to."""
    total = 0.0
    for block in np.array_split(np.arange(len(design)), FOLDS):
        kept = np.ones((len(design), 1))
        kept[block] = 0.0
        terms = np.linalg.pinv(design * kept, 1e-6) @ targets
        total += float(((design[block] @ terms - targets[block]) ** 2).sum())
    return total


@dataclass(frozen=True, eq=False)
class Relaxing:
    """The step. Its time 0 is `offset` steps after the record's first, which is at `origin`.

    A step is `interval` long, and the record `steps`. Those are for whoever knows the calendar.
    """

    cycles: Cycles
    persistence: Array
    projection: Array
    patterns: Array
    origin: object = 0
    interval: object = 1
    steps: int = 0
    offset: float = 0.0

    @classmethod
    def of(
        cls, cycles: Cycles, before: Array, after: Array, layers: Indices, modes: int | None
    ) -> "Relaxing":
        """From pairs of anomalies a step apart. Cells of one of the `layers` have like units."""
        damped = cls(cycles, _persistence(before, after, layers), before[:0].T, before[:0])
        if modes == 0:
            return damped
        variances = (
            np.bincount(layers, (before**2).mean(axis=0))[layers] / np.bincount(layers)[layers]
        )
        scales = np.sqrt(variances + 1e-300)
        axes = np.linalg.svd(before / scales, full_matrices=False)[2] / scales
        scores, left = before @ axes.T, after - damped.persistence * before
        counts = [modes] if modes else [each for each in _MODES if 5 * each <= len(before)]
        best, least = damped, np.inf if modes else float(((left / scales) ** 2).sum())
        for count in counts:
            leading = scores[:, :count]
            inverse = np.linalg.pinv(leading, 1e-6)
            # What the modes leave is of smaller scale, and decays at a rate of its own.
            rest = [each - leading @ (inverse @ each) for each in (before, after)]
            persistence = _persistence(rest[0], rest[1], layers)
            left = after - persistence * before
            error = left_out_error(leading, left / scales)
            tried = cls(cycles, persistence, axes[:count].T.copy(), inverse @ left)
            if error < (1 - _WORTH) * least and (modes or tried.is_stable(before)):
                best, least = tried, error
        return best

    def is_stable(self, anomalies: Array) -> bool:
        ahead = anomalies[:: max(len(anomalies) // 3, 1)]
        for _ in range(300):
            ahead = self.moved(ahead)
        return bool((np.abs(ahead) <= 3 * np.abs(anomalies).max(axis=0)).all())

    def moved(self, anomalies: Array) -> Array:
        return np.asarray(
            self.persistence * anomalies + anomalies @ self.projection @ self.patterns
        )

    def __call__(self, states: Array, time: float) -> Array:
        now = self.offset + time
        return self.cycles.at(now + 1) + self.moved(states - self.cycles.at(now))

    def tangent(self, states: Array, time: float, directions: Array) -> Array:
        return self.moved(directions)

    def adjoint(self, states: Array, time: float, covectors: Array) -> Array:
        return np.asarray(
            self.persistence * covectors + covectors @ self.patterns.T @ self.projection.T
        )


def _persistence(before: Array, after: Array, layers: Indices) -> Array:
    """Each cell's autocorrelation, shrunk to its layer's as far as the differences are chance."""

    def by_layer(values: Array) -> Array:
        return np.asarray(np.bincount(layers, values)[layers] / np.bincount(layers)[layers])

    squares = ((before**2).sum(axis=0) + (after**2).sum(axis=0)) / 2
    own = (before * after).sum(axis=0) / (squares + 1e-300)
    usual = by_layer(own)
    chance = (1 - usual**2) / len(before)
    kept = np.maximum(1 - chance / (by_layer((own - usual) ** 2) + 1e-300), 0.0)
    return np.asarray(np.clip(usual + kept * (own - usual), 0.0, _STRONGEST_PERSISTENCE))
