"""Rows that share a time: readings of one quantity, or rows that some column tells apart."""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import InputError
from implicitda.pipeline.reading.columns import Columns
from implicitda.pipeline.reading.options import DataOptions, Key
from implicitda.pipeline.reading.series import show_time


def named(words: str) -> re.Pattern[str]:
    """For a column whose name has one of these words."""
    return re.compile(rf"(?<![a-z])({words})(?![a-z])", re.I)


QUANTITY = named("var|variable|element|param|parameter|quantity|species|component|indicator")
LATITUDE, LONGITUDE = named("lat|latitude"), named("lon|long|lng|longitude")
POSITION = named("lat|latitude|lon|long|lng|longitude|elevation")
PLACE = named(
    "lat|latitude|lon|long|lng|longitude|depth|pres|height|altitude|elevation|station|stn|staid|"
    "site|location|platform|country|region"
)
_INCIDENTAL = named(
    "rep|replicate|repeat|sample|flask|trial|run|reading|flags?|qc|q|quality|status|comments?|"
    "notes?|remarks?"
)
_PART = re.compile(r"(mo|mm|mn|da|dd|dy|doy|h[horu]|min|sec|time|zeit)", re.I)


def codes_of(*columns: Any) -> Indices:
    """Equal for rows that agree in all these columns."""
    codes = np.zeros(len(columns[0]), np.intp)
    for each in columns:
        own, distinct = pd.factorize(np.asarray(each), use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def telling_columns(codes: Indices, others: Mapping[Key, Sequence[str]]) -> list[Key]:
    """Those that look like labels, by name or by their cells, and differ where `codes` do not."""
    sizes, found = np.bincount(codes), []
    for key, cells in others.items():
        differs = (pd.Series(cells).groupby(codes).nunique() > 1).to_numpy()[sizes > 1]
        if not differs.any() or _INCIDENTAL.search(str(key)):
            continue
        distinct = set(cells)
        is_text = pd.to_numeric(pd.Series(list(distinct - {""})), errors="coerce").isna().all()
        is_whole = all(re.fullmatch(r"\d+(\.0)?", each) for each in distinct)
        recurs = len(distinct) <= 1.5 * sizes.max() and differs.mean() > 0.9
        if (
            QUANTITY.search(str(key))
            or PLACE.search(str(key))
            or (recurs and (is_text or is_whole))
            or (is_text and len(distinct) <= 0.6 * len(cells))
        ):
            found.append(key)
    return sorted(found, key=lambda key: (not QUANTITY.search(str(key)), len(set(others[key]))))


def check_repeats(columns: Columns, options: DataOptions) -> None:
    """Refuses rows of one time that are not, or may not be, readings of the same thing."""
    if options.replicates:
        return
    codes = codes_of(columns.times, *[columns.groups] * bool(columns.groups))
    repeated = pd.Series(codes).duplicated().to_numpy() & ~pd.isna(columns.times)
    if not repeated.any():
        _check_quantities(columns, options)
        return
    row = int(repeated.argmax())
    first = int((codes == codes[row]).argmax())
    time = "" if columns.header_times is not None else f" {show_time(columns.times[row])}"
    fact = f"{columns.place(row)}: the time{time} is a duplicate of {columns.place(first)}"
    others = {key: cells() for key, cells in columns.others.items()}
    after = columns.after_time
    if after in others and others[after][first] != others[after][row] and not options.round_times:
        assert after is not None
        if ":" in others[after][row] or isinstance(after, int) or _PART.match(after):
            raise InputError(
                f"{fact}. If column {_quoted(after)} is part of the time, list it in time too; if "
                f"it names a series, {_long_table(after, others[after], options)}"
            )
    for key in telling_columns(codes, others):
        is_plain = QUANTITY.search(str(key)) or PLACE.search(str(key))
        if is_plain or not options.round_times or _explains(others[key], codes, columns.numbers[0]):
            raise InputError(
                f"{fact}, and column {_quoted(key)} tells such rows apart; "
                f"{_long_table(key, others[key], options)}. Only if they are readings of "
                "the same thing, set replicates = true"
            )
    if not options.round_times:
        warnings.warn(
            f"{fact}. Each of {repeated.sum():,} such rows counts as an observation of its own; "
            "remove any that is a copy or a slip, and set replicates = true for the rest",
            stacklevel=1,
        )


def _check_quantities(columns: Columns, options: DataOptions) -> None:
    """Two quantities may also take turns in one column."""
    for key in (each for each in columns.others if QUANTITY.fullmatch(str(each))):
        cells = columns.others[key]()
        kinds = pd.Series(cells).groupby(codes_of(columns.groups or [0] * len(cells))).nunique()
        if kinds.max() > 1 and not re.search(r"^-?[\d.]+$", cells[0]):
            doubt = (
                f"column {_quoted(key)} names several quantities, which make one series here; "
                + _long_table(key, cells, options)
            )
            if options.round_times:
                raise InputError(doubt)
            warnings.warn(doubt, stacklevel=1)


def _explains(labels: Sequence[str], codes: Indices, values: Array) -> bool:
    """Whether the labels account for most of the scatter within each time."""
    column = pd.Series(values[:, 0])
    scatter = column - column.groupby(codes).transform("mean")
    left = scatter - scatter.groupby(np.asarray(labels)).transform("mean")
    return bool((left**2).sum() < (scatter**2).sum() / 2)


def _long_table(key: Key, cells: Sequence[str], options: DataOptions) -> str:
    labels = list(dict.fromkeys(cells))
    if options.by is not None or options.errors[1:] or options.columns[1:]:
        return f"choose among them, as in where = {{ {_quoted(str(key))} = {_quoted(labels[0])} }}"
    value = "" if options.runs_across else f", value = {_quoted(options.columns[0])}"
    return f"set by = {_quoted(key)}{value} and columns = {_quoted(labels[:8])}"


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
