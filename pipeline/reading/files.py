"""One series from one file or several, of any supported format."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.reading.across import unrolled
from implicitda.pipeline.reading.cells import cell_order
from implicitda.pipeline.reading.columns import Columns, group_key, read_columns
from implicitda.pipeline.reading.fills import describe_suspects, mask_fills
from implicitda.pipeline.reading.formats.unpacking import sources
from implicitda.pipeline.reading.options import DataOptions
from implicitda.pipeline.reading.repeats import check_repeats, codes_of
from implicitda.pipeline.reading.series import Series, bare, show_time


def read_series(paths: Path | Sequence[Path], options: DataOptions, has_dates: bool) -> Series:
    """A row's place names its file too."""
    parts, first = {}, None
    for path in [paths] if isinstance(paths, Path) else paths:
        for source in sources(path):
            with within(source.name):
                columns = read_columns(source, options, has_dates)
                first = first or (source.name, columns)
                parts[source.name] = _arranged(_matched(columns, *first), options)
    series = _joined(parts, options.round_times or options.replicates)
    advice = "add {} to `missing` under [data]"
    for doubt in describe_suspects(series.values, series.names, series.place, advice):
        warnings.warn(doubt, stacklevel=1)
    return series


def _matched(columns: Columns, name: str, first: Columns) -> Columns:
    """With its cells in the order of the first file's."""
    if columns is first:
        return columns
    require(
        columns.names == first.names or sorted(columns.names) != sorted(first.names),
        f"its columns are in another order than those of {name}; give them by name",
    )
    if not (columns.grids and first.grids):
        return columns
    parts = zip(columns.numbers, columns.grids, first.grids, strict=True)
    return replace(columns, numbers=[e[:, cell_order(have, want, name)] for e, have, want in parts])


def _arranged(columns: Columns, options: DataOptions) -> Series:
    check_repeats(columns, options)
    if options.runs_across:
        columns = unrolled(columns, options)
    count = 1 if options.by is not None or options.runs_across else len(options.columns)
    ends = [0, count, count + len(options.errors), len(columns.numbers)]
    values, errors, inputs = (
        np.hstack(columns.numbers[a:b]) if b > a else None for a, b in pairwise(ends)
    )
    assert values is not None
    series = Series(
        columns.times,
        values,
        columns.place,
        errors,
        inputs,
        in_years=columns.in_years,
        time_name=columns.time_name,
    )
    if options.by is not None:
        return _widened(series, columns, options)
    return replace(series, names=columns.names[:count] if values.shape[1] == count else ())


def _widened(series: Series, columns: Columns, options: DataOptions) -> Series:
    """From a long table, a column for each group."""
    require(
        series.values.shape[1] == 1 and len(options.errors) <= 1,
        "a long table has one column of values, and at most one of errors",
    )
    wanted = {group_key(each): index for index, each in enumerate(options.columns)}
    require(len(wanted) == len(options.columns), "columns lists a value twice")
    codes, present = pd.factorize(np.asarray(columns.groups, dtype=object))
    groups = np.array([wanted[group_key(each)] for each in present])[codes]
    # A further reading of a group at one time gets a further row.
    rows = codes_of(columns.times, _occurrences(codes_of(columns.times, groups)))
    firsts = np.unique(rows, return_index=True)[1]

    def spread(column: Array | None) -> Array | None:
        if column is None:
            return None
        wide = np.full((len(firsts), len(wanted)), np.nan)
        wide[rows, groups] = column[:, 0]
        return wide

    values, inputs = spread(series.values), series.inputs
    assert values is not None
    for index, name in enumerate(options.columns):
        mask_fills(
            values[:, index],
            [e for k, each in options.fills.items() if k and bare(k) == bare(name) for e in each],
        )
    if inputs is not None:
        known = pd.DataFrame(inputs).groupby(rows)
        differs = (known.max() > known.min()).any(axis=1).to_numpy()
        require(
            not differs.any(),
            f"{columns.place(firsts[differs.argmax()])}: this time's rows differ in an input",
        )
        inputs = known.max().to_numpy()
    return replace(
        series,
        times=columns.times[firsts],
        values=values,
        errors=spread(series.errors),
        inputs=inputs,
        place=lambda row: columns.place(firsts[row]),
        names=list(map(str, options.columns)),
    )


def _occurrences(codes: Indices) -> Indices:
    """How often each code has come before."""
    return np.asarray(pd.Series(codes).groupby(codes).cumcount())


def _joined(parts: dict[str, Series], may_differ: bool) -> Series:
    """Files may overlap, where they agree."""
    files, series = list(parts), list(parts.values())
    starts = np.cumsum([0, *(len(each.values) for each in series)])

    def place(row: int) -> str:
        index = int(np.searchsorted(starts, row, side="right")) - 1
        return f"{files[index]}: {series[index].place(int(row - starts[index]))}"

    if len(series) == 1:
        return replace(series[0], place=place)
    for name, each in parts.items():
        require(
            _form(each) == _form(series[0]),
            f"{name} and {files[0]} differ in their kind of time or their number of values",
        )
    times, values, errors, inputs = (
        None
        if getattr(series[0], key) is None
        else np.concatenate([getattr(e, key) for e in series])
        for key in ("times", "values", "errors", "inputs")
    )
    assert times is not None
    assert values is not None
    numbers = np.hstack([e for e in (values, errors, inputs) if e is not None])
    numbers[np.isnan(numbers)] = np.nan  # one of its many bit patterns
    codes, file = codes_of(times), np.repeat(np.arange(len(series)), np.diff(starts))
    same = codes_of(codes, pd.util.hash_pandas_object(pd.DataFrame(numbers + 0.0), index=False))
    # Equal readings within one file all count.
    kept = np.flatnonzero(_occurrences(codes_of(same, _occurrences(codes_of(same, file)))) == 0)
    earliest = np.unique(codes, return_index=True)[1][codes[kept]]
    if not may_differ and (differs := file[earliest] != file[kept]).any():
        row, first = kept[differs][0], earliest[differs][0]
        raise InputError(
            f"{place(row)}: the time {show_time(times[row])} is a duplicate of {place(first)}, "
            "with other values. Remove one, or set replicates = true if both are readings"
        )
    return replace(
        series[0], times=times, values=values, errors=errors, inputs=inputs, place=place
    ).taken(kept)


def _form(series: Series) -> tuple[object, ...]:
    assert series.times is not None
    calendar = getattr(series.times[0], "calendar", series.times.dtype.kind == "M")
    return calendar, series.in_years, series.values.shape[1]
