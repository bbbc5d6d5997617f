"""Tables in which time runs along the row, as one row for each time."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.models.errors import require
from implicitda.pipeline.reading.columns import Columns
from implicitda.pipeline.reading.options import DataOptions

_STEP = re.compile(r"(\d+)?\s*(year|month|day|hour|minute|second)s?", re.I)
_UNITS = {"year": "Y", "month": "M", "day": "D", "hour": "h", "minute": "m", "second": "s"}
# The days of a row that has cells for the longest month, or year.
_LONGEST = {"M": (29, 31), "Y": (366, 366)}


def unrolled(columns: Columns, options: DataOptions) -> Columns:
    values = np.hstack(columns.numbers)
    count, exists = values.shape[1], np.ones(values.shape, dtype=bool)
    if columns.header_times is not None:
        times = np.tile(columns.header_times, (len(values), 1))
    elif options.months:
        years = np.asarray(columns.times, dtype=float)
        require((years % 1 == 0).all(), "with months, time must be a column of whole years")
        times = _later((years - 1970).astype(np.int64).astype("M8[Y]"), "1 month", count)
    else:
        assert options.across is not None
        require(not columns.in_years, "with across, time must be a date, and not a decimal year")
        times = _later(columns.times, options.across.step, count)
        exists = _within_period(times)
        if (stray := ~exists & np.isfinite(values)).any():
            row, index = np.argwhere(stray)[0]
            warnings.warn(
                f"{columns.place(row)}: {columns.names[index]} is {values[row, index]:g}, for a "
                f"day that does not exist. {stray.sum():,} such values are left out; if that is a "
                "fill value, add it to `missing` under [data]",
                stacklevel=1,
            )
    rows = np.nonzero(exists)[0].tolist()
    return replace(
        columns,
        times=times[exists],
        numbers=[values[exists][:, None]],
        names=["the monthly value" if options.months else "the value"],
        time_name="time",
        place=lambda row: columns.place(rows[row]),
        groups=[columns.groups[row] for row in rows] if columns.groups else (),
    )


def _later(firsts: NDArray[Any], step: Any, count: int) -> NDArray[Any]:
    if firsts.dtype.kind != "M":
        require(not isinstance(step, str), "the step of across must be a number, as start is")
        return np.asarray(firsts[:, None] + step * np.arange(count))
    match = _STEP.fullmatch(str(step).strip())
    require(match and int(match[1] or 1), 'the step of across must be a duration, such as "1 day"')
    assert match is not None
    unit = _UNITS[match[2].lower()]
    steps = (int(match[1] or 1) * np.arange(count)).astype(f"m8[{unit}]")
    if unit not in "YM":
        return np.asarray(firsts[:, None] + steps).astype("M8[us]")
    months = firsts.astype("M8[M]")[:, None]
    into_month = firsts.astype("M8[us]")[:, None] - months.astype("M8[us]")
    return np.asarray((months + steps).astype("M8[us]") + into_month)


def _within_period(times: NDArray[Any]) -> NDArray[np.bool_]:
    """False for the 30th of February, and its like."""
    if times.dtype.kind == "M" and (np.diff(times[0]) == np.timedelta64(1, "D")).all():
        for unit, (fewest, most) in _LONGEST.items():
            periods = times.astype(f"M8[{unit}]")
            if fewest <= times.shape[1] <= most and (periods[:, 0] == times[:, 0]).all():
                return np.asarray(periods == periods[:, :1])
    return np.ones(times.shape, dtype=bool)
