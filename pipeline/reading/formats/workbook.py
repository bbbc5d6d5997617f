"""The sheets of an .xlsx workbook, as text with tabs, so that one reader serves every table."""

import csv
import io
import re
import shutil
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import IO, Any

from implicitda.models.errors import InputError, require, unknown
from implicitda.pipeline.config.validation import shorten

# A formula with no result. An empty text is a result.
_UNCOMPUTED = re.compile(
    rb'<c\b(?![^>]*t="str")[^>]*><f\b[^>]*(/>|>[^<]*</f>)(<v ?/>|<v></v>)?</c>|</f></c>'
)
_BLANK = re.compile(rb"<(?:\w+:)?c\s(?=[^>]*\br=)[^>]*(?:/>|></(?:\w+:)?c>)")
_CELL_START = re.compile(rb"(?s).*<(?=(?:\w+:)?c\s)")
_CHUNK, _MOST_CELLS = 1 << 20, 50_000_000


def sheets(content: bytes, chosen: str | None) -> Iterator[tuple[str, str]]:
    """Each sheet's name and text, which has a line for each of its rows."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = load_workbook(_without_blanks(content), read_only=True, data_only=True)
        require(chosen in (None, *book.sheetnames), unknown("sheet", chosen, book.sheetnames))
        for sheet in book.worksheets:
            if chosen in (None, sheet.title):
                sheet.reset_dimensions()  # some writers state them wrongly
                yield sheet.title, _as_lines(sheet.iter_rows(values_only=True))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot read it as a workbook ({shorten(str(error), 200)}); save it again"
        ) from None


def _without_blanks(content: bytes) -> io.BytesIO:
    """A blank cell that has a style costs as much as a value, and pads its row out to itself."""
    source, result = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(result, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
        for name in source.namelist():
            with source.open(name) as file, target.open(name, "w") as copy:
                if not name.startswith("xl/worksheets/"):
                    shutil.copyfileobj(file, copy)
                    continue
                for part in _whole_cells(file):
                    require(
                        not _UNCOMPUTED.search(part := _BLANK.sub(b"", part)),
                        "it has formulas that were never computed; open it in a spreadsheet and "
                        "save it",
                    )
                    copy.write(part)
    return result


def _whole_cells(file: IO[bytes]) -> Iterator[bytes]:
    rest = b""
    while chunk := file.read(_CHUNK):
        last = _CELL_START.match(chunk)
        end = last.end() - 1 if last else len(chunk)
        yield rest + chunk[:end]
        rest = chunk[end:]
    yield rest


def _as_lines(rows: Iterable[tuple[Any, ...]]) -> str:
    text, count = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        require(
            (count := count + len(row)) <= _MOST_CELLS,
            f"it spans over {_MOST_CELLS:,} cells; clear the far columns, or save the data as CSV",
        )
        writer.writerow([each if each is None else _as_text(each) for each in row])
    return text.getvalue()


def _as_text(value: Any) -> str:
    if isinstance(value, datetime):
        # A spreadsheet holds days as floats, so a whole hour may come out a millisecond short.
        nearest = (value + timedelta(seconds=0.5)).replace(microsecond=0)
        return str(nearest if abs(nearest - value) <= timedelta(milliseconds=2) else value)
    return " ".join(str(value).split())
