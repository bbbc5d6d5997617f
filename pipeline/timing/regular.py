"""The grid that a series' times lie on, if there is one."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.errors import InputError, require
from implicitda.pipeline.reading.series import Series, show_time
from implicitda.pipeline.timing.calendars import ROUNDED_YEARS, from_years, in_months
from implicitda.pipeline.timing.clock import Clock

_UNITS = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1), ("millisecond", 1e-3))


def find_grid(series: Series, is_backwards: bool) -> tuple[dict[str, Any], np.ndarray]:
    """`start` and `step`, and each row's step; with fractions, if the times are on no grid."""
    times = series.times
    assert times is not None
    require(
        not pd.isna(times).any(),
        f"{series.place(int(pd.isna(times).argmax()))}: the time is missing",
    )
    distinct, slack = np.unique(times), 0.0
    are_years = (
        times.dtype.kind == "f" and 1000 < distinct[0] <= distinct[-1] < 2500 and not is_backwards
    )
    usual = np.median(np.diff(distinct).astype(float)) if are_years and len(distinct) > 1 else 1.0
    if series.in_years or (
        are_years and (abs(12 * usual - 1) < 0.15 or abs(365 * usual - 1) < 0.3)
    ):
        distinct, slack = from_years(distinct, usual > 0.05), ROUNDED_YEARS
    candidates = _candidates(distinct, is_backwards, bool(slack))
    rows = np.searchsorted(np.unique(times), times)
    for start, step in candidates:
        try:
            with warnings.catch_warnings(action="error"):
                steps = Clock.of(start, step, distinct).steps(distinct, str, slack)
        except (InputError, UserWarning):
            continue
        if steps.max() <= 50 * len(steps):
            return {"start": start, "step": step}, steps[rows]
    start, step = candidates[-1]
    elapsed = Clock.of(start, step, distinct).elapsed(distinct, str)
    return {"start": start, "step": step}, elapsed[rows]


def _candidates(times: np.ndarray, is_backwards: bool, are_years: bool) -> list[tuple[Any, Any]]:
    """The last is the usual gap."""
    gaps = np.diff(times) if len(times) > 1 else None
    if times.dtype.kind in "iuf":
        start, sign = (times[-1], -1) if is_backwards else (times[0], 1)
        least, usual = (1.0, 1.0) if gaps is None else (gaps.min(), np.median(gaps))
        tried = (least, 2), (usual, 2), (least, 9), (usual, 9), (usual, 2)
        found = [float(f"{each:.{digits}g}") for each, digits in tried]
        return [(_whole(float(start)), _whole(sign * each)) for each in found]
    seconds = (
        np.array([86400.0]) if gaps is None else pd.to_timedelta(gaps).total_seconds().to_numpy()
    )
    first, usual = show_time(times[0]), float(np.median(seconds))
    candidates = []
    if (months := round(seconds.min() / 2_629_800)) >= 1:
        year, month = divmod(int(in_months(times[:1])[0][0]), 12)
        step = _counted(months, "month") if months % 12 else _counted(months // 12, "year")
        candidates.append((f"{year:04}-{month + 1 if months % 12 else 1:02}-01", step))
    if are_years:
        candidates.append((first[:10], "1 day"))
    return candidates + [(first, _duration(each)) for each in (float(seconds.min()), usual)]


def _whole(number: float) -> float:
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _counted(count: int, unit: str) -> str:
    return f"{count} {unit}" + "s" * (count != 1)


def _duration(seconds: float) -> str:
    unit, length = next((e for e in _UNITS if seconds >= e[1] and not seconds % e[1]), _UNITS[-1])
    return _counted(max(round(seconds / length), 1), unit)
