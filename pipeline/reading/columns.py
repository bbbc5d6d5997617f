"""The columns that a config names, out of a table or a file of arrays, as times and numbers."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from implicitda.models.arrays import Array
from implicitda.models.errors import require, unknown
from implicitda.pipeline.reading.cells import cell_order, cells_of
from implicitda.pipeline.reading.dates import read_dates
from implicitda.pipeline.reading.fills import mask_fills
from implicitda.pipeline.reading.formats import arrays
from implicitda.pipeline.reading.formats.delimited import Table, open_table
from implicitda.pipeline.reading.formats.unpacking import Source
from implicitda.pipeline.reading.numerals import proven_mark, read_numbers, unmarked, usual_mark
from implicitda.pipeline.reading.options import DataOptions, Key
from implicitda.pipeline.reading.series import Place, bare, columns_of
from implicitda.pipeline.reading.times import are_decimal_years, check_plain_times, read_calendar

IAGA_FILLS = (99999.0, 99999.9, 99999.99, 88888.0, 88888.8, 88888.88)


@dataclass(frozen=True, eq=False)
class Columns:
    """`numbers` are `(rows, any)`, one for each of the config's, and `groups` the cells of `by`.

    Variables of arrays have `grids`, which say which cell each column is. `others` give the cells
    of the columns that the config does not name, one of which may come right `after_time`. Where
    the columns' names are the times, those are `header_times`.
    """

    times: NDArray[Any]
    numbers: list[Array]
    names: list[str]
    time_name: str
    place: Place
    in_years: bool = False
    groups: Sequence[str] = ()
    grids: Sequence[xr.DataArray] = ()
    others: Mapping[Key, Callable[[], Sequence[str]]] = field(default_factory=dict)
    after_time: Key | None = None
    header_times: NDArray[Any] | None = None


def read_columns(source: Source, options: DataOptions, has_dates: bool) -> Columns:
    require(
        has_dates or not (options.months or len(options.times) > 1),
        "a time in several columns is a date; give start as one, such as 2001-01-01, and step as "
        'a duration, such as "1 month"',
    )
    if source.format in ("text", "workbook"):
        return _of_table(open_table(source, options, options.keys), options, has_dates)
    require(options.across is None, "across is for tables; list this file's variables as columns")
    return _of_arrays(source, options, has_dates)


def group_key(value: Key | float) -> str:
    """Station 1 is station 001, and depth 2 is 2.0."""
    text = re.sub(r"^(-?\d+)\.0*$", r"\1", bare(value))
    return text.lstrip("0") if text.isdigit() else text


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


def _chosen_rows(options: DataOptions, labels: Sequence[Sequence[str]], count: int) -> list[int]:
    """`labels` are the cells of each of `options.choices`."""
    rows = list(range(count))
    for (key, wanted), cells in zip(options.choices, labels, strict=True):
        keys = {cells[row]: "" for row in rows}
        keys = {each: group_key(each) for each in keys}
        for each in wanted:
            require(
                group_key(each) in keys.values(),
                unknown(f"value of {key!r},", each, sorted(keys)[:50]),
            )
        kept = set(map(group_key, wanted))
        rows = [row for row in rows if keys[cells[row]] in kept]
    return rows


def _of_table(table: Table, options: DataOptions, has_dates: bool) -> Columns:
    times = [table.index(each) for each in options.times]
    times = [0, 1] if table.is_iaga and times == [0] and has_dates else times
    numbers = _across(table, options) or [table.index(each) for each in options.numbers]
    labels = [table.index(key) for key, _ in options.choices]
    _check_fills(options, [*table.layout.header, *range(1, table.layout.width + 1)])
    used, first_time = times + numbers + labels, times[0] if times else None
    lines, cells = table.columns(used, first_time)
    rows: Sequence[int] = range(len(lines))
    if labels:  # the other rows may hold anything
        rows = _chosen_rows(options, cells[-len(labels) :], len(lines))
        lines, cells = [lines[row] for row in rows], [[e[row] for row in rows] for e in cells]

    def place(row: int, column: Key = "") -> str:
        return f"row {lines[row]}" + (f", column {column!r}" if column else "")

    time_names = [table.name(each) for each in times]
    in_years = (
        has_dates
        and len(times) == 1
        and not options.date_format
        and not options.months
        and are_decimal_years(cells[0])
    )
    is_number = bool(times) and (in_years or not has_dates or bool(options.months))
    span = slice(0 if is_number else len(times), len(times) + len(numbers))
    if is_number:
        _refuse_dates(cells[0][0], place(0, time_names[0]), has_dates)
    found = _numbers(table, used[span], cells[span], options, place, is_number)
    header_times = None if times else _header_times(table, numbers, options, has_dates)
    if header_times is not None:
        when = np.repeat(header_times[:1], len(lines))
    elif is_number:
        when = found.pop(0)
    else:
        when = read_calendar(cells[: len(times)], time_names, options.date_format, place)
    if times and not has_dates:
        check_plain_times(when, time_names[0], options.step)
    unused = [each for each in range(table.layout.width) if each not in used]
    rest = cache(lambda: table.quiet_columns(unused, first_time)[1])
    return Columns(
        when,
        [each[:, None] for each in found],
        [_shown(table.name(each)) for each in numbers],
        _shown(time_names[0]) if len(times) == 1 else "time",
        place,
        in_years,
        cells[-1] if options.by is not None else (),
        others={
            table.name(each): partial(lambda at: [rest()[at][row] for row in rows], at)
            for at, each in enumerate(unused)
        },
        after_time=table.name(times[-1] + 1) if times else None,
        header_times=header_times,
    )


def _numbers(
    table: Table,
    indices: Sequence[int],
    cells: Sequence[Sequence[str]],
    options: DataOptions,
    place: Callable[..., str],
    starts_with_time: bool,
) -> list[Array]:
    places = [partial(place, column=table.name(each)) for each in indices]
    fills = [
        _fills(options, table.name(each), each + 1) + list(IAGA_FILLS) * table.is_iaga
        for each in indices
    ]
    fills[0] = [] if starts_with_time else fills[0]
    cells = unmarked(cells, options.mark_meanings, fills, places)
    # A column shows its own decimal mark, or else follows the others.
    marks = [options.decimal or proven_mark(each) for each in cells]
    proven, found = set(filter(None, marks)), []
    for column, mark, missing, where in zip(cells, marks, fills, places, strict=True):
        if mark is None:
            mark = (
                min(proven)
                if len(proven) == 1
                else usual_mark(column, table.layout.delimiter, where)
            )
        found.append(read_numbers(column, mark, missing, where))
        mask_fills(found[-1], missing)
    return found


def _across(table: Table, options: DataOptions) -> list[int]:
    if (across := options.across) is None:
        return []
    first = table.index(across.first)
    last = table.layout.width - 1 if across.last is None else table.index(across.last)
    require(first <= last, "across: the last column comes before the first; swap them")
    return list(range(first, last + 1, across.every))


def _header_times(
    table: Table, indices: Sequence[int], options: DataOptions, has_dates: bool
) -> NDArray[Any]:
    names = [table.name(each) for each in indices]
    require(
        all(isinstance(each, str) for each in names),
        "the columns of across have no names to be their times; give time, and across a step",
    )

    def place(index: int) -> str:
        return f"the name of column {indices[index] + 1}"

    if has_dates:
        return read_dates(list(map(str, names)), options.date_format, place)
    _refuse_dates(str(names[0]), place(0), has_dates)
    times = read_numbers(list(map(str, names)), options.decimal or ".", (), place)
    check_plain_times(times, "the header", options.step)
    return times


def _shown(name: Key) -> str:
    return name if isinstance(name, str) else f"column {name}"


def _refuse_dates(cell: str, place: str, has_dates: bool) -> None:
    is_date = bool(re.match(r"\d+[-/]\d+|\d+\.\d+\.\d{4}$", cell))
    require(
        has_dates or not is_date,
        f"{place}: {cell!r} is a date, and start is a number; give start as a date, such as "
        '2001-01-01, and step as a duration, such as "1 day"',
    )


def _of_arrays(source: Source, options: DataOptions, has_dates: bool) -> Columns:
    is_netcdf = source.format != "zarr"
    with arrays.open_arrays(source) as data:
        _check_fills(options, list(map(str, data.variables)))
        parts = [arrays.time_variable(data, each, is_netcdf) for each in options.times]
        along = parts[0].dims[0]
        raw = [arrays.variable(data, each) for each in options.numbers]
        numbers = [columns_of([arrays.unmasked(each, is_netcdf)], along) for each in raw]
        grids = [cells_of(arrays.with_labels(data, each), along) for each in raw]
        labels = [arrays.labels(data, key, along) for key, _ in options.choices]
        rows = np.array(_chosen_rows(options, labels, len(parts[0]))) if labels else slice(None)
        parts, numbers = [each[rows] for each in parts], [each[rows] for each in numbers]
        time, when = parts[0], parts[0].to_numpy()
        others = {}
        if len(np.unique(when)) < len(when):
            names = (str(name) for name in data.variables if data[name].dims == (along,))
            unused = [each for each in names if bare(each) not in map(bare, options.keys)]
            others = {each: np.array(arrays.labels(data, each, along))[rows] for each in unused}
    if has_dates and arrays.has_dates(time):
        when = arrays.decoded_times(time)
    if options.by is None and len(options.errors) == len(options.columns):
        for index, name in enumerate(options.columns):
            at = index + len(options.columns)
            if grids[at].size == grids[index].size > 1:
                numbers[at] = numbers[at][:, cell_order(grids[at], grids[index], repr(name))]
                grids[at] = grids[index]
    for each, name in zip(numbers, options.numbers, strict=True):
        mask_fills(each, _fills(options, name))
    if when.dtype == np.float32:
        when = when.astype(str).astype(np.float64)  # the decimal that was meant

    def place(row: int) -> str:
        return f"index {row if isinstance(rows, slice) else rows[row]}"

    found = Columns(
        when,
        numbers,
        list(map(str, options.numbers)),
        str(time.name),
        place,
        groups=np.array(labels[-1])[rows].tolist() if options.by is not None else (),
        grids=grids,
        others={name: each.tolist for name, each in others.items()},
    )
    if not has_dates and when.dtype.kind in "iuf":
        check_plain_times(when.astype(np.float64), time.name, options.step)
    if not has_dates or arrays.has_dates(time) or options.months:
        return found
    cells = [[e.removesuffix(".0") for e in each.to_numpy().astype(str).tolist()] for each in parts]
    if len(parts) == 1 and not options.date_format and are_decimal_years(cells[0]):
        return replace(found, in_years=True)
    return replace(found, times=read_calendar(cells, options.times, options.date_format, place))
