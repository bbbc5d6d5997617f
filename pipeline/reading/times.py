"""Times from one column or several, as numbers, dates or decimal years."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.reading.dates import compact_format, read_dates
from implicitda.pipeline.reading.numerals import read_numbers
from implicitda.pipeline.reading.series import Place

DAY_OF_YEAR = re.compile(r"doy|ddd|j_?day|y_?day|julian|day.?of.?(the.)?year|day_?no", re.I)
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905

_AGE_WORDS = {
    "age",
    "ages",
    "gasage",
    "iceage",
    "bp",
    "yrbp",
    "ybp",
    "calbp",
    "kabp",
    "b2k",
    "ka",
    "kyr",
    "ma",
    "myr",
}
# Hours ahead of UTC, for the zones that American gauges name in a column of their own.
ZONES = {
    "UTC": 0,
    "GMT": 0,
    "AST": -4,
    "EST": -5,
    "CST": -6,
    "MST": -7,
    "PST": -8,
    "AKST": -9,
    "HST": -10,
}
ZONES |= {name.replace("ST", "DT"): hours + 1 for name, hours in ZONES.items() if "ST" in name}

_DAY, _MONTH = re.compile("day|dd|dy", re.I), re.compile("month|mon|mo", re.I)
_DECIMAL_YEAR = re.compile(r"\d{3,4}([.,]\d*)?")
_YEAR_AND_MONTH = re.compile(r"\d{4}\.(0[1-9]|1[0-2])")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?")
_MICROSECONDS = {"day": 86400e6, "hour": 3600e6, "minute": 60e6, "second": 1e6}


def is_age(name: object) -> bool:
    """Unless it is said to be in years of the common era."""
    words = set(re.findall(r"b2k|[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))
    return bool(words & _AGE_WORDS) and not words & {"ad", "ce"}


def are_decimal_years(cells: Sequence[str]) -> bool:
    """As against 2001.03 for March, or 2001 for the whole year."""
    return (
        all(map(_DECIMAL_YEAR.fullmatch, cells))
        and not all(map(str.isdigit, cells))
        and not all(map(_YEAR_AND_MONTH.fullmatch, cells))
    )


def check_plain_times(numbers: Array, name: object, step: Any) -> None:
    """Refuses dates that pass for numbers, and warns of ages that would run backwards."""
    if step > 0 and is_age(name):
        warnings.warn(
            f"the time column {name!r} looks like an age, and with step = {step} the filter runs "
            "into the past; to run towards the present, make step negative and start the oldest",
            stacklevel=1,
        )
    if not (np.isfinite(numbers).all() and (numbers % 1 == 0).all() and numbers.min() >= 1e5):
        return
    cells = [f"{each:.0f}" for each in np.unique(numbers)]
    if (layout := compact_format(cells)) and cells[0][:2] >= "16" and cells[-1][:2] <= "21":
        dates = pd.to_datetime(cells, format=layout, errors="coerce")
        unit = {"m": "month", "d": "day", "H": "hour", "M": "minute", "S": "second"}[layout[-1]]
        require(
            dates.isna().any()
            or cells[0][:-2] == cells[-1][:-2]
            or not 0 < step < 100
            or len({e[-2:] for e in cells}) == 1,
            f"the times, such as {cells[0]}, are dates and would be misread as numbers; set "
            f'date_format = "{layout}", start = "{dates[0]}" and step = "1 {unit}"'.replace(
                " 00:00:00", ""
            ),
        )


def read_calendar(
    parts: Sequence[Sequence[str]], names: Sequence[object], layout: str | None, place: Place
) -> NDArray[Any]:
    """A date, or a year with a month and a day or with a day of the year; then a time of day."""
    if len(parts) > 1 and ZONES.keys() >= set(parts[-1]):
        ahead = _duration(np.array([ZONES[each] for each in parts[-1]]), "hour")
        return np.asarray(read_calendar(parts[:-1], names[:-1], layout, place) - ahead)
    if layout or len(parts) == 1:
        return read_dates(_joined(parts), layout, place)
    if not all(len(each.removesuffix(".0")) <= 4 for each in parts[0]):
        if _is_clock(parts[1]) or all(re.fullmatch(r"[\d.]+", each) for each in parts[1]):
            return np.asarray(
                read_dates(parts[0], None, place) + _time_of_day(parts[1:], names[1:], place)
            )
        return read_dates(_joined(parts), None, place)
    years = _part(parts[0], "year", 1, 9999, place)
    require(
        years.max() > 99,
        f'{place(0)}: the year {parts[0][0]} has no century; set date_format, as in "%y %m %d"',
    )
    second = [
        str(MONTHS.index(e[:3].lower()) + 1) if e[:3].lower() in MONTHS else e for e in parts[1]
    ]
    firsts = (years - 1970).astype(np.int64).astype("M8[Y]")
    counts_days = bool(DAY_OF_YEAR.search(str(names[1])) or _DAY.fullmatch(str(names[1])))
    if counts_days and len(names) > 2 and _MONTH.fullmatch(str(names[2])):
        raise InputError(
            f"time lists {names[1]!r} before {names[2]!r}; list the year, the month and the day"
        )
    if not re.match(r"m", str(names[1]), re.I):
        counts_days |= _part(second, "month or day of the year", 0, 367, place).max() > 12
    if counts_days:
        dates, rest = _with_days(firsts, second, place), 2
    else:
        months = _part(second, "month", 1, 12, place)
        require(
            not (months % 1).any(),
            f"{place(int(np.argmax(months % 1)))}: a month must be a whole number",
        )
        months = firsts.astype("M8[M]") + (months - 1).astype("m8[M]")
        dates, rest = (
            _with_days(months, parts[2], place) if len(parts) > 2 else months.astype("M8[us]"),
            3,
        )
    return np.asarray(dates + _time_of_day(parts[rest:], names[rest:], place))


def _joined(parts: Sequence[Sequence[str]]) -> Sequence[str]:
    return parts[0] if len(parts) == 1 else [" ".join(row) for row in zip(*parts, strict=True)]


def _is_clock(cells: Sequence[str]) -> bool:
    return all(map(_CLOCK.fullmatch, cells))


def _part(cells: Sequence[str], kind: str, least: float, most: float, place: Place) -> Array:
    numbers = read_numbers([each.replace(",", ".") for each in cells], ".", (), place)
    if (is_wrong := ~((least <= numbers) & (numbers <= most))).any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"{place(row)}: {shorten(cells[row])!r} is no {kind}; time lists the year, month, day, "
            "hour, minute and second in that order, or else set date_format"
        )
    return numbers


def _with_days(firsts: NDArray[Any], cells: Sequence[str], place: Place) -> NDArray[Any]:
    """`firsts` are years or months."""
    days = _part(cells, "day", 1, 367, place)
    dates = firsts.astype("M8[us]") + _duration(days - 1, "day")
    if (is_past := dates.astype(firsts.dtype) != firsts).any():
        row = int(is_past.argmax())
        raise InputError(f"{place(row)}: {firsts[row]} has no day {cells[row]}; correct it")
    return np.asarray(dates)


def _time_of_day(parts: Sequence[Sequence[str]], names: Sequence[object], place: Place) -> Any:
    """24:00 is the end of the day."""
    total: Any = np.timedelta64(0, "us")
    if parts and _is_clock(parts[0]):
        parts = list(zip(*((f"{each}:0".split(":")[:3]) for each in parts[0]), strict=True))
    elif len(parts) == 1 and (
        re.search("hhmm|hrmn", str(names[0]), re.I)
        or any(len(e) > 2 and e.isdigit() for e in parts[0])
    ):
        parts = [[each.zfill(4)[:2] for each in parts[0]], [each.zfill(4)[2:] for each in parts[0]]]
    require(len(parts) <= 3, "time lists too many columns")
    for cells, unit, most in zip(parts, ("hour", "minute", "second"), (24, 60, 61), strict=False):
        total = total + _duration(_part(cells, unit, 0, most, place), unit)
    return total


def _duration(numbers: Array, unit: str) -> NDArray[Any]:
    return np.asarray(np.rint(numbers * _MICROSECONDS[unit]).astype("m8[us]"))
