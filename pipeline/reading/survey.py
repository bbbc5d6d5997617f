"""What a file holds, found with no config: its columns, and which of them make the time."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError, require
from implicitda.pipeline.reading.columns import IAGA_FILLS
from implicitda.pipeline.reading.dates import compact_format, read_dates
from implicitda.pipeline.reading.fills import mask_fills, suspects
from implicitda.pipeline.reading.formats import arrays
from implicitda.pipeline.reading.formats.delimited import open_table
from implicitda.pipeline.reading.formats.layout import TIME_NAME, is_value
from implicitda.pipeline.reading.formats.unpacking import Source
from implicitda.pipeline.reading.numerals import MISSING, proven_mark, read_number, read_numbers
from implicitda.pipeline.reading.options import FileOptions, Key
from implicitda.pipeline.reading.series import bare
from implicitda.pipeline.reading.times import DAY_OF_YEAR, MONTHS, ZONES, is_age

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_FORMATS = {"netcdf": "NetCDF", "cdf5": "NetCDF (CDF-5)", "hdf5": "NetCDF-4", "zarr": "Zarr"}
_DATE = re.compile(r"\d+[-/]\d+([-/]\d+.*)?|\d+\.\d+\.\d+.*|.*\b[A-Za-z]{3}.*\d{4}.*|\d{8}T.*")
# After the year: each part's usual names, and its largest value.
_PARTS = (
    ("mm?|mo|mn|mon|month", 12),
    ("dd?|dy|day", 31),
    (r"hh?(\.h)?|hr|hour", 24),
    ("mm|mn|mi|min|minute", 59),
    ("ss?|sec|second", 60),
)
_MOST_FOR_ARRAYS = 5_000_000


@dataclass(eq=False)
class Column:
    """`words` are the cells that are not numbers, in a column that mostly has those."""

    key: Key
    name: str
    cells: Sequence[str] = ()
    numbers: Array | None = None
    words: list[str] = field(default_factory=list)
    is_date: bool = False
    note: str = ""

    @property
    def known(self) -> Array:
        return np.zeros(0) if self.numbers is None else self.numbers[np.isfinite(self.numbers)]

    @property
    def suspects(self) -> list[float]:
        return suspects(self.known)

    def counts_within(self, least: float, most: float) -> bool:
        known = self.known
        is_full = self.numbers is not None and known.size == self.numbers.size
        return is_full and not (known % 1).any() and least <= known.min() <= known.max() <= most


@dataclass(eq=False)
class Survey:
    description: str
    columns: list[Column]
    time: list[Column]
    has_dates: bool

    @property
    def others(self) -> list[Column]:
        return [each for each in self.columns if each not in self.time]


def survey(source: Source, options: FileOptions) -> Survey:
    found = (
        _of_table(source, options) if source.format in ("text", "workbook") else _of_arrays(source)
    )
    found.description += f", in {source.wrapping}" * bool(source.wrapping)
    return found


def _of_table(source: Source, options: FileOptions) -> Survey:
    table = open_table(source, options)
    layout = table.layout
    with warnings.catch_warnings(action="ignore"):  # the series is read again, and warns then
        first = table.first_value()
        lines, cells = table.columns(range(layout.width), first)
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
    kind = "a workbook" if source.format == "workbook" else kind
    header = "a header" if layout.header else "no header"
    time, has_dates = _time_of(columns)
    description = f"{kind} ({table.origin}), {header}, and {len(lines):,} rows from line {lines[0]}"
    return Survey(description, columns, time, has_dates or bool(options.date_format))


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
    words = [each for each in filled if read_number(each, mark) is None]
    if len(words) <= min(5, len(filled) / 2):
        column.numbers, column.words = read_numbers(cells, mark, words, str), words
    return column


def _time_of(columns: list[Column]) -> tuple[list[Column], bool]:
    """The time's columns, and whether they are dates."""
    for index, each in enumerate(columns):
        if each.is_date or _is_compact(each):
            following = columns[index + 1 : index + 2]
            cell = following[0].cells[0] if following else ""
            if cell in ZONES or re.fullmatch(r"\d+:\d\d.*", cell):
                return [each, *following], True
            return [each, *_parts(columns[index + 1 :], _PARTS[2:], False)], True
    named = [
        e for e in columns if e.numbers is not None and (TIME_NAME.search(e.name) or is_age(e.name))
    ]
    for each in named or [e for e in columns if e.numbers is not None][:2]:
        if each.counts_within(1000, 2500) and not is_age(each.name):
            later = columns[columns.index(each) + 1 :]
            is_repeated = len(set(each.cells)) < len(each.cells)
            if (
                later
                and is_repeated
                and later[0].counts_within(1, 366)
                and (
                    DAY_OF_YEAR.search(later[0].name)
                    or (not later[0].name and later[0].known.max() > 12)
                )
            ):
                return [each, later[0], *_parts(later[1:], _PARTS[2:], True)], True
            if is_repeated and (parts := _parts(later, _PARTS, True)):
                return _shortest([each, *parts]), True
    ordered = [e for e in columns if e.known.size == len(e.cells) and _is_ordered(e.known)]
    found = (
        [e for e in named if is_age(e.name)]
        or named
        or ordered
        or [e for e in columns if e.known.size]
    )
    require(found, "it has no column that could be the time")
    return found[:1], False


def _is_ordered(numbers: Array) -> bool:
    return bool((np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all())


def _is_compact(column: Column) -> bool:
    if column.numbers is None or not (layout := compact_format(column.cells)):
        return False
    with suppress(InputError):
        years = read_dates(column.cells, layout, str).astype("M8[Y]").astype(int) + 1970
        return bool(1600 < years.min() <= years.max() < 2200 and len(set(column.cells)) > 1)
    return False


def _parts(
    columns: Sequence[Column], kinds: Sequence[tuple[str, int]], may_guess: bool
) -> list[Column]:
    found = []
    for column, (names, most) in zip(columns, kinds, strict=False):
        is_month = most == 12 and all(each[:3].lower() in MONTHS for each in column.cells)
        is_named = re.fullmatch(names, column.name, re.I) and column.known.size
        if not (
            is_month
            or is_named
            or (may_guess and not column.name and column.counts_within(0, most))
        ):
            break
        found.append(column)
    return found


def _shortest(parts: list[Column]) -> list[Column]:
    """With no names to go by, a further column is part of the time only if rows need it."""
    for count in range(2, len(parts) * (not parts[-1].name)):
        if len(set(zip(*(each.cells for each in parts[:count]), strict=True))) == len(
            parts[0].cells
        ):
            return parts[:count]
    return parts


def _of_arrays(source: Source) -> Survey:
    with arrays.open_arrays(source) as data:
        axes = [data[name] for name in data.variables if data[name].ndim == 1]
        require(axes, "it has no variable with one dimension that could be the time")
        time = max(
            axes,
            key=lambda e: (
                arrays.has_dates(e),
                bool(TIME_NAME.search(str(e.name))) or is_age(e.name),
                e.name in data.dims,
            ),
        )
        columns = [Column(str(time.name), str(time.name), note=_units(time.attrs))]
        bounds = {
            time.attrs.get("bounds"),
            time.attrs.get("climatology"),
            "time_bnds",
            "time_bounds",
        }
        for name in data.variables:
            each = data[name]
            if (
                name != time.name
                and name not in bounds
                and time.dims[0] in each.dims
                and each.dtype.kind in "iufb"
            ):
                width = each.size // max(time.size, 1)
                note = ", ".join(
                    filter(None, [_units(each.attrs), f"{width:,} values a time" * (width > 1)])
                )
                part = each.isel({time.dims[0]: slice(max(_MOST_FOR_ARRAYS // max(width, 1), 1))})
                numbers = (
                    arrays.unmasked(part, source.format != "zarr").to_numpy().astype(float).ravel()
                )
                columns.append(Column(str(name), str(name), numbers=numbers, note=note))
        description = f"{_FORMATS[source.format]}, with {time.size:,} times"
        return Survey(
            description, columns, columns[:1], arrays.has_dates(time) or time.dtype.kind in "OUST"
        )


def _units(attributes: dict[Any, Any]) -> str:
    return ", ".join(str(attributes[key]) for key in ("units", "calendar") if key in attributes)
