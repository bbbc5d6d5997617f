"""One window's learning: what the filter is told before it, and what is learnt from it."""

from dataclasses import dataclass
from functools import cached_property, partial
from math import log
from typing import NamedTuple

import numpy as np

from implicitda.filters.belief import Belief, Estimate
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.learning.bias import Wandering, bias_rows
from implicitda.filters.learning.components import Components, kinds_of
from implicitda.filters.learning.increments import Increments
from implicitda.filters.learning.sizes import Evidence, Sizes
from implicitda.filters.saveable import saveable
from implicitda.filters.window import Window
from implicitda.models.arrays import Array, Indices, Mask, side_by_side
from implicitda.models.model import Model
from implicitda.models.observing.whitening import LinearObservation
from implicitda.models.uncertainty.rows import Rows

# Of the increments' variance: added noise starts from this. Until then its logarithm is `_NONE`.
_NEGLIGIBLE, _NONE = 1e-3, -1000.0


@saveable
class Lessons(NamedTuple):
    """`shadow` is how the estimate would differ had the gains been larger, by a factor e."""

    sizes: Sizes
    components: Components
    increments: Increments
    drift: Wandering
    shadow: Array


@dataclass(frozen=True, eq=False)
class Learner:
    """`model` is the user's. Windows and beliefs are those of its augmentation."""

    model: Model
    subjects: frozenset[str]

    def start(self) -> Lessons:
        size, sizes = self.model.size, Sizes.start()
        sizes.logs[1] = _NONE * self._adds_noise
        components = Components.start(self.model.observation_size)
        return Lessons(sizes, components, Increments.start(size), Wandering(), np.zeros(size))

    def noise(self, lessons: Lessons) -> float | Array | None:
        """A factor on the model's noise; or if it has none, the deviations of a step's."""
        if "noise" not in self.subjects:
            return None
        if not self._adds_noise:
            return lessons.sizes.factors[1]
        if lessons.sizes.logs[1] == _NONE:
            return None
        usual, least = self._unit(lessons.increments)
        return np.asarray(np.sqrt(np.exp(lessons.sizes.logs[1] - least) * _NEGLIGIBLE * usual))

    def bias_rows(self, lessons: Lessons) -> Rows | None:
        """The spread that the bias of a step gains in a window."""
        increments, rate = lessons.increments, lessons.drift.rate
        variances = rate * increments.usual / (increments.steps or 1.0)
        return bias_rows(np.sqrt(variances), self.model) if rate else None

    def error_scales(self, lessons: Lessons) -> Array | None:
        """Each component's factor on the deviation of its errors."""
        if "observation_error" not in self.subjects:
            return None
        return lessons.components.scales(lessons.sizes)[0]

    def learnt(
        self, lessons: Lessons, window: Window, before: Belief, last: Estimate, forecast: Forecast
    ) -> Lessons:
        """`before` is the belief that the window began with, and `last` its last estimate."""
        size, after, ahead = self.model.size, last.belief, forecast.mean
        moved: Array = np.zeros(len(forecast.misfit))
        found = Evidence.of(window, forecast, after) if len(moved) else None
        found = found if found and np.isfinite(found.pulls.sum()) else None
        if "noise" in self.subjects or ("bias" in self.subjects and ahead is None):
            ends, change = self._shadowed(window, before.mean, lessons.shadow)
            ahead, shadow = ends[0] if ahead is None else ahead, np.zeros(size)
            if found and np.isfinite(ends.sum() + change.sum()) and not last.restarted:
                moved, shadow = change, found.left * (ends[1] - ends[0] + after.mean - ahead)[:size]
            lessons = lessons._replace(shadow=shadow)
        needs_units = self._adds_noise or "bias" in self.subjects
        if needs_units and ahead is not None and np.isfinite(ahead.sum()) and not last.restarted:
            increment, steps = (after.mean - ahead)[:size], self._steps(window)
            given = increment, after.std[:size], steps, forecast, self._seen(window)
            lessons = lessons._replace(increments=lessons.increments.learnt(*given))
            if "bias" in self.subjects and lessons.increments.steps:
                lessons = lessons._replace(drift=self._drift(lessons, window, found, increment))
        if found and self.subjects - {"bias"}:
            found = found.tamed(max(lessons.sizes.level, 1.0))
            sizes = self._sizes(lessons, window, after, found, moved)
            return lessons._replace(
                sizes=sizes, components=self._components(lessons, window, found)
            )
        return lessons

    def _drift(
        self, lessons: Lessons, window: Window, found: Evidence | None, increment: Array
    ) -> Wandering:
        pulls, must_wait = None, "noise" in self.subjects and lessons.sizes.is_rising
        if found:
            usual = max(lessons.sizes.level, 1.0) * np.mean(1 - found.shares)
            pulls = _by_place(window, found.pulls) / np.sqrt(usual + 1e-300)
        return lessons.drift.learnt(pulls, lessons.increments.standardised(increment), must_wait)

    def _sizes(
        self, lessons: Lessons, window: Window, after: Belief, found: Evidence, moved: Array
    ) -> Sizes:
        share = self._share(window, after, found.left) if "noise" in self.subjects else 0.0
        least = self._unit(lessons.increments)[1] if self._adds_noise else -np.inf
        sizes = lessons.sizes._replace(logs=np.maximum(lessons.sizes.logs, [-np.inf, least]))
        pulls = _by_place(window, found.pulls)
        sizes = sizes.learnt(found, pulls, moved, share, "observation_error" in self.subjects)
        if sizes.logs[1] < least + 1:
            sizes.logs[1] = _NONE
        return sizes

    def _components(self, lessons: Lessons, window: Window, found: Evidence) -> Components:
        if "observation_error" not in self.subjects or len(lessons.components.logs) == 1:
            return lessons.components
        summed = partial(_by_component, window)
        return lessons.components.learnt_from(found, lessons.sizes, summed, self._kinds)

    def summed_up(self, lessons: Lessons) -> dict[str, Array]:
        """By the names that results have."""
        found, covariance = {}, lessons.sizes.covariance
        if (scales := self.error_scales(lessons)) is not None:
            found["observation_error_scale"] = scales
            found["observation_error_scale_std"] = lessons.components.scales(lessons.sizes)[1]
        if "noise" in self.subjects:
            name = "added_noise" if self._adds_noise else "noise_scale"
            noise = self.noise(lessons)
            found[name] = np.zeros(self.model.size) if noise is None else np.asarray(noise)
            found[f"{name}_std"] = found[name] * np.sqrt(covariance[1, 1]) / 2
        if "bias" in self.subjects and not lessons.drift.rate:  # the error of the mean increment
            increments = lessons.increments
            steps = increments.steps * increments.windows
            found["bias_std"] = np.sqrt(increments.usual / (steps or 1.0))
        if {"observation_error", "noise"} <= self.subjects:
            correlation = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
            found["error_noise_correlation"] = np.asarray(correlation)
        return found

    @cached_property
    def _adds_noise(self) -> bool:
        return "noise" in self.subjects and not self.model.rank

    @cached_property
    def _kinds(self) -> Indices:
        return kinds_of(self.model)

    def _seen(self, window: Window) -> Mask:
        seen, sensor = np.zeros(self.model.size, dtype=bool), self.model.sensor
        if scattered := window.model.sensor.scattered:
            seen[scattered.nearest[window.likelihoods[0].present]] = True
        elif isinstance(sensor.observe, LinearObservation) and sensor.density is None:
            seen[sensor.observe.strongest] = True
        return seen

    def _unit(self, increments: Increments) -> tuple[Array, float]:
        """The increments' variance for a step, and the log of the least noise, in fixed units."""
        usual = increments.usual
        mean = float(np.mean(usual / self.model.sensor.state_scale**2))
        return usual, log(_NEGLIGIBLE * mean + 1e-40)

    def _steps(self, window: Window) -> float:
        first, last = (window.model.timeline.at(window.start + e) for e in (0, window.length))
        return (last.time - first.time) / self.model.time_step

    def _shadowed(self, window: Window, mean: Array, shadow: Array) -> tuple[Array, Array]:
        """The ends of runs from the mean and from its shadow, and how their residuals differ."""
        model, changes = window.model, []
        states = np.array([mean, mean + np.pad(shadow, (0, len(mean) - len(shadow)))])
        for offset in range(window.length + 1):
            if offset in window.offsets:
                likelihood = window.likelihoods[window.offsets.index(offset)]
                is_blind = model.sensor.density is not None or not likelihood.size
                changes.append(states[:, :0] if is_blind else likelihood.surprise(states))
            if offset < window.length and model.draws_own_noise:  # both get the same draws
                index = window.start + offset
                rows = (
                    model.advance(e[None], index, None, np.random.default_rng(index))
                    for e in states
                )
                states = np.vstack(list(rows))
            elif offset < window.length:
                states = model.advance(states, window.start + offset)
        return states, np.diff(side_by_side(changes), axis=0)[0]

    def _share(self, window: Window, after: Belief, left: float) -> float:
        """φ: that of a random walk, unless this window's noise is too little of the variance."""
        size = self.model.size
        noise = window.model.noise_at(after.mean[None], window.start).norms[:size] ** 2
        variances = after.std[:size] ** 2
        is_open = (variances > 0) | (noise > 0)
        fresh = np.fmin(noise[is_open] * window.length / variances[is_open], 1.0)
        share = max(float(fresh.mean()) if fresh.size else 1.0, _NEGLIGIBLE * (1 - left), 1e-9)
        return min(1 / (1 + left), share / (1 - left * (1 - share)))


def _by_component(window: Window, values: Array) -> Array:
    """Summed over the window's times, or over each kind of points; zeros for the missing."""
    present = np.array([each.present for each in window.likelihoods])
    components, count = present.nonzero()[1], present.shape[1]
    if scattered := window.model.sensor.scattered:
        components, count = scattered.kind[components], len(scattered.kinds.names)
    return np.asarray(np.bincount(components, values, count), np.float64)


def _by_place(window: Window, values: Array) -> Array:
    """So that one time can be compared with the next. Points go by their nearest variable."""
    if not (scattered := window.model.sensor.scattered):
        return _by_component(window, values)
    nearest, size = scattered.nearest[window.likelihoods[0].present], scattered.matrix.shape[1]
    counts = np.maximum(np.bincount(nearest, minlength=size), 1)
    return np.asarray(np.bincount(nearest, values, size) / np.sqrt(counts))
