"""CSV and TSV files. The header is the first line that has the columns which the config names."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.text import decode, read_bytes, unicode_encoding
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.reading.dates import read_dates
from implicitda.pipeline.reading.numerals import proven_mark, read_numbers, usual_mark
from implicitda.pipeline.reading.options import DataOptions
from implicitda.pipeline.reading.series import Series, find_column, normalised

if TYPE_CHECKING:
    from _csv import Reader

MAX_TEXT_BYTES = 500_000_000

_DELIMITERS = ",;\t| "
_HEADER_LINES = 1000
# Only names can hold other than ASCII, and a wrong code page cannot make them match.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "cp936", "mac_roman", "cp850")


def read_delimited(path: Path, options: DataOptions, has_dates: bool) -> Series:
    data = read_bytes(path, MAX_TEXT_BYTES)
    require(not data.startswith(b"PK\x03\x04"), f"{path} is a workbook or archive; save it as CSV")
    names = [options.time, *options.names]
    text, skipped, delimiter, header = _find_header(path, data, options, names)
    with within(path):
        columns = [find_column(name, header) for name in names]
        lines, rows = [], []
        for line, row in _rows(text, skipped, delimiter, header, columns[0] == 0):
            lines.append(line)
            rows.append([row[column] if column < len(row) else "" for column in columns])
        if len(rows) > 1 and _gives_units(rows[0]):
            del lines[0], rows[0]
        require(rows, "there are no rows under the header")
        cells = list(zip(*rows, strict=True))

        def place(row: int, column: str = "") -> str:
            return f"row {lines[row]}" + (f", column {column!r}" if column else "")

        # A column shows its own decimal mark, or else follows the others.
        marks = [options.decimal or proven_mark(each) for each in cells[has_dates:]]
        table = []
        for name, column, mark in zip(names[has_dates:], cells[has_dates:], marks, strict=True):
            where, others = partial(place, column=name), set(filter(None, marks))
            if mark is None:
                mark = others.pop() if len(others) == 1 else usual_mark(column, delimiter, where)
            table.append(read_numbers(column, mark, options.fill_values, where))
        times = read_dates(cells[0], options.date_format, place) if has_dates else table.pop(0)
        return Series(np.asarray(times), np.column_stack(table), place)


def _gives_units(row: list[str]) -> bool:
    """A line under the header with no time and no value in it, such as `year, m3/s`."""
    return not re.search(r"\d", row[0]) and not any(re.match(r"[-+.]*\d", cell) for cell in row)


def _find_header(
    path: Path, data: bytes, options: DataOptions, names: list[str]
) -> tuple[str, int, str, list[str]]:
    """The text, and the line number, delimiter and cells of the line that has most of `names`."""
    known = options.encoding or unicode_encoding(data)
    wanted = set(map(normalised, names))
    best, most = None, (-1, False, 0)
    for text in [decode(path, data, known)] if known else _legacy_texts(path, data):
        for number, line in enumerate(islice(io.StringIO(text), _HEADER_LINES), 1):
            for delimiter in options.delimiter or _DELIMITERS:
                with suppress(csv.Error):
                    # Some programs write the header as a comment.
                    bare = line if options.time.startswith("#") else line.lstrip("#").lstrip(" ")
                    cells = _cells(next(_reader(bare, delimiter), []))
                    found = len(wanted & set(map(normalised, cells)))
                    # A title may well hold the names between spaces, so that is the last resort.
                    score = (found, delimiter != " ", number if delimiter == " " else len(cells))
                    if score[:2] == (len(wanted), True):
                        return text, number, delimiter, cells
                    if score > most:
                        best, most = (text, number, delimiter, cells), score
    if best is None or not any(best[3]):
        raise InputError(f"{path} has no header; it needs one with {', '.join(names)}")
    return best


def _legacy_texts(path: Path, data: bytes) -> Iterator[str]:
    for page in _CODE_PAGES[:-1]:
        with suppress(InputError):
            yield decode(path, data, page)
    yield decode(path, data, _CODE_PAGES[-1])


def _reader(text: str, delimiter: str) -> "Reader":
    if delimiter == " ":
        text = text.replace("\t", " ")
    else:
        text = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    # Strict, or an unclosed quotation mark would swallow every row after it.
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)


def _cells(row: list[str]) -> list[str]:
    cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_comment(row: list[str], time_first: bool) -> bool:
    """A value such as `#N/A` or `#12` may also open a row, but no time does."""
    return row[0].startswith("#") and (time_first or len(row) == 1 or row[0][1:2] in " #")


def _rows(
    text: str, skipped: int, delimiter: str, header: list[str], time_first: bool
) -> Iterator[tuple[int, list[str]]]:
    """The data rows under line `skipped`, each with its line number in the file."""
    reader = _reader("".join(text.split("\n", skipped)[skipped:]), delimiter)
    try:
        for raw in reader:
            row, line = _cells(raw), skipped + reader.line_num
            if not row or row == header or _is_comment(row, time_first):
                continue
            # Between spaces, an empty cell would shift the later ones into the wrong columns.
            require(
                len(row) <= len(header) and (delimiter != " " or len(row) == len(header)),
                f"row {line} has {len(row)} cells, and the header {len(header)}; give each column "
                "one cell, and quote any that holds the delimiter",
            )
            yield line, row
    except csv.Error as error:
        raise InputError(f"row {skipped + reader.line_num}: {error}; correct that row") from None
