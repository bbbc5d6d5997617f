"""Which of a file's columns make the time."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile

import numpy as np

from implicitda.models.errors import InputError, require
from implicitda.pipeline.inspecting import date_parts
from implicitda.pipeline.inspecting.guess import Guess
from implicitda.pipeline.inspecting.survey import Column, Survey
from implicitda.pipeline.reading.dates import DAY_COUNTS, as_digits, compact_format, read_dates
from implicitda.pipeline.reading.formats.layout import TIME_NAME, is_value, names_times
from implicitda.pipeline.reading.options import Key
from implicitda.pipeline.reading.repeats import PLACE, codes_of, named
from implicitda.pipeline.reading.series import find_column
from implicitda.pipeline.reading.times import ZONES, is_age

IDENTIFIER = re.compile(r"(?<![a-z])(id|no|nr|code|wmo)(?![a-z])|(?-i:ID)$", re.I)
_YEAR = named("y+|yr|years?|jahr|ann[eé]e|a[nñ]o")
_SURELY_TIME = named("time|timestamp|datetime|date|years?|epoch|zeit|step")
_ASK = "say which with --time"


def guess_time(found: Survey, keys: Sequence[Key], date_format: str | None) -> Guess:
    guess = Guess(list(found.columns))
    if keys:
        time = [_column(found.columns, key) for key in keys]
        is_date = time[0].is_date or _is_compact(time[0]) or len(time) > 1
        guess.take_time(time, is_date or bool(date_format))
    elif axis := found.axis:
        guess.take_time([axis], axis.is_date or bool(date_format))
        if not (axis.is_date or TIME_NAME.search(axis.name) or is_age(axis.name)):
            guess.leave_open(f"No variable has a time's name or units; {_ASK}", "time")
    elif names_times([each.name for each in found.columns]):
        _in_header(guess, date_format)
    elif not (_by_date(guess) or _by_parts(guess) or _by_day_count(guess) or _short_year(guess)):
        _by_number(guess)
    guess.has_dates |= bool(date_format)
    return guess


def _column(columns: list[Column], key: Key) -> Column:
    if isinstance(key, str):
        return columns[find_column(key, [each.name for each in columns])]
    require(1 <= key <= len(columns), f"there is no column {key}; the file has {len(columns)}")
    return columns[key - 1]


def _in_header(guess: Guess, date_format: str | None) -> None:
    run = list(takewhile(lambda each: is_value(each.name), guess.others[::-1]))[::-1]
    names = [each.name for each in run]
    guess.table["across"] = {"first": run[0].key}
    guess.has_dates = not names[0].isdigit()
    if date_format or not guess.has_dates:
        return
    with suppress(InputError):
        read_dates(names, None, str)
        return
    mark, fitting = re.sub(r"\d", "", names[0])[:1], []
    for order in ("mdy", "dmy", "ymd", "mdY", "dmY"):
        with suppress(InputError):
            layout = mark.join(f"%{each}" for each in order)
            if (np.diff(read_dates(names, layout, str).astype(np.int64)) > 0).all():
                fitting.append(layout)
    guess.table["date_format"] = fitting[0] if fitting else ""
    if len(fitting) != 1:
        doubt = f"The header's dates, such as {names[0]}, need --date-format"
        guess.leave_open(
            doubt + f", which may be {' or '.join(fitting)}" * bool(fitting), "date_format"
        )


def _by_date(guess: Guess) -> bool:
    """The first that is about as fine as any: another may say when the file was made."""
    found, columns = [], guess.others
    for index, each in enumerate(columns):
        if each.is_date or _is_compact(each):
            later = columns[index + 1 :]
            time = [each] + (date_parts.clock_parts(later) if ":" not in each.cells[0] else [])
            after = columns[columns.index(time[-1]) + 1 :][:1]
            found.append(time + [e for e in after if ZONES.keys() >= set(e.cells)])
    if not found:
        return False
    counts = [codes_of(*(each.cells for each in time)).max() + 1 for time in found]
    time = next(e for e, count in zip(found, counts, strict=True) if 2 * count > max(counts))
    others = [e for e in columns if e not in time and _YEAR.fullmatch(e.name)]
    if others and max(counts) == 1:
        return False
    guess.take_time(time, True)
    later = [e for e in columns[columns.index(time[0]) + 1 :] if e.known.size][:-1]
    repeats = len(time) == 1 and max(counts) < len(time[0].cells)
    if repeats and later and not later[0].name and later[0].counts_within(0, 24):
        doubt = f"Column {later[0].key} may be the hour, or may number the series; {_ASK}"
        guess.leave_open(doubt, "time")
    return True


def _is_compact(column: Column) -> bool:
    if not column.is_full or not (layout := compact_format(cells := as_digits(column.cells))):
        return False
    if IDENTIFIER.search(column.name) or PLACE.search(column.name):
        return False
    with suppress(InputError):
        years = read_dates(cells, layout, str).astype("M8[Y]").astype(int) + 1970
        varies = len(set(column.cells)) > 1 or bool(TIME_NAME.search(column.name))
        return bool(1600 < years.min() <= years.max() < 2200 and varies)
    return False


def _by_parts(guess: Guess) -> bool:
    columns = guess.others
    years = [each for each in columns if _YEAR.search(each.name) and not is_age(each.name)]
    years = [each for each in years if each.counts_within(1000, 2500)]
    years = years or [e for e in columns[:4] if not e.name and e.counts_within(1600, 2200)]
    if not years or len(set(years[0].cells)) == len(years[0].cells):
        return False
    year = years[0]
    if parts := date_parts.named_parts(year, columns):
        guess.take_time([year, *parts], True)
        return True
    if not (readings := date_parts.likely_readings(year, columns)):
        return False
    best, *rivals = readings
    guess.take_time(best.columns, True)
    if best.kinds[1] != "month" and best.columns[1].known.max() <= 12:  # or it would be the month
        guess.table["date_format"] = " ".join(["%Y", "%j", "%H", "%M", "%S"][: len(best.kinds)])
    if rivals:
        guess.leave_open(f"The time may be {best}, or {rivals[0]}; {_ASK}", "time")
    elif year.name or date_parts.may_be_label(best):
        guess.leave_open(f"The time may be {best}, or fewer of those; {_ASK}", "time")
    else:
        guess.notes.append(f"With no names to go by, the time is taken to be columns {best}")
    return True


def _by_day_count(guess: Guess) -> bool:
    """Julian days, known by name, or by the year, month and day that come first."""
    dates = _short_dates(guess.others[:3])
    for column in guess.others:
        for layout, first in DAY_COUNTS.items():
            if not (column.is_full and (np.abs(column.known - first) < 40_000).all()):
                continue
            is_named = named(layout).search(column.name)
            days = (column.known - first).astype(np.int64).astype("M8[D]")
            if is_named or dates == [each[2:] for each in np.datetime_as_string(days)]:
                guess.others = guess.others[0 if is_named else 3 :]
                guess.take_time([column], True)
                guess.table["date_format"] = layout
                return True
    return False


def _short_dates(columns: Sequence[Column]) -> list[str]:
    """As 98-02-03, if these may be a year with no century, a month and a day."""
    limits = zip(columns, (0, 1, 1), (99, 12, 31), strict=False)
    if len(columns) < 3 or not all(e.counts_within(least, most) for e, least, most in limits):
        return []
    rows = zip(*(each.known for each in columns), strict=True)
    return ["-".join(f"{part:02.0f}" for part in row) for row in rows]


def _short_year(guess: Guess) -> bool:
    year, *rest = guess.others
    is_named = _YEAR.fullmatch(year.name) and year.counts_within(0, 99)
    parts = date_parts.named_parts(year, rest) if is_named else []
    if not year.name and len(rest) > 2 and _short_dates(guess.others[:3]):
        parts = rest[:2]
    if not parts or len(set(year.cells)) == len(year.cells):
        return False
    guess.take_time([year, *parts], True)
    guess.table["date_format"] = " ".join("%y %m %d %H %M %S".split()[: 1 + len(parts)])  # noqa: SIM905
    doubt = "The year seems to have no century; give --time and --date-format"
    guess.leave_open(doubt, "time", "date_format")
    return True


def _by_number(guess: Guess) -> None:
    numeric = [each for each in guess.others if each.known.size]
    require(numeric, "it has no column that could be the time")
    free = [e for e in numeric if not (PLACE.search(e.name) or IDENTIFIER.search(e.name))]
    labels = [each.cells for each in guess.others if each.numbers is None]
    ordered = [each for each in free if _is_ordered(each, labels)]
    by_name = [e for e in numeric if is_age(e.name)]
    by_name += [e for e in ordered if TIME_NAME.search(e.name) and not _is_a_value(e, free)]
    by_name += [each for each in free if _SURELY_TIME.search(each.name)]
    if by_name:
        # A decimal year says more than the year beside it.
        most = max(len(set(each.cells)) for each in by_name)
        guess.take_time([next(e for e in by_name if 2 * len(set(e.cells)) > most)], False)
        return
    first = (ordered or free or numeric)[0]
    guess.take_time([first], False)
    is_plain = first in ordered and (not first.name or not (first.known % 1).any())
    if first is not numeric[0] or not (
        is_plain or (not first.name and first.counts_within(1600, 2200))
    ):
        guess.leave_open(f"No column is plainly the time; {_ASK}", "time")
    elif first.name:
        guess.notes.append(f"{first.name} is taken for the time, since it comes first, in order")


def _is_a_value(column: Column, columns: Sequence[Column]) -> bool:
    """T is also a temperature, and y anything."""
    return len(column.name) == 1 and column is not columns[0] and column.name != "t"


def _is_ordered(column: Column, labels: Sequence[Sequence[str]]) -> bool:
    """Down the file, or within each of its series."""
    if not column.is_full:
        return False
    gaps = np.diff(column.known)
    begins = column.known[1:] == column.known[0]
    if labels:
        begins |= np.diff(codes_of(*labels)) != 0
    within = gaps[~begins] if 2 * begins.sum() <= len(gaps) else gaps
    return bool(((within >= 0).all() or (within <= 0).all()) and (gaps.any() or not gaps.size))
