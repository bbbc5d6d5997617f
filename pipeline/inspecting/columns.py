"""Which of a file's columns are the observed values, their errors and their groups."""

import re
from typing import Any

import numpy as np

from implicitda.models.errors import require
from implicitda.pipeline.reading.formats.layout import TIME_NAME
from implicitda.pipeline.reading.survey import Column, Survey
from implicitda.pipeline.reading.times import DAY_OF_YEAR, MONTHS, is_age

_MOST_COLUMNS = 4
_ERROR = re.compile(r"err|unc|sigma|(?<![a-z])(sd|se|std|stdev|sdev|1s)(?![a-z])", re.I)
_NO_VALUE = re.compile(
    r"flag|qc|qual|limit|_cd$|_no$|"
    r"(?<![a-z])(id|site|station|stn|lat|lon|decimal|n?days|hh|bag|z?top|depth)",
    re.I,
)


def data_table(found: Survey) -> dict[str, Any]:
    """`[data]`, but for `start` and `step`."""
    keys = [each.key for each in found.time]
    table: dict[str, Any] = {"time": keys if len(keys) > 1 else keys[0]}
    numeric = [each for each in found.others if each.known.size]
    require(numeric, "it has no column of numbers beside the time")
    values = [each for each in numeric if _is_observed(each, found)] or numeric
    names = [each.name[:3].lower() for each in found.others[:12]]
    is_yearly = len(keys) == 1 and found.time[0].counts_within(1000, 2500)
    errors = [each for each in numeric if _ERROR.search(each.name) and each not in values]
    if is_yearly and (names == MONTHS or (names == [""] * 12 and len(found.others) == 12)):
        used = found.others[:12]
        shared = sorted({e for each in used for e in each.suspects + each.words}, key=str)
        return (
            table
            | {"months": [each.key for each in used]}
            | ({"missing": shared} if shared else {})
        )
    group = _grouping(found)
    values = [each for each in values if each is not group] or values
    has_errors = (
        bool(errors) and found.columns.index(errors[0]) == found.columns.index(values[0]) + 1
    )
    used = values[:1] if group or has_errors else values[:_MOST_COLUMNS]
    table["columns"] = [each.key for each in used]
    if group:
        groups = list(dict.fromkeys(group.cells))[:_MOST_COLUMNS]
        table |= {"by": group.key, "value": used[0].key, "columns": groups}
    elif found.time[0].cells and len(set(zip(*(e.cells for e in found.time), strict=True))) < len(
        found.time[0].cells
    ):
        table["round_times"] = True
    if has_errors and (errors[0].known[~np.isin(errors[0].known, errors[0].suspects)] > 0).all():
        table["errors"], used = [errors[0].key], [*used, errors[0]]
    fills = {
        str(each.key): each.suspects + each.words for each in used if each.suspects + each.words
    }
    return table | ({"missing": fills} if fills else {})


def _is_observed(column: Column, found: Survey) -> bool:
    """As against another form of the time, an error bar, a flag or an identifier."""
    name, known = column.name, column.known[~np.isin(column.known, column.suspects)]
    if (
        not known.size
        or any(e.search(name) for e in (TIME_NAME, DAY_OF_YEAR, _ERROR, _NO_VALUE))
        or is_age(name)
    ):
        return False
    years = found.time[0].numbers
    if (
        years is not None
        and column.numbers is not None
        and years.shape == column.numbers.shape
        and (np.floor(column.numbers) == years).all()
    ):
        return False
    if len(known) > 10 and not np.ptp(known):
        return False
    return bool(name) or len(known) < 3 or len(np.unique(known)) > min(3, len(known) / 2)


def _grouping(found: Survey) -> Column | None:
    """The column that tells apart the rows of one time."""
    times = list(zip(*(each.cells for each in found.time), strict=True))
    if len(set(times)) > 0.9 * len(times) or not times:
        return None
    fitting = [e for e in found.others if len(set(zip(times, e.cells, strict=True))) == len(times)]
    best = min(fitting, key=lambda each: len(set(each.cells)), default=None)
    return best if best and len(set(best.cells)) <= 0.6 * len(times) else None
