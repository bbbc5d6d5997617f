"""Which whole numbers beside a year are the month, the day and the time of day."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations, takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.models.errors import InputError
from implicitda.pipeline.inspecting.survey import Column
from implicitda.pipeline.reading.dates import DAY_COUNTS
from implicitda.pipeline.reading.repeats import PLACE, QUANTITY, codes_of
from implicitda.pipeline.reading.times import DAY_OF_YEAR, MONTHS, read_calendar
from implicitda.pipeline.timing.calendars import to_years

# Each part's usual names, and its least and largest value.
_PARTS = {
    "month": ("mm?|mo|mn|mon|month|monat|mois|mes", 1, 12),
    "day": ("dd?|dy|da|day|dom|tag|jour|dia", 1, 31),
    "hour": (r"hh?(\.h)?|hr|ho|hour|stunde|heure|hora|hhmm|hrmn", 0, 2400),
    "minute": ("mm|mn|mi|min|minute", 0, 59),
    "second": ("ss?|sec|second", 0, 61),
}
_CLOCK = ("hour", "minute", "second")
_DAYS = np.timedelta64(1, "D")


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to take some columns for a date. `kinds` are what they then are."""

    columns: list[Column]
    kinds: list[str]
    dates: NDArray[Any]

    @property
    def coverage(self) -> float:
        """The share that has a row, of the times between the first and the last."""
        dates = np.unique(self.dates)
        months = dates.astype("M8[M]")
        is_monthly = len(set(dates - months.astype(dates.dtype))) == 1
        gaps = np.diff((months if is_monthly else dates).astype(np.int64))
        return float(gaps.size * gaps.min() / gaps.sum()) if gaps.size else 1.0

    @property
    def is_ordered(self) -> bool:
        gaps = np.diff(self.dates.astype(np.int64))
        return bool((gaps >= 0).all() or (gaps <= 0).all())

    def __str__(self) -> str:
        return ", ".join(f"{e.key} ({k})" for e, k in zip(self.columns, self.kinds, strict=True))


def is_month_name(column: Column) -> bool:
    return bool(column.cells) and all(each[:3].lower() in MONTHS for each in column.cells)


def named_parts(year: Column, columns: Sequence[Column]) -> list[Column]:
    """Those that the header names, wherever they stand."""
    rest = [each for each in columns if each is not year]
    month = _named("month", rest) or next(filter(is_month_name, rest), None)
    day = _named("day", [each for each in rest if each is not month])
    if month and day:
        return [month, day, *clock_parts([e for e in rest if e not in (month, day)])]
    for each in rest:
        is_named = DAY_OF_YEAR.search(each.name) or (not month and each.name.lower() == "day")
        if is_named and each.is_full and 1 <= each.known.min() <= each.known.max() < 367:
            return [each, *clock_parts([e for e in rest if e not in (month, each)])]
    return [month] if month else []


def clock_parts(columns: Sequence[Column]) -> list[Column]:
    """A clock time, or else the named hour, minute and second, as far as they go."""
    for each in columns:
        is_named = re.search("time|zeit|heure|hora|hour|utc|hh", each.name, re.I)
        is_clock = each.cells and all(re.match(r"\d+:\d\d", cell) for cell in each.cells[:100])
        if is_clock and (each is columns[0] or is_named):
            return [each]
    found: list[Column] = []
    for kind in _CLOCK:
        # H, S and min are also quantities, so they count only beside the part before them.
        start = columns.index(found[-1]) + 1 if found else 0
        spelt_out = [e for e in columns if e.name.lower() in (kind, "hr", "hh") and e not in found]
        if not (part := _named(kind, [*columns[start : start + 1], *spelt_out])):
            break
        found.append(part)
    return found


def _named(kind: str, columns: Sequence[Column]) -> Column | None:
    names, least, most = _PARTS[kind]
    for each in columns:
        if re.fullmatch(names, each.name, re.I) and (
            each.counts_within(least, most)
            or (
                len(each.name) > 2
                and each.is_full
                and kind != "minute"
                and 0 <= each.known.min() <= each.known.max() < min(most + 1, 62)
            )
        ):
            return each
    return None


def tells_time(column: Column, dates: NDArray[Any]) -> bool:
    """Whether it is these dates again, as a decimal year or a count of days."""
    if not column.is_full or column.known.size != dates.size:
        return False
    days = (dates - np.datetime64(0, "D")) / _DAYS
    slack = 31.0 if (dates.astype("M8[M]") == dates).all() else 1.01
    forms = [(days + each, 1.0) for each in DAY_COUNTS.values()]
    forms += [(to_years(dates), 365.0)] * bool((column.known % 1).any())
    return any((np.abs(column.known - each) * scale < slack).all() for each, scale in forms)


def tells_day(column: Column, dates: NDArray[Any]) -> bool:
    """Whether it is their day of the year."""
    return np.array_equal(
        column.known, (dates.astype("M8[D]") - dates.astype("M8[Y]")).astype(int) + 1
    )


def likely_readings(year: Column, columns: Sequence[Column]) -> list[Reading]:
    """With no names to go by. One, if the file settles it, and else the likeliest first."""
    found = list(_readings(year, columns))
    most = max((len(np.unique(each.dates)) for each in found), default=0)
    found = [each for each in found if len(np.unique(each.dates)) == most]
    found = [e for e in found if any(_is_witness(c, e) for c in columns)] or found
    found = [each for each in found if each.is_ordered] or found
    found = [
        each
        for index, each in enumerate(found)
        if not any(np.array_equal(each.dates, other.dates) for other in found[:index])
    ]
    if len(found) < 2:
        return found
    best, second, *_ = ranked = sorted(found, key=lambda each: -each.coverage)
    is_usual = best.kinds[1] == "month" and best.columns == sorted(best.columns, key=columns.index)
    is_clear = best.coverage == 1 > second.coverage or best.coverage > 3 * second.coverage
    return [best] if is_usual or is_clear else ranked


def may_be_label(reading: Reading) -> bool:
    """Whether its last part only counts a few rows for each time, as numbered stations would."""
    values = np.unique(reading.columns[-1].known)
    counts = 1 < len(values) == np.ptp(values) + 1 and values[0] <= 1
    return bool(counts and reading.coverage < 0.7 and len(reading.dates) >= 2 * len(values))


def _is_witness(column: Column, reading: Reading) -> bool:
    if column in reading.columns or not column.is_full:
        return False
    is_day = "day" in reading.kinds and tells_day(column, reading.dates)
    return is_day or tells_time(column, reading.dates)


def _readings(year: Column, columns: Sequence[Column]) -> Iterator[Reading]:
    def may_be_part(column: Column) -> bool:
        is_label = PLACE.search(column.name) or QUANTITY.search(column.name)
        return column is not last and not is_label and column.counts_within(0, 2400)

    at, last = columns.index(year), [each for each in columns if each.known.size][-1]
    after = list(takewhile(may_be_part, columns[at + 1 : at + 7]))
    before = list(takewhile(may_be_part, columns[:at][::-1]))[:2]
    orders = [(after[:2], ["month", "day"]), (after[:1], ["month"])]
    orders += [(after[:1], ["day of the year"]), (after[1::-1], ["month", "day"])]
    orders += [(before, ["month", "day"]), (before[::-1], ["month", "day"])]
    orders += [(before[:1], ["month"])]
    labels = [each.cells for each in columns if each.numbers is None]

    def read(parts: list[Column], kinds: list[str], rest: list[Column]) -> Reading | None:
        """A further column is part of the time only if the rows need it."""
        parts, kinds = [year, *parts], ["year", *kinds]
        for each, kind in zip(rest if kinds[-1] != "month" else [], _CLOCK, strict=False):
            codes = codes_of(*labels, *(part.cells for part in parts))
            if codes.max() + 1 == len(codes):
                break
            parts, kinds = [*parts, each], [*kinds, kind]
        try:
            return Reading(parts, kinds, read_calendar([e.cells for e in parts], kinds, None, str))
        except InputError:
            return None

    # The day may be given twice: in the year, and in the month.
    for again, month, day in permutations(after[:3], 3):
        twice = read([month, day], ["month", "day"], after[3:])
        if twice and _is_witness(again, twice):
            yield twice
            return
    for parts, kinds in orders:
        rest = [each for each in after if each not in parts]
        if len(parts) == len(kinds) and (reading := read(parts, kinds, rest)):
            yield reading
