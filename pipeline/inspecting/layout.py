"""Whether a table is wide, with time along the row, or long, with its series one below another."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.arrays import Indices
from implicitda.models.errors import require
from implicitda.pipeline.inspecting.guess import Guess
from implicitda.pipeline.inspecting.survey import Column
from implicitda.pipeline.reading import repeats
from implicitda.pipeline.reading.columns import group_key
from implicitda.pipeline.reading.formats.unpacking import POINTS
from implicitda.pipeline.reading.options import Key
from implicitda.pipeline.reading.repeats import codes_of, telling_columns
from implicitda.pipeline.reading.times import MONTHS

MOST_SERIES = 4
_STATION = re.compile(r"(station|site)[ _]?(id|no|name)?|staid|stn", re.I)
_NUMBERED = re.compile(r"(\D*?)[ _.]?(\d+)(?::(\d\d))?(\D*)")
_OF_TIME = re.compile(r"|x|v|val|value|d|dy|day|h|he|hr|hour|m|mo|month", re.I)
# By the last part of the time: how many columns make a period, and their step.
_PERIODS = {
    "year": {12: "1 month", 365: "1 day", 366: "1 day"},
    "month": dict.fromkeys(range(28, 32), "1 day"),
    "day": {4: "6 hours", 8: "3 hours", 24: "1 hour", 48: "30 minutes", 96: "15 minutes"},
}


def take_run(guess: Guess, widths: Sequence[int] | None) -> list[Column]:
    """The columns along which time runs, if any. They are no longer among the others."""
    if "across" in guess.table:
        keys = [each.key for each in guess.others]
        run = guess.others[keys.index(guess.table["across"]["first"]) :]
    else:
        run = _run_of_period(guess, widths) if guess.time[0].cells else []
    if run:
        first, last = guess.others.index(run[0]), guess.others.index(run[-1])
        flags = (last - first) // (len(run) - 1) - 1  # which follow each value
        guess.others = guess.others[:first] + guess.others[last + 1 + flags :]
    return run


def _run_of_period(guess: Guess, widths: Sequence[int] | None) -> list[Column]:
    steps, others = _PERIODS.get(_period(guess), {}), guess.others
    for run, is_sure in _runs(others, widths):
        is_month_name = run[0].name[:3].lower() == MONTHS[0]
        step = steps.get(len(run)) or (
            next(iter(steps.values()), None) if widths and not run[0].name else None
        )
        is_few = len(run) < 12 and ":" not in run[0].name and not widths
        if step is None or is_few or (is_month_name and step != "1 month"):
            continue
        guess.has_dates = True
        if step == "1 month" and len(run) == 12:
            guess.table["months"] = [each.key for each in run]
            is_sure = is_sure or not run[0].name
        else:
            every = others.index(run[1]) - others.index(run[0])
            ends = {"first": run[0].key, "last": run[-1].key}
            guess.table["across"] = ends | ({"every": every} if every > 1 else {}) | {"step": step}
        if not is_sure:
            doubt = f"Time may run along the row, from column {run[0].key}; else list the columns"
            guess.leave_open(doubt, "across", "months", "by", "columns")
        elif "hour" in step and not re.search(r"(?<!\d)00?(?!\d)", run[0].name.split(":")[0]):
            guess.notes.append(f"Column {run[0].key} is put at the start of the day")
        return run
    return []


def _period(guess: Guess) -> str:
    """What one row's time names."""
    first, *later = guess.time
    if not later and first.counts_within(1000, 2500):
        return "year"
    if not guess.has_dates or any(":" in each.cells[0] for each in guess.time):
        return ""
    if not later:
        return "month" if re.fullmatch(r"\d{4}\D?\d\d", first.cells[0]) else "day"
    if len(later) == 1 and first.counts_within(1000, 2500):
        return "month" if not later[0].known.size or later[0].known.max() <= 12 else "day"
    return "day" if len(later) == 2 else ""


def _runs(columns: list[Column], widths: Sequence[int] | None) -> list[tuple[list[Column], bool]]:
    """Evenly spaced columns that belong together, and whether they are named as times."""
    names = [each.name[:3].lower() for each in columns]
    if MONTHS[0] in names and names[(at := names.index(MONTHS[0])) : at + 12] == MONTHS:
        return [(columns[at : at + 12], True)]
    by_stem: dict[tuple[str, str], dict[Column, float]] = defaultdict(dict)
    for each in columns:
        if match := _NUMBERED.fullmatch(each.name):
            by_stem[match[1], match[4]][each] = int(match[2]) + int(match[3] or 0) / 60
    runs = [
        (list(run), bool(_OF_TIME.fullmatch(stem)))
        for (stem, _), run in by_stem.items()
        if _counts_up(list(run.values()))
    ]
    if not any(names):
        numeric = [each for each in columns if each.known.size]
        runs = [(numeric, False)]
        if widths and numeric:
            width = widths[int(numeric[0].key) - 1]
            runs = [([e for e in numeric if widths[int(e.key) - 1] == width], False)]
    return [
        (run, is_sure)
        for run, is_sure in runs
        if len(run) > 2 and len(set(np.diff([columns.index(each) for each in run]))) == 1
    ]


def _counts_up(numbers: list[float]) -> bool:
    gaps = set(np.diff(numbers))
    return bool(len(gaps) == 1 and min(gaps) > 0 and numbers[0] in (0, *gaps))


def take_groups(guess: Guess, count: int) -> None:
    """Sets `by` and `where`, so that no two series are mixed. The table has `count` rows."""
    cells = pd.DataFrame(
        {e.key: e.cells for e in guess.others if e.cells}, range(count), dtype=object
    )
    codes = codes_of(*(each.cells for each in guess.time)) if guess.time else np.zeros(count, int)
    if guess.time:
        _check_places(guess, codes)
    by, where = None, {}
    while (key := _telling(codes_of(codes[cells.index]), cells, by)) is not None:
        if by is None:
            by, codes = key, codes_of(codes, cells[key])
        else:
            where[str(key)] = label = cells[key].iloc[0]
            guess.notes.append(f"Of the {cells[key].nunique():,} values of {key}, one is read")
            cells = cells[cells[key] == label]
    if by is not None:
        labels = list({group_key(each): each for each in cells[by].unique()}.values())
        guess.table |= {"by": by, "columns": labels[:MOST_SERIES]}
        guess.table |= {"where": where} if where else {}
        guess.others = [e for e in guess.others if e.key != by and str(e.key) not in where]
        if len(labels) > MOST_SERIES:
            guess.notes.append(f"Of the {len(labels):,} values of {by}, {MOST_SERIES} are read")


def _telling(codes: Indices, table: pd.DataFrame, by: Key | None) -> Key | None:
    """The column that best tells apart the series that `codes` still mix."""
    cells: dict[Any, list[str]] = {key: table[key].tolist() for key in table if key != by}
    is_mixed = codes.max() + 1 < len(codes)
    found = telling_columns(codes, cells) if is_mixed else []
    # A name says more than a position, which it settles too.
    found.sort(key=lambda key: bool(repeats.POSITION.search(str(key))))
    for key, each in list(cells.items())[: -1 if by is None else 0]:
        count = len(set(each))
        takes_turns = repeats.QUANTITY.fullmatch(str(key)) or _STATION.fullmatch(str(key))
        separates = count <= np.bincount(codes).max() and codes_of(codes, each).max() + 1 == len(
            each
        )
        if 1 < count <= 0.6 * len(each) and (takes_turns or separates):
            found.append(key)
    return next(iter(found), None)


def _check_places(guess: Guess, times: Indices) -> None:
    position = [
        next((each.cells for each in guess.others if pattern.search(each.name)), ())
        for pattern in (repeats.LATITUDE, repeats.LONGITUDE)
    ]
    if not all(position):
        return
    places = codes_of(*position)
    visits = pd.Series(times).groupby(places).nunique()
    if len(visits) > 1 and visits.median() <= 1:
        require(times.max() + 1 == len(times), f"it {POINTS}")
        guess.notes.append("The place changes from row to row, and the config takes no notice")
