"""Smoothed estimates, given all the data or a fixed lag of them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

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


@saveable
class Smoothed(NamedTuple):
    """The state's `mean` and `std`, `(m,)`, at `step` and `time`, given later data too."""

    step: int
    time: float
    mean: Array
    std: Array


@saveable
@dataclass(frozen=True, eq=False)
class Break:
    """Nothing leads back across a restart, so the estimate before it stays as it was."""

    before: Belief

    def back(self, later: Belief, geometry: Geometry | None) -> Belief:
        return self.before.centred()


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

    def add(self, estimate: Estimate, geometry: Geometry | None) -> Smoothed | None:
        belief, link = estimate.belief, estimate.link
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
        [deviation] = deque(self._backwards(geometry), maxlen=1)
        return _smoothed(self.waiting.pop(0).filtered, deviation)

    def remaining(self, geometry: Geometry | None) -> list[Smoothed]:
        """Those that still wait, given the data so far."""
        filtered = (each.filtered for each in reversed(self.waiting))
        return list(map(_smoothed, filtered, self._backwards(geometry)))[::-1]

    def _backwards(self, geometry: Geometry | None) -> Iterator[Belief]:
        """Each state less its filtered mean, the latest first."""
        deviation = self.latest.centred()
        yield deviation
        for each in self.waiting[:0:-1]:
            deviation = each.step_back.back(deviation, geometry)
            yield deviation


def _smoothed(filtered: Smoothed, deviation: Belief) -> Smoothed:
    return filtered._replace(mean=filtered.mean + deviation.mean, std=deviation.std)
