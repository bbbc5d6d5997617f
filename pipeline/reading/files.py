"""One series from one file or several, of any supported format."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError, require, unknown
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.reading.columns import Columns, group_key, read_columns
from implicitda.pipeline.reading.fills import describe_suspects, mask_fills
from implicitda.pipeline.reading.formats.unpacking import sources
from implicitda.pipeline.reading.options import DataOptions
from implicitda.pipeline.reading.series import Series, bare, show_time


def read_series(paths: Path | Sequence[Path], options: DataOptions, has_dates: bool) -> Series:
    """A row's place names its file too."""
    parts = {}
    for path in [paths] if isinstance(paths, Path) else paths:
        for source in sources(path):
            with within(source.name):
                parts[source.name] = _arranged(read_columns(source, options, has_dates), options)
    series = _joined(parts)
    advice = "add {} to `missing` under [data]"
    for doubt in describe_suspects(series.values, series.names, series.place, advice):
        warnings.warn(doubt, stacklevel=1)
    return series


def _arranged(columns: Columns, options: DataOptions) -> Series:
    common = Series(
        columns.times,
        np.zeros((0, 0)),
        columns.place,
        in_years=columns.in_years,
        time_name=columns.time_name,
    )
    if options.months:
        years = np.asarray(columns.times, dtype=float)
        require((years % 1 == 0).all(), "with months, time must be a column of whole years")
        months = (12 * (years[:, None] - 1970) + np.arange(12)).ravel().astype(np.int64)
        return replace(
            common,
            times=months.astype("M8[M]").astype("M8[us]"),
            values=np.hstack(columns.numbers).reshape(-1, 1),
            place=lambda row: columns.place(row // 12),
            names=["the monthly value"],
        )
    count = 1 if options.by is not None else len(options.columns)
    ends = [0, count, count + len(options.errors), len(columns.numbers)]
    values, errors, inputs = (
        np.hstack(columns.numbers[a:b]) if b > a else None for a, b in pairwise(ends)
    )
    assert values is not None
    series = replace(common, values=values, errors=errors, inputs=inputs)
    if options.by is not None:
        return _widened(series, columns, options)
    if not options.round_times:
        _refuse_duplicates(columns, pd.factorize(columns.times)[0])
    return replace(series, names=columns.names[:count] if values.shape[1] == count else ())


def _refuse_duplicates(columns: Columns, codes: np.ndarray) -> None:
    repeated = pd.Series(codes).duplicated().to_numpy() & (codes >= 0)
    if repeated.any():
        row = int(repeated.argmax())
        first = int((codes == codes[row]).argmax())
        advice = (
            columns.explain(first, row) or "Remove one, or set round_times = true to average them"
        )
        raise InputError(
            f"{columns.place(row)}: the time {show_time(columns.times[row])} is a duplicate of "
            f"{columns.place(first)}. {advice}"
        )


def _widened(series: Series, columns: Columns, options: DataOptions) -> Series:
    """From a long table, a row for each time and a column for each group."""
    require(
        series.values.shape[1] == 1 and len(options.errors) <= 1,
        "a long table has one column of values, and at most one of errors",
    )
    wanted = {group_key(each): index for index, each in enumerate(options.columns)}
    require(len(wanted) == len(options.columns), "columns lists a value twice")
    codes, present = pd.factorize(np.asarray(columns.groups, dtype=object))
    groups = np.array([wanted.get(group_key(each), -1) for each in present])[codes]
    require(
        (groups >= 0).any(), unknown(f"value of {options.by!r},", options.columns[0], present[:50])
    )
    rows, times = pd.factorize(columns.times, use_na_sentinel=False)
    _refuse_duplicates(columns, np.where(groups < 0, -1, rows * len(wanted) + groups))
    used, firsts = groups >= 0, np.unique(rows, return_index=True)[1]

    def spread(column: Array | None) -> Array | None:
        if column is None:
            return None
        wide = np.full((len(times), len(wanted)), np.nan)
        wide[rows[used], groups[used]] = column[used, 0]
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


def _joined(parts: dict[str, Series]) -> Series:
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
    table = pd.DataFrame(np.hstack([e for e in (values, errors, inputs) if e is not None]))
    kept = np.flatnonzero(~table.assign(time=pd.factorize(times)[0]).duplicated().to_numpy())
    return replace(
        series[0], times=times, values=values, errors=errors, inputs=inputs, place=place
    ).taken(kept)


def _form(series: Series) -> tuple[object, ...]:
    assert series.times is not None
    calendar = getattr(series.times[0], "calendar", series.times.dtype.kind == "M")
    return calendar, series.in_years, series.values.shape[1]
