"""Points in the windows between analyses.

A window ends at an analysis, every `gap` steps, and holds the points since the one before. An
ensemble filter takes them all at once, each at its own time. Any other filter takes them step by
step, which on a linear model comes to the same.
"""

import hashlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.filters.base import MAX_ENSEMBLE_NUMBERS, Filter
from implicitda.filters.belief import Observation
from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.models.observing.distributions import Poisson
from implicitda.models.parts import grid_of, stated_variance, with_sensor
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.config.limits import MAX_STEPS
from implicitda.pipeline.grids.snapshots import record_clock, starting
from implicitda.pipeline.points.located import Located, locate
from implicitda.pipeline.points.points import Points
from implicitda.pipeline.points.rows import Code
from implicitda.pipeline.reading.series import in_model_calendar, show_time
from implicitda.pipeline.timing.calendars import as_duration
from implicitda.pipeline.timing.clock import Clock, is_number


@dataclass(frozen=True, eq=False, kw_only=True)
class Windows(Schedule):
    """Its `values` have no columns. `offsets` are the points' times in steps, and `codes` theirs.

    `analyses` are the steps that a result has; a filter may take more. `origin` is how many steps
    the start lies after the first time of a record that the model was learnt from.
    """

    located: Located
    codes: NDArray[np.int8]
    offsets: Array
    analyses: Indices
    clock: Clock
    origin: float = 0.0

    @property
    def has_data(self) -> NDArray[np.bool_]:
        return np.array([(self.codes[each] == Code.USED).any() for each in self.chosen])

    @property
    def result_rows(self) -> NDArray[Any]:
        return self.analyses.searchsorted(self.steps)

    @cached_property
    def chosen(self) -> list[Indices]:
        """The points of each row that can be compared with the state."""
        [usable] = (self.codes < Code.MISSING).nonzero()
        rows = self.steps.searchsorted(self.offsets[usable])
        order = rows.argsort(kind="stable")
        return np.split(usable[order], rows[order].searchsorted(np.arange(1, len(self.steps))))

    def prepared(self, model: Model, filter: Filter) -> tuple[Model, Schedule]:
        require(
            filter.observations_per_window == 1,
            "points are taken in window by window; set window = 1, and use gap",
        )
        require(
            model.sensor.density is None and not isinstance(model.sensor.distribution, Poisson),
            "points have errors of their own, so the model cannot have a density or Poisson counts",
        )
        model = starting(model, self.origin)
        model = with_sensor(model, model.sensor.of_points(len(self.names), model.size))
        filter._check_kinds(model, self.located.kinds)
        return model, self if filter._is_asynchronous else self._step_by_step

    @cached_property
    def _step_by_step(self) -> "Windows":
        offsets, usable = np.floor(self.offsets + 0.5), self.codes < Code.MISSING
        if (moved := np.abs(offsets - self.offsets)[usable].max(initial=0)) > 0.01:
            warnings.warn(
                f"this filter sees each point at the nearest model step, up to {moved:.2g} of a "
                "step from its time. The ensemble filters interpolate in time",
                stacklevel=1,
            )
        steps = np.union1d(self.analyses, offsets[usable]).astype(np.intp)
        return replace(
            self,
            steps=steps,
            offsets=offsets,
            times=self.clock.times(steps),
            values=np.zeros((len(steps), 0)),
        )

    def rows(self, model: Model, before: Observation, first: int = 0) -> Iterator[Observation]:
        values = np.where(self.codes == Code.USED, self.located.rows["value"], np.nan)
        for step, own in zip(self.steps[first:].tolist(), self.chosen[first:], strict=True):
            if own.size:
                scattered = self.located.scattered(own, step - self.offsets[own])
                yield Observation(step, values[own], self.located.errors[own], scattered=scattered)
            else:
                yield Observation(step, np.full(model.observation_size, np.nan))

    def numbers(self, rows: int | None = None) -> bytes:
        own = np.concatenate([np.zeros(0, np.intp), *self.chosen[:rows]])
        digest = hashlib.sha256(self.steps[:rows].tobytes() + repr(self.names).encode())
        digest.update(point_numbers(self.located, self.codes, own) + self.offsets[own].tobytes())
        return digest.digest()


def point_numbers(located: Located, codes: NDArray[np.int8], rows: Indices) -> bytes:
    """All but their times that a filter is told of these points."""
    places = (located.rows[each].to_numpy() for each in ("x", "y", "value"))
    columns = *places, located.levels, located.errors, located.kind, codes
    return b"".join(each[rows].tobytes() for each in columns)


class Timing(NamedTuple):
    """As users give it; `start`, `step` and `end` may be None."""

    start: Any
    step: Any
    gap: int
    round_times: bool
    end: Any = None


def windows_of(
    model: Model, points: Points, timing: Timing, forecast: int = 0, count: int | None = None
) -> Windows:
    """With `count`, only so many of the first windows."""
    grid = grid_of(model)
    require(grid is not None, "points need a model with a grid; give Model grid=Grid(dataset)")
    located = locate(points, grid, stated_variance(model))
    found = windows_on(located, timing, model.time_step, record_clock(model), forecast, count)
    require(
        len(found.steps) * model.size <= MAX_ENSEMBLE_NUMBERS / 2,
        f"{len(found.steps):,} analyses of {model.size:,} cells would be too many numbers; raise "
        "gap, or split the period",
    )
    return found


def windows_on(
    located: Located,
    timing: Timing,
    time_step: float,
    record: Any = None,
    forecast: int = 0,
    count: int | None = None,
) -> Windows:
    """`record` is the clock of one that the model was learnt from."""
    start, step, gap, round_times, end = timing
    codes, times = located.codes.copy(), located.rows["time"].to_numpy()
    [usable] = (codes < Code.MISSING).nonzero()
    clock, origin = _clock(record, time_step, times[usable], start, step)
    offsets = np.full(len(codes), np.nan)
    offsets[usable] = clock.offsets(times[usable], round_times or record is not None)
    latest = np.inf if end is None else clock.offsets(_as_time(end, clock, times[usable]), False)[0]
    codes[(offsets < 0) | (offsets > latest)] = Code.OUTSIDE_THE_PERIOD
    inside = offsets[codes < Code.MISSING]
    require(
        inside.size,
        f"the points run from {show_time(times[usable].min())} to "
        f"{show_time(times[usable].max())}, and none lies after start = {show_time(clock.start)}"
        f"{' and by the end' * (end is not None)}; change that",
    )
    require(
        inside.max() <= MAX_STEPS,
        f"some points lie over {MAX_STEPS:,} steps after start; check start and step",
    )
    first, last = np.ceil(np.array([inside.min(), inside.max()]) / gap).astype(int)
    analyses = gap * np.arange(first, last + 1)[:count]
    codes[(offsets > analyses[-1]) & (codes < Code.MISSING)] = Code.OUTSIDE_THE_PERIOD
    analyses = np.append(analyses, analyses[-1] + np.arange(1, forecast + 1))
    return Windows(
        analyses,
        np.zeros((len(analyses), 0)),
        forecast=forecast,
        times=clock.times(analyses),
        names=located.kinds.names,
        located=located,
        codes=codes,
        offsets=offsets,
        analyses=analyses,
        clock=clock,
        origin=origin,
    )


def _clock(
    record: Any, time_step: float, times: NDArray[Any], start: Any, step: Any
) -> tuple[Clock, float]:
    """By default, dates start at the first point's step, and numbers at 0."""
    has_dates, first = times.dtype.kind == "M" or in_model_calendar(times), times[[times.argmin()]]
    start = None if has_dates and is_number(start) and not start else start
    if record:
        own = Clock.of(record[0], record[1], times)
        require(
            own.has_dates == has_dates,
            "the record's times and the points' must both be dates, or both numbers",
        )
        require(
            step is None or Clock.of(own.start, step, times).interval == own.interval,
            f"the record has a step of {own.interval}; leave step out",
        )
        first = first if start is None else _as_time(start, own, times)
        [origin] = own.offsets(first, True)
        return own.from_time(own.times(np.array([int(origin)]))[0]), origin
    step = time_step if step is None else step
    if start is None and has_dates:
        start = first[0]
        if times.dtype.kind == "M" and not Clock.of(start, step).in_months:
            start = pd.Timestamp(start).floor(min(as_duration(step), pd.Timedelta(days=1)))
    return Clock.of(0 if start is None else start, step, times), 0.0


def _as_time(given: Any, clock: Clock, times: NDArray[Any]) -> NDArray[Any]:
    """An array of it alone, in the calendar of `times`."""
    return Clock.of(given, clock.interval, times).times(np.zeros(1, np.intp))
