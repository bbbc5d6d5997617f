"""Which of a file's columns are the observed values, and which their errors."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile

import numpy as np

from implicitda.models.errors import InputError, require
from implicitda.pipeline.inspecting.date_parts import tells_day, tells_time
from implicitda.pipeline.inspecting.guess import Guess
from implicitda.pipeline.inspecting.layout import MOST_SERIES, take_groups, take_run
from implicitda.pipeline.inspecting.survey import Column, Survey
from implicitda.pipeline.inspecting.timing import IDENTIFIER
from implicitda.pipeline.reading.formats.layout import TIME_NAME
from implicitda.pipeline.reading.options import USUAL_MARKS
from implicitda.pipeline.reading.times import DAY_OF_YEAR, is_age, read_calendar

_ERROR = re.compile(
    r"err(or)?s?|uncert[a-z]*|(?<![a-z])(unc|sig|sigma|sd|se|std|stdd?ev|sdev|1s)(?![a-z])", re.I
)
_NO_VALUE = re.compile(
    r"flag|qc|qual|limit|_cd$|^q_|(?<![a-z])(site|station|stn|lat|lon|decimal|n?days|hh|bag|z?top|"
    r"depth|week(day)?(?![a-z]))",
    re.I,
)
_FEW_ROWS = 10


def choose_columns(guess: Guess, found: Survey, widths: Sequence[int] | None) -> None:
    used = take_run(guess, widths)
    if count := len(found.columns[0].cells):
        take_groups(guess, count)
    if found.is_wdc and "by" not in guess.table:  # its name says what the values are
        guess.table |= {"by": "element", "columns": [found.columns[1].cells[0]]}
    fills: object = sorted({e for each in used for e in each.suspects + each.words}, key=str)
    if not used:
        used = _take_values(guess, found.columns)
        fills = {str(e.key): e.suspects + e.words for e in used if e.suspects + e.words}
    if fills:
        guess.table["missing"] = fills
    if marks := {mark: "use" for each in used for mark in each.marks if mark not in USUAL_MARKS}:
        guess.table["marks"] = marks
        guess.leave_open('Say of each mark after a value: "use" it, or it is "missing"', "marks")


def _take_values(guess: Guess, columns: list[Column]) -> list[Column]:
    numeric = [each for each in guess.others if each.known.size]
    require(numeric, "it has no column of numbers beside the time")
    values = [each for each in numeric if _is_observed(each, guess)]
    if not values and len(numeric) > 1:
        guess.leave_open("No column is plainly a measurement", "columns", "value")
    values = values or numeric
    counts = list(takewhile(lambda e: not e.name and e.counts_within(0, 59), values))
    if guess.has_dates and 0 < len(counts) < len(values):
        values = values[len(counts) :]
        left = ", ".join(str(each.key) for each in counts)
        guess.notes.append(f"Column {left} is left out, since it may be part of the time")
    errors = _errors(values, [e for e in numeric if e not in values], columns)
    used = values[: 1 if "by" in guess.table else MOST_SERIES]
    if used[0] in errors:
        used = list(takewhile(errors.__contains__, used))
    keys = [each.key for each in used]
    guess.table |= {"value": keys[0]} if "by" in guess.table else {"columns": keys}
    bars = [errors[each] for each in used] if used[0] in errors else []
    if bars and all((e.known[~np.isin(e.known, e.suspects)] > 0).all() for e in bars):
        guess.table["errors"] = [each.key for each in bars]
        return used + bars
    return used


def _errors(
    values: list[Column], rest: list[Column], columns: list[Column]
) -> dict[Column, Column]:
    """An error bar belongs to the value that its name points to, or else to the one before it."""

    def letters(name: str) -> str:
        return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name).lower()

    found: dict[Column, Column] = {}
    for bar in (each for each in rest if _ERROR.search(each.name)):
        stem = letters(_ERROR.sub("", bar.name))
        owners = [each for each in values if letters(each.name) == stem]
        owners = owners or [e for e in values if stem and letters(e.name).startswith(stem)]
        if len(owners) != 1:
            owners = [each for each in values if columns.index(each) + 1 == columns.index(bar)]
        for each in owners:
            found.setdefault(each, bar)
    return found


def _is_observed(column: Column, guess: Guess) -> bool:
    """As against another form of the time, an error bar, a flag or an identifier."""
    name, known = column.name, column.known[~np.isin(column.known, column.suspects)]
    is_time = any(len(each[0]) > 1 for each in TIME_NAME.finditer(name)) or is_age(name)
    patterns = DAY_OF_YEAR, IDENTIFIER, _ERROR, _NO_VALUE
    if not known.size or is_time or any(each.search(name) for each in patterns):
        return False
    if guess.has_dates and guess.time[0].cells:
        with suppress(InputError):
            cells, names = [e.cells for e in guess.time], [e.name for e in guess.time]
            is_near = 1000 < known[0] < 2500 or known[0] > 15_000  # or it is not worth the reading
            if is_near or column.counts_within(1, 366):
                dates = read_calendar(cells, names, None, str)
                if (is_near and tells_time(column, dates)) or tells_day(column, dates):
                    return False
    if len(known) > _FEW_ROWS:
        changes = np.diff(known)
        # A counter goes up by one, or starts again.
        counts = ((changes == 0) | (changes == 1) | (known[1:] == known.min())).all()
        is_id = name.lower().endswith("id") and 3 * np.count_nonzero(changes) < len(known)
        if not changes.any() or ((counts or is_id) and not (known % 1).any()):
            return False
    return bool(name) or len(known) < 3 or len(np.unique(known)) > min(3, len(known) / 2)
