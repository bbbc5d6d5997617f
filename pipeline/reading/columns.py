"""The columns that a config names, out of a table or a file of arrays, as times and numbers."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.models.arrays import Array
from implicitda.models.errors import require, unknown
from implicitda.pipeline.reading.fills import mask_fills
from implicitda.pipeline.reading.formats import arrays
from implicitda.pipeline.reading.formats.delimited import Table, open_table
from implicitda.pipeline.reading.formats.unpacking import Source
from implicitda.pipeline.reading.numerals import proven_mark, read_numbers, usual_mark
from implicitda.pipeline.reading.options import DataOptions, Key
from implicitda.pipeline.reading.series import Place, bare, columns_of
from implicitda.pipeline.reading.times import are_decimal_years, check_plain_times, read_calendar

_PART = re.compile(r"(mo|mm|mn|da|dd|dy|doy|h[horu]|min|sec)", re.I)
IAGA_FILLS = (99999.0, 99999.9, 99999.99, 88888.0, 88888.8, 88888.88)


@dataclass(frozen=True, eq=False)
class Columns:
    """`numbers` are `(rows, any)`, one for each of the config's, and `groups` the cells of `by`.

    `explain` says what else could tell two rows with one time apart.
    """

    times: NDArray[Any]
    numbers: list[Array]
    names: list[str]
    time_name: str
    place: Place
    in_years: bool = False
    groups: Sequence[str] = ()
    explain: Callable[[int, int], str] = lambda first, second: ""


def read_columns(source: Source, options: DataOptions, has_dates: bool) -> Columns:
    require(
        has_dates or not (options.months or len(options.times) > 1),
        "a time in several columns is a date; give start as one, such as 2001-01-01, and step as "
        'a duration, such as "1 month"',
    )
    if source.format in ("text", "workbook"):
        return _of_table(open_table(source, options, options.keys), options, has_dates)
    return _of_arrays(source, options, has_dates)


def _fills(options: DataOptions, *aliases: Key) -> list[Any]:
    called = set(map(bare, aliases))
    return [
        e for key, each in options.fills.items() if key is None or bare(key) in called for e in each
    ]


def _check_fills(options: DataOptions, known: Sequence[Key]) -> None:
    choices = [*map(str, known), *(map(str, options.columns) if options.by is not None else ())]
    for key in options.fills:
        require(
            key is None or bare(key) in map(bare, choices),
            f"missing: {unknown('column', key, choices)}",
        )


def _of_table(table: Table, options: DataOptions, has_dates: bool) -> Columns:
    times, numbers = (
        [table.index(each) for each in keys] for keys in (options.times, options.numbers)
    )
    times = [0, 1] if table.is_iaga and times == [0] and has_dates else times
    by = [] if options.by is None else [table.index(options.by)]
    _check_fills(options, [*table.layout.header, *range(1, table.layout.width + 1)])
    lines, cells = table.columns(times + numbers + by, times[0])
    groups = cells.pop() if by else []
    if by:  # the other groups' rows may hold anything
        wanted = {group_key(each) for each in options.columns}
        keys = {each: group_key(each) for each in set(groups)}
        rows = [row for row, each in enumerate(groups) if keys[each] in wanted]
        for each in options.columns:
            require(
                group_key(each) in keys.values(),
                unknown(f"value of {options.by!r},", each, sorted(keys)[:50]),
            )
        lines, groups = [lines[row] for row in rows], [groups[row] for row in rows]
        cells = [[column[row] for row in rows] for column in cells]

    def place(row: int, column: Key = "") -> str:
        return f"row {lines[row]}" + (f", column {column!r}" if column else "")

    time_cells, time_names = cells[: len(times)], [table.name(each) for each in times]
    in_years = (
        has_dates
        and len(times) == 1
        and not options.date_format
        and not options.months
        and are_decimal_years(cells[0])
    )
    is_number = in_years or not has_dates or bool(options.months)
    first = 0 if is_number else len(times)
    # A column shows its own decimal mark, or else follows the others.
    marks = [options.decimal or proven_mark(each) for each in cells[first:]]
    found: list[Array] = []
    for index, column, mark in zip((times + numbers)[first:], cells[first:], marks, strict=True):
        where, others = partial(place, column=table.name(index)), set(filter(None, marks))
        if mark is None:
            mark = (
                others.pop()
                if len(others) == 1
                else usual_mark(column, table.layout.delimiter, where)
            )
        fills = _fills(options, table.name(index), index + 1) + list(IAGA_FILLS) * table.is_iaga
        if is_number and not found:
            _refuse_dates(column[0], where(0), has_dates)
            found.append(read_numbers(column, mark, (), where))
            continue
        found.append(read_numbers(column, mark, fills, where))
        mask_fills(found[-1], fills)
    when = (
        found.pop(0)
        if is_number
        else read_calendar(time_cells, time_names, options.date_format, place)
    )
    if not has_dates:
        check_plain_times(when, time_names[0], options.step)
    return Columns(
        when,
        [each[:, None] for each in found],
        [_shown(table.name(each)) for each in numbers],
        _shown(time_names[0]) if len(times) == 1 else "time",
        place,
        in_years,
        groups,
        lambda one, other: _explained(table, options, times, numbers, lines[one], lines[other]),
    )


def _shown(name: Key) -> str:
    return name if isinstance(name, str) else f"column {name}"


def _refuse_dates(cell: str, place: str, has_dates: bool) -> None:
    is_date = bool(re.match(r"\d+[-/]\d+|\d+\.\d+\.\d{4}$", cell))
    require(
        has_dates or not is_date,
        f"{place}: {cell!r} is a date, and start is a number; give start as a date, such as "
        '2001-01-01, and step as a duration, such as "1 day"',
    )


def group_key(value: Key) -> str:
    """Station 1 is station 001."""
    text = bare(value)
    return text.lstrip("0") if text.isdigit() else text


def _explained(
    table: Table, options: DataOptions, times: list[int], numbers: list[int], *pair: int
) -> str:
    others = [each for each in range(table.layout.width) if each not in times + numbers]
    lines, columns = table.columns(others, times[0])
    one, other = map(lines.index, pair)
    for index, cells in zip(others, columns, strict=True):
        name, groups = json.dumps(table.name(index), ensure_ascii=False), list(dict.fromkeys(cells))
        if cells[one] == cells[other]:
            continue
        if index == times[-1] + 1 and (
            ":" in cells[one] or _PART.match(str(table.name(index))) or not table.layout.header
        ):
            return f"If column {name} is part of the time, list it in time too"
        if options.by is None and len(groups) <= 0.6 * len(cells):
            value, listed = (
                json.dumps(e, ensure_ascii=False) for e in (table.name(numbers[0]), groups[:8])
            )
            return (
                f"If this is a long table, set by = {name}, value = {value} and columns = {listed}"
            )
    return ""


def _of_arrays(source: Source, options: DataOptions, has_dates: bool) -> Columns:
    place, is_netcdf = "index {}".format, source.format != "zarr"
    with arrays.open_arrays(source) as data:
        _check_fills(options, list(map(str, data.variables)))
        parts = [arrays.unmasked(arrays.variable(data, each), is_netcdf) for each in options.times]
        time = parts[0]
        require(time.ndim == 1, f"{time.name!r} must have one dimension")
        variables = [
            arrays.unmasked(arrays.variable(data, each), is_netcdf) for each in options.numbers
        ]
        numbers = [columns_of([each], time.dims[0]) for each in variables]
        groups = (
            []
            if options.by is None
            else arrays.variable(data, options.by).to_numpy().astype(str).tolist()
        )
        when = time.to_numpy()
        if has_dates and arrays.has_dates(time):
            when = arrays.decoded_times(time)
    for each, name in zip(numbers, options.numbers, strict=True):
        mask_fills(each, _fills(options, name))
    if when.dtype == np.float32:
        when = when.astype(str).astype(np.float64)  # the decimal that was meant
    found = Columns(
        when, numbers, list(map(str, options.numbers)), str(time.name), place, groups=groups
    )
    if not has_dates and when.dtype.kind in "iuf":
        check_plain_times(when.astype(np.float64), time.name, options.step)
    if not has_dates or arrays.has_dates(time) or options.months:
        return found
    cells = [[e.removesuffix(".0") for e in each.to_numpy().astype(str).tolist()] for each in parts]
    if len(parts) == 1 and not options.date_format and are_decimal_years(cells[0]):
        return replace(found, in_years=True)
    return replace(found, times=read_calendar(cells, options.times, options.date_format, place))
