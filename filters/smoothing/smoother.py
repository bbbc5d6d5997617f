"""Smoothed estimates, given all the data or a fixed lag of them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from implicitda.filters.belief import Belief, Estimate
from implicitda.filters.saveable import saveable
from implicitda.filters.smoothing.locally import LocalRegression
from implicitda.filters.smoothing.neighbours import Neighbours
from implicitda.filters.smoothing.regression import Regression
from implicitda.models.arrays import Array
from implicitda.models.errors import require
from implicitda.models.geometry import Geometry

MOST_NUMBERS = 500_000_000


class StepBack(Protocol):
    def back(self, later: Belief, geometry: Geometry | None) -> Belief:
        """From the smoothed state at one estimate to that at the one before, each less its mean."""

    def drawn(self, later: Array, geometry: Geometry | None, rng: np.random.Generator) -> Array:
        """Likewise for the points `(n, m)` of some paths."""


@saveable
class Smoothed(NamedTuple):
    """The state's `mean` and `std`, `(m,)`, at `step` and `time`, given later data too."""

    step: int
    time: float
    mean: Array
    std: Array


class Hindsight(NamedTuple):
    """An estimate, and the smoothed state less that one's mean."""

    filtered: Smoothed
    deviation: Belief

    @property
    def smoothed(self) -> Smoothed:
        mean = self.filtered.mean + self.deviation.mean
        return self.filtered._replace(mean=mean, std=self.deviation.std)

    @property
    def belief(self) -> Belief:
        return replace(self.deviation, centres=self.deviation.centres + self.filtered.mean)


@saveable
@dataclass(frozen=True, eq=False)
class Break:
    """Nothing leads back across a restart, so the estimate before it stays as it was."""

    before: Belief

    def back(self, later: Belief, geometry: Geometry | None) -> Belief:
        return self.before.centred()

    def drawn(self, later: Array, geometry: Geometry | None, rng: np.random.Generator) -> Array:
        return self.before.centred().sample(rng, len(later))


@saveable
@dataclass(frozen=True, eq=False)
class Waiting:
    """An estimate that later data may still change, and the way from it to the one before."""

    filtered: Smoothed
    step_back: StepBack


@saveable
@dataclass(eq=False)
class Smoother:
    """Takes a run's estimates in order, and gives each back once `lag` more have come."""

    lag: int | None
    latest: Belief
    waiting: list[Waiting] = field(default_factory=list)

    def add(
        self, estimate: Estimate, belief: Belief, geometry: Geometry | None
    ) -> Hindsight | None:
        """`belief` is the one that the filter goes on from."""
        link = estimate.link
        step_back: StepBack = Break(self.latest)
        if link and self.waiting:
            if link.is_sample:
                step_back = Neighbours.of(link, estimate.step)
            elif link.radius:
                step_back = LocalRegression.of(link, belief)
            else:
                step_back = Regression.of(link, self.latest, belief)
            held = len(self.waiting) * sum(getattr(x, "size", 0) for x in vars(step_back).values())
            require(
                held <= MOST_NUMBERS,
                f"smoothing would hold over {MOST_NUMBERS:,} numbers; set lag to less than "
                f"{len(self.waiting):,}",
            )
        filtered = Smoothed(estimate.step, estimate.time, belief.mean, belief.std)
        self.waiting.append(Waiting(filtered, step_back))
        self.latest = belief
        if self.lag is None or len(self.waiting) <= self.lag:
            return None
        [oldest] = deque(self.remaining(geometry), maxlen=1)
        del self.waiting[0]
        return oldest

    def remaining(self, geometry: Geometry | None) -> Iterator[Hindsight]:
        """Those that still wait, given the data so far; the latest first."""
        deviation, later = self.latest.centred(), None
        for each in reversed(self.waiting):
            deviation = later.step_back.back(deviation, geometry) if later else deviation
            yield Hindsight(each.filtered, deviation)
            later = each

    def paths(
        self, count: int, geometry: Geometry | None, rng: np.random.Generator
    ) -> Iterator[Array]:
        """`(count, m)` for each of those, from whole paths: backward sampling."""
        is_local = any(isinstance(each.step_back, LocalRegression) for each in self.waiting)
        points = self.latest.centred().sample(rng, len(self.latest.weights) if is_local else count)
        for each in reversed(self.waiting):
            yield each.filtered.mean + points[:count]
            points = each.step_back.drawn(points, geometry, rng)
