"""What a file holds, found with no config: its columns, and what kind of cells they have."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.reading.columns import IAGA_FILLS
from implicitda.pipeline.reading.fills import mask_fills, suspects
from implicitda.pipeline.reading.formats import arrays
from implicitda.pipeline.reading.formats.delimited import FIXED_ADVICE, open_table
from implicitda.pipeline.reading.formats.layout import TIME_NAME, is_value, names_times
from implicitda.pipeline.reading.formats.unpacking import Source
from implicitda.pipeline.reading.numerals import (
    MISSING,
    mark_of,
    proven_mark,
    read_number,
    read_numbers,
)
from implicitda.pipeline.reading.options import USUAL_MARKS, FileOptions, Key
from implicitda.pipeline.reading.series import bare
from implicitda.pipeline.reading.times import is_age

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_FORMATS = {"netcdf": "NetCDF", "cdf5": "NetCDF (CDF-5)", "hdf5": "NetCDF-4", "zarr": "Zarr"}
_DATE = re.compile(r"\d+[-/]\d+([-/]\d+.*)?|\d+\.\d+\.\d+.*|.*\b[A-Za-z]{3}.*\d{4}.*|\d{8}T.*")
_TOO_LONG = re.compile(r"^-?\d{20}|\d-9999|\d\.\d+-\d+\.\d")  # cells that touch
_MOST_FOR_ARRAYS, _MOST_WORDS = 5_000_000, 5


@dataclass(eq=False)
class Column:
    """`words` are the cells that are not numbers, in a column that mostly has those."""

    key: Key
    name: str
    cells: Sequence[str] = ()
    numbers: Array | None = None
    words: list[str] = field(default_factory=list)
    marks: Counter[str] = field(default_factory=Counter)
    is_date: bool = False
    note: str = ""

    @property
    def known(self) -> Array:
        return np.zeros(0) if self.numbers is None else self.numbers[np.isfinite(self.numbers)]

    @property
    def suspects(self) -> list[float]:
        return suspects(self.known)

    @property
    def is_full(self) -> bool:
        return self.numbers is not None and self.known.size == self.numbers.size > 0

    def counts_within(self, least: float, most: float) -> bool:
        known = self.known
        return (
            self.is_full and not (known % 1).any() and least <= known.min() <= known.max() <= most
        )


@dataclass(eq=False)
class Survey:
    """A file of arrays has an `axis`, the variable that its others run along."""

    description: str
    columns: list[Column]
    axis: Column | None = None
    is_wdc: bool = False


def survey(source: Source, options: FileOptions, time: Sequence[Key]) -> Survey:
    is_table = source.format in ("text", "workbook")
    found = _of_table(source, options) if is_table else _of_arrays(source, time)
    found.description += f", in {source.wrapping}" * bool(source.wrapping)
    return found


def _of_table(source: Source, options: FileOptions) -> Survey:
    table = open_table(source, options)
    layout = table.layout
    first = None if names_times(layout.header) else table.first_value()
    lines, cells = table.quiet_columns(range(layout.width), first)  # read again later, aloud
    if layout.delimiter == " " and not layout.header:
        run_together = next((e for each in cells for e in each[:100] if _TOO_LONG.search(e)), "")
        require(not run_together, f"{shorten(run_together)!r} is no number; {FIXED_ADVICE}")
    marks = {proven_mark(each[:1000]) for each in cells} - {None}
    mark = options.decimal or (
        "," if marks == {","} or (not marks and layout.delimiter == ";") else "."
    )
    names, columns = list(map(bare, layout.header)), []
    for index, each in enumerate(cells):
        name = table.name(index)
        is_unique = (
            isinstance(name, str)
            and (layout.header.count(name) == 1)
            and names.count(bare(name)) <= 2
        )
        columns.append(
            _column(
                name if is_unique else index + 1,
                name if isinstance(name, str) else "",
                each,
                options.decimal or proven_mark(each[:1000]) or mark,
            )
        )
        if table.is_iaga and (numbers := columns[-1].numbers) is not None:
            mask_fills(numbers, IAGA_FILLS)
    kind = (
        "IAGA-2002"
        if table.is_iaga
        else f"text with {_DELIMITERS.get(layout.delimiter, repr(layout.delimiter))}"
    )
    kind = "fixed widths" if options.widths else "WDC hourly means" if table.is_wdc else kind
    kind = "a workbook" if source.format == "workbook" else kind
    header = "a header" if layout.header else "no header"
    description = f"{kind} ({table.origin}), {header}, and {len(lines):,} rows from line {lines[0]}"
    return Survey(description, columns, is_wdc=table.is_wdc)


def _column(key: Key, name: str, cells: Sequence[str], mark: str) -> Column:
    column, distinct = Column(key, name, cells), list(dict.fromkeys(cells))
    filled = [each for each in distinct if each.lower() not in MISSING]
    if filled and all(_DATE.fullmatch(each) and is_value(each) for each in filled[:100]):
        column.is_date = read_number(filled[0], mark) is None
    if column.is_date:
        return column
    with suppress(InputError):
        column.numbers = read_numbers(cells, mark, (), str)
        return column
    # Letters may be a unit or a hemisphere, unless they follow only a few of the numbers.
    marks = Counter(filter(None, map(mark_of, cells)))
    is_rare = 2 * marks.total() <= len(cells) and len(marks) <= _MOST_WORDS
    marks = Counter({e: count for e, count in marks.items() if is_rare or e in USUAL_MARKS})
    plain = [e.removesuffix(mark_of(e)).strip() if mark_of(e) in marks else e for e in cells]
    distinct = [each for each in dict.fromkeys(plain) if each.lower() not in MISSING]
    words = [each for each in distinct if read_number(each, mark) is None]
    if len(words) <= min(_MOST_WORDS, len(distinct) / 2):
        column.numbers, column.words = read_numbers(plain, mark, words, str), words
        column.marks = marks
    return column


def _of_arrays(source: Source, wanted: Sequence[Key]) -> Survey:
    is_netcdf = source.format != "zarr"
    with arrays.open_arrays(source) as data:
        axes = [data[name] for name in data.variables if data[name].ndim == 1]
        require(axes, "it has no variable with one dimension that could be the time")
        best = max(
            axes, key=lambda e: (arrays.has_dates(e), _is_named_time(e), e.name in data.dims)
        )
        time = arrays.time_variable(data, wanted[0] if wanted else str(best.name), is_netcdf)
        along, name = time.dims[0], str(time.name)
        axis = Column(name, name, note=_units(time.attrs))
        axis.is_date = arrays.has_dates(time) or time.dtype.kind in "OUST"
        repeats = len(np.unique(time)) < time.size
        axis.cells = arrays.labels(data, name, along) if repeats else ()
        columns = [axis]
        bounds = {*map(time.attrs.get, ("bounds", "climatology")), "time_bnds", "time_bounds"}
        for key in data.variables:
            each, name = data[key], str(key)
            if key == time.name or key in bounds or along not in each.dims:
                continue
            column, width = Column(name, name), each.size // max(time.size, 1)
            if repeats and each.ndim == 1:
                column.cells = arrays.labels(data, name, along)
            if each.dtype.kind in "iufb":
                count = f"{width:,} values a time" * (width > 1)
                column.note = ", ".join(filter(None, [_units(each.attrs), count]))
                part = each.isel({along: slice(max(_MOST_FOR_ARRAYS // max(width, 1), 1))})
                column.numbers = arrays.unmasked(part, is_netcdf).to_numpy().astype(float).ravel()
            if column.cells or column.numbers is not None:
                columns.append(column)
        return Survey(f"{_FORMATS[source.format]}, with {time.size:,} times", columns, axis)


def _is_named_time(axis: xr.DataArray) -> bool:
    return bool(TIME_NAME.search(str(axis.name))) or is_age(axis.name)


def _units(attributes: dict[Any, Any]) -> str:
    return ", ".join(str(attributes[key]) for key in ("units", "calendar") if key in attributes)
