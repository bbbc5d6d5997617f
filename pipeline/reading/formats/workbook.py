"""The sheets of an .xlsx workbook, as text with tabs, so that one reader serves every table."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from implicitda.models.errors import InputError, require, unknown
from implicitda.pipeline.config.validation import shorten

_UNCOMPUTED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def sheets(content: bytes, chosen: str | None) -> Iterator[tuple[str, str]]:
    """Each sheet's name and text, which has a line for each of its rows."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        require(chosen in (None, *book.sheetnames), unknown("sheet", chosen, book.sheetnames))
        archive = zipfile.ZipFile(io.BytesIO(content))
        for part in (each for each in archive.namelist() if each.startswith("xl/worksheets/")):
            require(
                not _UNCOMPUTED.search(archive.read(part)),
                "it has formulas that were never computed; open it in a spreadsheet and save it",
            )
        for sheet in book.worksheets:
            if chosen in (None, sheet.title):
                sheet.reset_dimensions()  # some writers state them wrongly
                text = io.StringIO()
                rows = (map(_as_text, row) for row in sheet.iter_rows(values_only=True))
                csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
                yield sheet.title, text.getvalue()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot read it as a workbook ({shorten(str(error), 200)}); save it again"
        ) from None


def _as_text(value: Any) -> str:
    if isinstance(value, datetime):
        # A spreadsheet holds days as floats, so a whole hour may come out a millisecond short.
        nearest = (value + timedelta(seconds=0.5)).replace(microsecond=0)
        return str(nearest if abs(nearest - value) <= timedelta(milliseconds=2) else value)
    return "" if value is None else " ".join(str(value).split())
