"""Arithmetic on dates, in the real calendar or a model's, and on decimal years."""

import re
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import InputError, require
from implicitda.pipeline.reading.series import in_model_calendar

# In steps: what a decimal year of few places may be off by.
ROUNDED_YEARS = 0.12

_DAY = np.timedelta64(1, "D")


def as_moment(start: Any, calendar: str | None = None, key: str = "start") -> Any:
    """A Timestamp, or a date in a model's `calendar`."""
    refusal = f"{key} = {start!r} must be a number, or a date written as 2024-01-31"
    is_iso = isinstance(start, str) and re.match(r"\d{4}-\d\d", start)
    require(
        is_iso or isinstance(start, date | np.datetime64) or hasattr(start, "calendar"), refusal
    )
    try:
        if calendar:
            import cftime

            parts: list[Any] = [*map(int, re.findall(r"\d+", str(start))[:6])]
            return cftime.datetime(*parts, *[1] * (3 - len(parts)), calendar=calendar)  # type: ignore[misc]
        moment: pd.Timestamp = pd.Timestamp(start)
    except (ValueError, TypeError):
        raise InputError(refusal + f", that the calendar {calendar} has" * bool(calendar)) from None
    return (moment.tz_convert(None) if moment.tz else moment).as_unit("us")


def in_months(times: NDArray[Any]) -> tuple[Indices, Array]:
    """Each date's month, counted from the year 0, and the share of that which has passed."""
    if in_model_calendar(times):
        months = np.array([12 * each.year + each.month - 1 for each in times])
        days = np.array([each.day - 1 + each.hour / 24 for each in times])
        return months, days / np.array([each.daysinmonth for each in times])
    firsts = times.astype("M8[M]")
    lengths = (firsts + 1).astype("M8[D]") - firsts.astype("M8[D]")
    return firsts.astype(np.intp) + 12 * 1970, (times - firsts) / lengths


def months_later(moment: Any, counts: Indices) -> NDArray[Any]:
    """On the same day of each month, or on its last. A month's end stays one."""
    if hasattr(moment, "calendar"):
        years, months = np.divmod(12 * moment.year + moment.month - 1 + counts, 12)
        firsts = (
            moment.replace(year=y, month=m + 1, day=1)
            for y, m in zip(years.tolist(), months.tolist(), strict=True)
        )
        return np.array(
            [each.replace(day=min(moment.day, each.daysinmonth)) for each in firsts], dtype=object
        )
    firsts = moment.to_datetime64().astype("M8[M]") + counts
    lasts = (firsts + 1).astype("M8[D]") - _DAY
    days = lasts if moment.is_month_end else np.minimum(firsts + (moment.day - 1) * _DAY, lasts)
    return np.asarray(days + (moment - moment.normalize()).to_timedelta64(), dtype="M8[us]")


def from_years(years: Array, by_months: bool) -> NDArray[Any]:
    """`by_months` counts a month as a twelfth, and forgives its first day for rounding down."""
    counts = (years - 1970) * (12 if by_months else 1)
    whole = np.floor(counts + 0.1 * by_months)
    firsts = whole.astype(np.int64).astype("M8[M]" if by_months else "M8[Y]")
    lengths = (firsts + 1).astype("M8[us]") - firsts.astype("M8[us]")
    return np.asarray(firsts + lengths * np.maximum(counts - whole, 0))


def to_years(times: NDArray[Any]) -> Array:
    if in_model_calendar(times):
        months, shares = in_months(times)
        return (months + shares) / 12
    firsts = times.astype("M8[Y]")
    lengths = (firsts + 1).astype("M8[D]") - firsts.astype("M8[D]")
    return np.asarray(1970 + firsts.astype(np.int64) + (times - firsts) / lengths)


def as_duration(step: Any) -> pd.Timedelta:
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
