"""Dates as people write them. An order of day and month that the file does not prove is refused."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.models.errors import InputError
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.reading.numerals import read_number, read_numbers
from implicitda.pipeline.reading.series import Place

# Modified and plain Julian days, at the start of 1970.
DAY_COUNTS = {"MJD": 40587.0, "JD": 2440587.5}
_MOST_DAYS = 700_000

_YEAR_FIRST = re.compile(r"\d{4}([-/.]\d{1,2}([-/.]\d{1,2}\b.*|[-/.]\d{1,2}T.*)?|\d{4}(T.*)?)?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})\b(.*)")
_MONTH_NAME = re.compile(
    r"(?=.*\b\d{4}\b).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*", re.I
)


def read_dates(cells: Sequence[str], layout: str | None, place: Place) -> NDArray[Any]:
    """Times with an offset become UTC; those without are taken as they stand."""
    if layout in DAY_COUNTS:
        days = read_numbers(cells, ".", (), place) - DAY_COUNTS[layout]
        if (is_wrong := ~(np.abs(days) < _MOST_DAYS)).any():
            index = int(is_wrong.argmax())
            raise InputError(
                f"{place(index)}: {shorten(cells[index])!r} is no {layout}; correct it"
            )
        return np.rint(days * 86_400_000).astype("M8[ms]").astype("M8[us]")
    cells = cells if layout else as_digits(cells)
    layout = layout or compact_format(cells)
    texts = list(cells) if layout else _year_first(cells, place)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            dates = pd.to_datetime(texts, format=layout or "mixed", utc=True, errors="coerce")
        except (ValueError, re.error) as error:
            raise InputError(f"date_format = {layout!r} is not valid ({error})") from None
    if dates.isna().any():
        index = int(dates.isna().argmax())
        wanted = f"in the date_format {layout!r}" if layout else "such as 2024-01-31"
        raise InputError(
            f"{place(index)}: {shorten(cells[index])!r} is not a date {wanted}; correct it, or set "
            "date_format under [data]"
        )
    return dates.tz_convert(None).as_unit("us").to_numpy()


def as_digits(cells: Sequence[str]) -> Sequence[str]:
    """20010131, where a program has saved it as a number such as 20010131.0 or 2.0010131e7."""
    for mark in ".," if not all(map(str.isascii, cells)) or not cells[0].isdigit() else "":
        if (read_number(cells[0], mark) or 0) >= 1e5:
            numbers = [read_number(each, mark) for each in cells]
            if all(each and each.is_integer() for each in numbers):
                return [f"{each:.0f}" for each in numbers]
    return cells


def compact_format(cells: Sequence[str]) -> str | None:
    """That of dates such as 200110 or 2001100106, which are all digits."""
    lengths = set(map(len, cells))
    if len(lengths) != 1 or not all(map(str.isdigit, cells)):
        return None
    [length] = lengths
    return "%Y%m%d%H%M%S"[: length - 2] if length in (6, 8, 10, 12, 14) else None


def _year_first(cells: Sequence[str], place: Place) -> list[str]:
    """Rewrite day-month-year and month-day-year, and blank whatever has no four-digit year."""
    matches = {i: match for i, text in enumerate(cells) if (match := _YEAR_LAST.fullmatch(text))}
    day_first = any(int(each[1]) > 12 or each[2] == "." for each in matches.values())
    month_first = any(int(each[3]) > 12 for each in matches.values())
    doubtful = [index for index, each in matches.items() if int(each[1]) != int(each[3])]
    if doubtful and day_first == month_first:
        mark = matches[doubtful[0]][2]
        raise InputError(
            f"{place(doubtful[0])}: the day/month order of {cells[doubtful[0]]!r} is ambiguous; "
            f'set date_format = "%d{mark}%m{mark}%Y" or "%m{mark}%d{mark}%Y" under [data]'
        )
    texts = [
        text if _YEAR_FIRST.fullmatch(text) or _MONTH_NAME.fullmatch(text) else "" for text in cells
    ]
    for index, each in matches.items():
        day, month = (each[1], each[3]) if day_first else (each[3], each[1])
        texts[index] = f"{each[4]}-{month:0>2}-{day:0>2}{each[5]}"
    return texts
