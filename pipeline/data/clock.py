"""The data's times, numbers or dates, as model steps."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.models.arrays import Array, Indices, Mask
from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.limits import MAX_STEPS

# In steps. It forgives times that were rounded when they were written, such as 0.3333 for 1/3.
_GRID_TOLERANCE = 1e-3
_CALENDAR_STEP = re.compile(r"(\d+)?\s*(month|year)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Clock:
    """Step n is at `start + n * step`. With `in_months`, `step` counts calendar months."""

    start: Any
    step: Any
    in_months: bool = False

    @classmethod
    def of(cls, start: Any, step: Any) -> "Clock":
        """A date as `start` makes `step` a duration such as '6 hours' or '1 month', or days."""
        if isinstance(start, Real) and not isinstance(start, bool):
            require(np.isfinite(float(start)), "start must be finite")
            require(
                isinstance(step, Real) and 0 < float(step) < np.inf,
                f"step = {step!r} must be a positive number, since start is one",
            )
            return cls(start, step)
        moment = _moment(start)
        if isinstance(step, str) and (match := _CALENDAR_STEP.fullmatch(step.strip())):
            months = int(match[1] or 1) * (12 if match[2].lower() == "year" else 1)
            require(months, f"step = {step!r} must be positive")
            return cls(moment, months, in_months=True)
        return cls(moment, _duration(step))

    @property
    def has_dates(self) -> bool:
        return isinstance(self.start, pd.Timestamp)

    def times(self, steps: Indices) -> NDArray[Any]:
        if not self.has_dates:
            times = self.start + steps * self.step
            return (
                np.array([float(f"{each:.15g}") for each in times])
                if times.dtype.kind == "f"
                else times
            )
        if not self.in_months:
            return np.asarray(self.start.to_datetime64() + steps * self.step.to_timedelta64())
        moments = [self.start + pd.DateOffset(months=int(step) * self.step) for step in steps]
        if self.start.is_month_end:
            moments = [each + pd.offsets.MonthEnd(0) for each in moments]
        return np.array(moments, dtype="datetime64[us]")

    def steps(self, times: NDArray[Any], place: Callable[[int], str]) -> Indices:
        """The step of each time; `place(i)` names where time i stands, for messages."""
        exact = self._within_reach(times, place)
        steps: Indices = np.rint(exact).astype(np.intp)
        off = self.times(steps) != times if self.has_dates else abs(exact - steps) > _GRID_TOLERANCE
        nearest = show_time(self.times(steps[[off.argmax()]])[0])
        fault = f"is off the model's grid, whose nearest is {nearest}; correct it, start or step"
        _refuse(times, place, off, fault)
        _refuse_duplicates(times, place, steps)
        return steps

    def elapsed(self, times: NDArray[Any], place: Callable[[int], str]) -> Array:
        """Likewise with fractions of a step, for a model that can take them."""
        exact = np.maximum(self._within_reach(times, place), 0.0)
        _refuse_duplicates(times, place, exact)
        return exact

    def _within_reach(self, times: NDArray[Any], place: Callable[[int], str]) -> Array:
        kind = "dates" if times.dtype.kind == "M" else "numbers"
        require(
            times.dtype.kind in ("M" if self.has_dates else "iuf"),
            f"the times are {kind} but start is {show_time(self.start)}; make them the same kind",
        )
        refuse = partial(_refuse, times, place)
        refuse(pd.isna(times), "is missing; give every row a time")
        exact = self._elapsed(times)
        refuse(
            exact < -_GRID_TOLERANCE, f"is before start = {show_time(self.start)}; start earlier"
        )
        refuse(exact > MAX_STEPS, f"is over {MAX_STEPS:,} steps after start; check start and step")
        return exact

    def _elapsed(self, times: NDArray[Any]) -> Array:
        if not self.has_dates:
            return np.asarray((times.astype(np.float64) - self.start) / self.step)
        index = pd.DatetimeIndex(times).as_unit("us")
        if self.in_months:
            months = 12 * (index.year - self.start.year) + index.month - self.start.month
            return np.asarray(months / self.step)
        return np.asarray((index - self.start) / self.step)


def _refuse(times: NDArray[Any], place: Callable[[int], str], faulty: Mask, fault: str) -> None:
    if faulty.any():
        index = int(faulty.argmax())
        raise InputError(f"{place(index)}: the time {show_time(times[index])} {fault}")


def _refuse_duplicates(
    times: NDArray[Any], place: Callable[[int], str], steps: NDArray[Any]
) -> None:
    repeated = pd.Series(steps).duplicated().to_numpy()
    first = place(int((steps == steps[repeated.argmax()]).argmax()))
    _refuse(times, place, repeated, f"is a duplicate of {first}; remove or merge one of them")


def show_time(time: Any) -> str:
    if isinstance(time, np.datetime64 | date):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return f"{time:.12g}"


def _moment(start: Any) -> pd.Timestamp:
    refusal = f"start = {start!r} must be a number, or a date written as 2024-01-31"
    is_iso = isinstance(start, str) and re.match(r"\d{4}-\d\d", start)
    require(is_iso or isinstance(start, date | np.datetime64), refusal)
    try:
        moment: pd.Timestamp = pd.Timestamp(start)
    except ValueError:
        raise InputError(refusal) from None
    return (moment.tz_convert(None) if moment.tz else moment).as_unit("us")


def _duration(step: Any) -> pd.Timedelta:
    refusal = (
        f"step = {step!r} must be a positive duration, such as '6 hours', '1 day' or '1 month'"
    )
    try:
        if isinstance(step, Real) and not isinstance(step, np.timedelta64):
            duration = pd.Timedelta(days=float(step))
        else:
            has_unit = isinstance(step, str) and re.search(r"[a-zA-Z:]", step)
            require(has_unit or isinstance(step, timedelta | np.timedelta64), refusal)
            weeks = re.sub(r"\s*weeks?$", "W", step) if isinstance(step, str) else step
            duration = pd.Timedelta(weeks)
    except (ValueError, OverflowError):
        raise InputError(refusal) from None
    require(duration >= pd.Timedelta(microseconds=1), refusal)
    return duration.as_unit("us")
