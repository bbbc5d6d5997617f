"""Tables in text, IAGA-2002 among them, and in workbooks."""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.text import decode, unicode_encoding
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.reading.formats import fixed
from implicitda.pipeline.reading.formats import layout as layouts
from implicitda.pipeline.reading.formats.layout import Layout, cleaned, is_value
from implicitda.pipeline.reading.formats.unpacking import Source
from implicitda.pipeline.reading.formats.workbook import sheets
from implicitda.pipeline.reading.numerals import MISSING, mark_of
from implicitda.pipeline.reading.options import FileOptions, Key
from implicitda.pipeline.reading.series import find_column

# Only names can hold other than ASCII, and a wrong code page cannot make them match.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "cp936", "mac_roman", "cp850")
_FORMAT_CODE = re.compile(r"\d*[sdn]", re.I)
_MOST_UNIT_ROWS, _MOST_FOOTER_ROWS = 4, 30
FIXED_ADVICE = (
    "if its columns have fixed widths and may touch, set widths to their numbers of characters, as "
    'in "11 4 2" or "11 4 2 31*(5 3)"'
)

Row = tuple[int, list[str]]
Cells = tuple[list[int], list[list[str]]]


@dataclass(frozen=True, eq=False)
class Table:
    """A text with its layout. `origin` says which encoding or sheet it is from."""

    text: str
    layout: Layout
    origin: str

    @property
    def is_iaga(self) -> bool:
        """IAGA-2002, in which 99999 and 88888 are missing."""
        return [each.upper() for each in self.layout.header[:3]] == ["DATE", "TIME", "DOY"]

    @property
    def is_wdc(self) -> bool:
        return self.layout.header is fixed.WDC_HEADER

    def index(self, key: Key) -> int:
        header, width = self.layout.header, self.layout.width
        if isinstance(key, str):
            return find_column(key, header)
        require(key <= width, f"there is no column {key}, since the table has {width}")
        return key - 1

    def name(self, index: int) -> Key:
        header = self.layout.header
        return header[index] if index < len(header) and header[index] else index + 1

    def first_value(self) -> int:
        """The first column that holds a number or a date in the first row that has one."""
        rows = (row for _, row in self._rows(False))
        return next((i for row in rows for i, cell in enumerate(row) if is_value(cell)), 0)

    def quiet_columns(self, indices: Sequence[int], time: int | None) -> Cells:
        with warnings.catch_warnings(action="ignore"):
            return self.columns(indices, time)

    def columns(self, indices: Sequence[int], time: int | None) -> Cells:
        """The rows' line numbers, and the cells of these columns. `time` is the first of time's."""
        lines: list[int] = []
        columns: list[list[str]] = [[] for _ in indices]
        pairs, width = list(zip(indices, columns, strict=True)), self.layout.width
        for line, row in self._checked(self._labelled() if time is None else self._data(time)):
            lines.append(line)
            row += [""] * (width - len(row))
            for index, column in pairs:
                column.append(row[index])
        require(lines, "there are no rows under the header")
        return lines, columns

    def _rows(self, time_first: bool) -> Iterator[Row]:
        skipped, header = self.layout.skipped, self.layout.header
        start = re.match(rf"(?:.*\n?){{{skipped}}}", self.text)
        assert start is not None
        reader = layouts.reader(self.text[start.end() :], self.layout.delimiter)
        try:
            for raw in reader:
                row = cleaned(raw)
                if (
                    row
                    and row != header
                    and not (row[0][:1] in ("#", "%") and _is_comment(row, time_first))
                ):
                    yield skipped + reader.line_num, row
        except csv.Error as error:
            raise InputError(
                f"row {skipped + reader.line_num}: {error}; correct that row"
            ) from None

    def _labelled(self) -> Iterator[Row]:
        """Where the header has the times, all but the notes."""
        return ((line, row) for line, row in self._rows(False) if any(map(is_value, row)))

    def _data(self, time: int) -> Iterator[Row]:
        """Without the rows of units or formats above, and the notes below."""
        doubtful: list[Row] = []
        has_begun, width = False, self.layout.width
        for line, row in self._rows(time == 0):
            cell = "".join(row[time : time + 1])
            has_time = bool(re.search(r"\d", cell)) and not _FORMAT_CODE.fullmatch(cell)
            is_note = (
                2 * len(row) <= width and has_begun
                if self.layout.delimiter == " "
                else _is_prose(row)
            )
            if has_time and not is_note:
                if doubtful and (has_begun or len(doubtful) > _MOST_UNIT_ROWS):
                    yield from doubtful
                elif doubtful:
                    yield from (each for each in doubtful if _lacks_only_a_time(each[1], time))
                doubtful, has_begun = [], True
                yield line, row
            else:
                doubtful.append((line, row))
        if (
            len(doubtful) > _MOST_FOOTER_ROWS
            or not has_begun
            or any(_lacks_only_a_time(row, time) for _, row in doubtful)
        ):
            yield from doubtful
        elif doubtful:
            line, row = doubtful[0]
            warnings.warn(
                f"the rows from {line} on ({shorten(' '.join(row), 30)!r}) have no time, and are "
                "taken for a footer",
                stacklevel=1,
            )

    def _checked(self, rows: Iterator[Row]) -> Iterator[Row]:
        width, full = self.layout.width, ""
        lines: list[str] = []
        remarks: list[Row] = []
        above: list[str] = []
        for line, row in rows:
            if self.layout.delimiter == " " and _has_remark(row, above, width):
                remarks.append((line, row[width:]))
                row = row[:width]
            if self.layout.delimiter == " " and len(row) < width:
                lines = lines or self.text.split("\n")
                below = (
                    each for each in lines[self.layout.skipped :] if len(each.split()) == width
                )
                full = full or next((each for each in below if is_value(each.split()[-1])), "")
                row = _aligned(lines[line - 1], full) or row
            # Between spaces, an empty cell would shift the later ones into the wrong columns.
            is_short = self.layout.delimiter == " " and len(row) < width
            is_marked = self.layout.delimiter == " " and not any(
                map(str.isalnum, "".join(row[width:]))
            )
            if is_short or (len(row) > width and not is_marked):
                others = "the header" if self.layout.header else "the others"
                advice = (
                    "give each column one cell, and quote any that holds the delimiter. If the "
                    "header is at fault, give the columns by number"
                )
                head = self.text[:100_000].split("\n")[self.layout.skipped :]
                if self.layout.delimiter == " " and fixed.seems_fixed(head):
                    advice = FIXED_ADVICE
                raise InputError(f"row {line} has {len(row)} cells, and {others} {width}; {advice}")
            above = row
            yield line, row
        if remarks:
            line, words = remarks[0]
            warnings.warn(
                f"row {line}{f' and {len(remarks) - 1:,} more' * (len(remarks) > 1)}: the remark "
                f"{shorten(' '.join(words), 30)!r} at the end is passed over, and the values "
                "are used",
                stacklevel=1,
            )


def _has_remark(row: list[str], above: list[str], width: int) -> bool:
    """Words after a full row, and not a name with a space, which would have shifted the values."""
    if (
        len(row) <= width
        or not row[width].lstrip("([")[:1].isalpha()
        or row[width].lower() in MISSING
    ):
        return False
    return all(
        is_value(cell) or cell.lower() in MISSING or mark_of(cell)
        for cell, usual in zip(row[:width], above or ["0"] * width, strict=False)
        if is_value(usual)
    )


def _is_comment(row: list[str], time_first: bool) -> bool:
    """A value such as `#N/A` or `#12` may also open a row, but no time does."""
    return time_first or len(row) == 1 or row[0][1:2] in " #"


def _is_prose(row: list[str]) -> bool:
    return len(row) == 1 and len(row[0].split()) > 4


def _lacks_only_a_time(row: list[str], time: int) -> bool:
    rest = list(filter(None, row[:time] + row[time + 1 :]))
    return (
        len(row) > time and row[time].lower() in MISSING and bool(rest) and all(map(is_value, rest))
    )


def _aligned(line: str, full: str) -> list[str] | None:
    """The cells of a row with gaps, if each stands under just one in a `full` row."""
    spans, row = [each.span() for each in re.finditer(r"\S+", full)], {}
    for cell in re.finditer(r"\S+", line):
        above = [
            i for i, (start, end) in enumerate(spans) if start < cell.end() and cell.start() < end
        ]
        if len(above) != 1 or above[0] in row or "  " not in full.strip():
            return None
        row[above[0]] = cell[0]
    return [row.get(index, "") for index in range(len(spans))]


def open_table(source: Source, options: FileOptions, keys: Sequence[Key] = ()) -> Table:
    """The encoding, or the sheet, is the first that has all the names among `keys`."""
    names, best, most = [each for each in keys if isinstance(each, str)], None, -1
    delimiters = "\t" if source.format == "workbook" else options.delimiter or layouts.DELIMITERS
    for origin, text in _texts(source, options):
        if options.widths and source.format == "text":
            text, delimiters = fixed.cut(text, options.widths), "\t"
        elif (hours := fixed.wdc_hours(text)) is not None:
            return Table(hours, Layout("\t", fixed.WDC_HEADER, 0, len(fixed.WDC_HEADER)), origin)
        lines = text[:2_000_000].split("\n")[: layouts.HEAD_LINES]
        found, named = layouts.by_names(lines, delimiters, names) if names else (0, None)
        if found == len(names) and named:
            return _named(Table(text, named, origin))
        seen = layouts.by_look(lines, delimiters)
        if seen and not names:
            return Table(text, seen, origin)
        if found > most:
            layout = named if found or seen is None else seen
            best, most = Table(text, layout, origin) if layout else None, found
    if best is None or not best.layout.header:
        require(names, f"it has no rows of times and values; {FIXED_ADVICE}")
        raise InputError(
            f"it has no header with {', '.join(names)}; give the columns by number, from 1, as "
            "`implicitda inspect` shows them"
        )
    return best


def _named(table: Table) -> Table:
    header = table.layout.header
    is_counting = header in ([str(e + first) for e in range(len(header))] for first in (0, 1))
    require(
        is_counting or not all(map(is_value, header)),
        f"row {table.layout.skipped} holds values, and is no header; give the columns by number, "
        "from 1 and with no quotes",
    )
    return table


def _texts(source: Source, options: FileOptions) -> Iterator[tuple[str, str]]:
    content, name = source.content, Path("the file")
    assert isinstance(content, bytes)
    if source.format == "workbook":
        yield from ((f"sheet {title!r}", text) for title, text in sheets(content, options.sheet))
    elif known := options.encoding or unicode_encoding(content):
        yield known, decode(name, content, known)
    else:
        for page in _CODE_PAGES[:-1]:
            with suppress(InputError):
                yield page, decode(name, content, page)
        yield _CODE_PAGES[-1], decode(name, content, _CODE_PAGES[-1])
