"""A radius from the ensemble, by leaving one member out.

Each member in turn plays the truth. The others analyse its observed values, with their errors, and
the miss in a few sampled variables scores the radius. The analysis is a ridge regression on the
members, so all those misses follow from one decomposition. The data themselves play no part.

That finds the best radius for one analysis. Over many, a wider one is better, since it disturbs the
model's balance less, and keeps the spread in the directions that grow. That counts as far as an
analysis is remembered, which is by the share of the spread that it leaves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from implicitda.filters.local.domains import Nearby
from implicitda.filters.local.weights import Problem
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array

Score = Callable[[float], float]
"""The relative error at a radius, or NaN if that is too wide to try."""

_RUNG = 2**0.5
# Rungs on each side of the best so far, and steps of the radius in use for each rung.
_AROUND, _NOTCHES = 2, 2
_MEMORY, _FIRST, _SELDOM = 30, 10, 4


@saveable
class Ladder(NamedTuple):
    """Radii from `lowest` up. `rises` are running means of how the error grows to the next rung.

    `best` is the rung where it is least, and `notch` the one in use, which changes reluctantly.
    `left` is the running mean of the share of the spread that the data leave where they are.
    """

    lowest: float
    rises: Array
    counts: Array
    best: float = 0.0
    notch: float = np.nan
    windows: int = 0
    left: float = 1.0

    @classmethod
    def between(cls, spacing: float, extent: float) -> "Ladder":
        rungs = int(np.log(8 * extent / spacing) / np.log(_RUNG)) + 1
        return cls(spacing / 2, np.zeros(rungs), np.zeros(rungs))

    @property
    def radius(self) -> float:
        return float(self.lowest * _RUNG ** np.nan_to_num(self.notch))

    @property
    def is_due(self) -> bool:
        return self.windows < _FIRST or not self.windows % _SELDOM

    def climbed(self, score: Score, left: float, widening: float) -> "Ladder":
        """It tries the rungs around the best, and goes on up until the error has clearly risen."""
        left = self.left + 2 / (min(self.counts.max() + 1, _MEMORY) + 1) * (left - self.left)
        rises, counts = self.rises.copy(), self.counts.copy()
        first = rung = max(round(self.best) - _AROUND, 0)
        below, errors = score(self.lowest * _RUNG**rung), [0.0]
        while rung < len(rises) and len(errors) <= _last_least(errors) + _AROUND:
            if np.isnan(above := score(self.lowest * _RUNG ** (rung + 1))):
                break
            counts[rung] = min(counts[rung] + 1, _MEMORY)
            rises[rung] += 2 / (counts[rung] + 1) * (above - below - rises[rung])
            errors.append(errors[-1] + rises[rung])
            below, rung = above, rung + 1
        best = first + _vertex(errors)
        wanted = best + left * float(np.log(widening) / np.log(_RUNG))
        is_near = abs(wanted - self.notch) < 0.75 / _NOTCHES
        notch = self.notch if is_near else round(wanted * _NOTCHES) / _NOTCHES
        return self._replace(rises=rises, counts=counts, best=best, notch=notch, left=left)


def _last_least(errors: list[float]) -> int:
    """A radius that reaches no observation is no better than the next."""
    return int(np.flatnonzero(np.array(errors) <= min(errors) + 1e-12)[-1])


def _vertex(errors: list[float]) -> float:
    least = _last_least(errors)
    if not 0 < least < len(errors) - 1:
        return least
    down, up = errors[least - 1] - errors[least], errors[least + 1] - errors[least]
    return least + (down - up) / (2 * (down + up))


def left_out_errors(anomalies: Array, response: Array, nearby: Nearby) -> Array:
    """The mean square for each variable of `anomalies` `(any, N)`, from its `nearby` values."""
    count = anomalies.shape[1]
    tapered = response[nearby.rows] * nearby.weights[..., None]
    problem = Problem.decomposed(tapered, np.zeros(nearby.rows.shape))
    shrunk = problem.axes / (problem.gains + max(count - 2, 0.5) / (count - 1))[..., None]
    hat = problem.axes.mT @ (problem.gains[..., None] * shrunk) + 1 / count
    fitted = (hat @ anomalies[..., None])[..., 0]
    misses = (anomalies - fitted) / np.maximum(1 - np.einsum("dii->di", hat), 1e-12)
    # Column j of these takes the members' tapered values to the gain that leaves member j out.
    mixes = anomalies[..., None] - misses[:, None] * np.eye(count)
    gains = (tapered * nearby.weights[..., None]) @ problem.axes.mT @ (shrunk @ mixes)
    noise = np.einsum("dkj,dkj->d", gains, gains) / (count - 1)
    return np.asarray((np.vecdot(misses, misses) + noise) / count)
