"""The data's times, numbers or dates, as model steps.

A time gets a step if it is on the grid, or is plainly that step's: off by no more than rounding, or
stamped like all the others in the middle of its step, or in the same part of its month.
"""

import re
import warnings
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.models.arrays import Array, Indices, Mask
from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.limits import MAX_STEPS
from implicitda.pipeline.reading.series import Place, in_model_calendar, show_time
from implicitda.pipeline.timing.calendars import (
    as_duration,
    as_moment,
    in_months,
    months_later,
)

# In steps: what passes for exact, and how far a time may be from where the others have theirs.
_EXACT, _SCATTER = 1e-3, 0.1
_CALENDAR_STEP = re.compile(r"(\d+)?\s*(month|year)s?", re.IGNORECASE)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


@dataclass(frozen=True)
class Clock:
    """Step n is at `start + n * step`. With `in_months`, `step` counts calendar months."""

    start: Any
    step: Any
    in_months: bool = False

    @classmethod
    def of(cls, start: Any, step: Any, times: NDArray[Any] | None = None) -> "Clock":
        """A date as `start` makes `step` a duration such as '6 hours' or '1 month', or days.

        It is taken in the calendar of the `times`.
        """
        if is_number(start):
            require(np.isfinite(float(start)), "start must be finite")
            require(
                is_number(step) and 0 < abs(float(step)) < np.inf,
                f"step = {step!r} must be a number other than 0, since start is a number; for a "
                "duration, give start as a date, such as 2001-01-01",
            )
            return cls(start, step)
        is_modelled = times is not None and in_model_calendar(times)
        moment = as_moment(start, times[0].calendar if times is not None and is_modelled else None)
        if isinstance(step, str) and (match := _CALENDAR_STEP.fullmatch(step.strip())):
            months = int(match[1] or 1) * (12 if match[2].lower() == "year" else 1)
            require(months, f"step = {step!r} must be positive")
            return cls(moment, months, in_months=True)
        duration = as_duration(step)
        return cls(moment, duration.to_pytimedelta() if is_modelled else duration)

    @property
    def has_dates(self) -> bool:
        return not is_number(self.start)

    @property
    def interval(self) -> Any:
        """The step, as `of` takes it."""
        return f"{self.step} month{'s' * (self.step != 1)}" if self.in_months else self.step

    def from_time(self, time: Any) -> "Clock":
        return Clock(
            pd.Timestamp(time) if isinstance(time, np.datetime64) else time,
            self.step,
            self.in_months,
        )

    def times(self, steps: Indices) -> NDArray[Any]:
        if not self.has_dates:
            times: NDArray[Any] = self.start + steps * self.step
            if times.dtype.kind != "f" or float(self.step).is_integer():
                return times
            return np.array([float(f"{each:.15g}") for each in times.tolist()])
        if self.in_months:
            return months_later(self.start, steps * self.step)
        if isinstance(self.start, pd.Timestamp):
            return np.asarray(self.start.to_datetime64() + steps * self.step.to_timedelta64())
        return np.array([self.start + each * self.step for each in steps.tolist()], dtype=object)

    def steps(self, times: NDArray[Any], place: Place, slack: float = 0.0) -> Indices:
        """The step of each time. `place(i)` names where time i stands, and `slack` adds scatter."""
        exact = self._within_reach(times, place, 0.5)
        phase = np.angle(np.exp(2j * np.pi * exact).sum()) / (2 * np.pi) % 1
        scatter = np.abs((exact - phase + 0.5) % 1 - 0.5)
        steps, allowed = np.rint(exact).astype(np.intp), _SCATTER + slack
        is_regular = scatter.max() <= allowed
        if self.in_months and is_regular:
            steps = self._containing(times)
        elif is_regular and abs(phase - 0.5) <= _SCATTER:
            steps = np.floor(exact).astype(np.intp)
        elif (off := np.abs(exact - steps)).max() > allowed or self.in_months:
            is_off = off > allowed if off.max() > allowed else scatter > allowed
            _refuse(times, place, is_off, self._advice(times, steps[[is_off.argmax()]], is_regular))
        elif off.max() > 20 * _EXACT + slack and not np.isclose(
            abs(self._length), 1 / 12, rtol=0.01
        ):
            _report(times, place, off, "are near the model's grid, and were put on it")
        _refuse(times, place, steps < 0, self._too_early)
        _refuse_shared_steps(times, place, steps)
        return steps

    def rounded(self, times: NDArray[Any], place: Place) -> Indices:
        """The nearest step, or the month that a date is in. Several times may share one."""
        exact = self._within_reach(times, place, 0.5)
        steps = self._containing(times) if self.in_months else np.floor(exact + 0.5).astype(np.intp)
        _refuse(times, place, steps < 0, self._too_early)
        merged = len(np.unique(times)) - len(np.unique(steps))
        if merged or np.abs(exact - steps).max() > _EXACT:
            more = f", which averaged {merged:,} rows into others" * bool(merged)
            _report(times, place, np.abs(exact - steps), f"were rounded to the model's grid{more}")
        return steps

    def elapsed(self, times: NDArray[Any], place: Place) -> Array:
        """With fractions of a step, for a model that can take them."""
        return np.maximum(self._within_reach(times, place, _EXACT), 0.0)

    def offsets(self, times: NDArray[Any], is_rounded: bool) -> Array:
        """In steps, before the start too. A date belongs to its month, or to the nearest step."""
        self._check_kind(times)
        if self.in_months and (self.step == 1 or self.start.day == 1):
            return self._containing(times).astype(np.float64)
        exact = self._elapsed(times)
        nearest = np.floor(exact + 0.5)
        return np.where(
            (np.abs(exact - nearest) < 1e-6) | is_rounded | self.in_months, nearest, exact
        )

    @property
    def _length(self) -> float:
        return 1.0 if self.has_dates else float(self.step)

    @property
    def _too_early(self) -> str:
        if self._length < 0:
            return f"is older than start = {show_time(self.start)}; start at the oldest"
        return f"is before start = {show_time(self.start)}; start earlier"

    def _advice(self, times: NDArray[Any], nearest: Indices, is_regular: bool) -> str:
        fault = f"is off the model's grid, whose nearest is {show_time(self.times(nearest)[0])}; "
        if is_regular:
            first = times.max() if self._length < 0 else times.min()
            return f"{fault}all the times are off alike, so set start = {show_time(first)}"
        if np.isclose(self._length, 1 / 12, rtol=0.01):
            return f'{fault}for months, give start as a date, and step = "1 month"'
        return (
            f"{fault}correct it, start or step. Or set round_times = true to round the times to "
            "the grid, or use a model that takes any step"
        )

    def _check_kind(self, times: NDArray[Any]) -> None:
        are_dates = times.dtype.kind == "M" or in_model_calendar(times)
        require(
            are_dates if self.has_dates else times.dtype.kind in "iuf",
            f"the times are {'dates' if are_dates else 'numbers'} but start is "
            f"{show_time(self.start)}; make them the same kind",
        )

    def _within_reach(self, times: NDArray[Any], place: Place, early: float) -> Array:
        self._check_kind(times)
        refuse = partial(_refuse, times, place)
        refuse(pd.isna(times), "is missing; give every row a time")
        exact = self._elapsed(times)
        refuse(exact < (-1 if self.in_months else -early), self._too_early)
        most = max(MAX_STEPS, 10 * len(times))
        refuse(exact > most, f"is over {most:,} steps after start; check start and step")
        return exact

    def _elapsed(self, times: NDArray[Any]) -> Array:
        if not self.has_dates:
            return np.asarray((times.astype(np.float64) - self.start) / self.step)
        if self.in_months:
            months, first = (
                np.add(*in_months(each)) for each in (times, self.times(np.zeros(1, np.intp)))
            )
            return np.asarray((months - first) / self.step)
        if in_model_calendar(times):
            return np.array([(each - self.start) / self.step for each in times])
        return np.asarray((pd.DatetimeIndex(times).as_unit("us") - self.start) / self.step)

    def _containing(self, times: NDArray[Any]) -> Indices:
        steps: Indices = (
            in_months(times)[0] - 12 * self.start.year - self.start.month + 1
        ) // self.step
        return steps


def _report(times: NDArray[Any], place: Place, moves: Array, what: str) -> None:
    row = int(moves.argmax())
    warnings.warn(
        f"the times {what}. The furthest, {show_time(times[row])} ({place(row)}), moved by "
        f"{moves[row]:.2g} of a step",
        stacklevel=1,
    )


def _refuse(times: NDArray[Any], place: Place, faulty: Mask, fault: str) -> None:
    if faulty.any():
        index = int(faulty.argmax())
        raise InputError(f"{place(index)}: the time {show_time(times[index])} {fault}")


def _refuse_shared_steps(times: NDArray[Any], place: Place, steps: Indices) -> None:
    """Only rows of the very same time may have one."""
    if (np.diff(steps) > 0).all():
        return
    _, firsts, groups = np.unique(steps, return_index=True, return_inverse=True)
    differs = times != times[firsts[groups]]
    _refuse(
        times,
        place,
        differs,
        f"has the step of {place(int(firsts[groups[differs.argmax()]]))}; shorten step, or set "
        "round_times = true to use both there",
    )
