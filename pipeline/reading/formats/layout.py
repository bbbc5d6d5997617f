"""Where a text's table begins: by the names in its header, or else by the look of its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from typing import TYPE_CHECKING

from implicitda.pipeline.reading.numerals import MISSING, mark_of
from implicitda.pipeline.reading.series import bare
from implicitda.pipeline.reading.times import is_age

if TYPE_CHECKING:
    from _csv import Reader

DELIMITERS = ",;\t| "
HEAD_LINES = 2000
TIME_NAME = re.compile(
    r"(?<![a-z])(y+|yr|years?|date|datum|time|datetime|timestamp|t|age|epoch|day|month|m?jd|yyyymm(dd)?)(?![a-z])",
    re.I,
)

# A number, a date or a time of day.
_VALUE = re.compile(
    r"[-+\u2212]?[.,]?\d[\d.,:/'\u00a0+-]*([eEdDT][-+]?[\d:.,+-]+| [\d:.+-]*:[\d:.+-]*)?Z?(?<!,)"
)
_MONTH = re.compile(
    r"(?=.*\d{4})[\d ,./-]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\d ,.:/-]*", re.I
)
_MOST_HEADER_ROWS, _FEWEST_TIMES = 4, 3


@dataclass(frozen=True)
class Layout:
    """The rows begin after line `skipped`. `width` is how many cells they have."""

    delimiter: str
    header: list[str]
    skipped: int
    width: int


def reader(text: str, delimiter: str) -> "Reader":
    if delimiter == " ":
        text = text.replace("\t", " ")
    elif '" ' in text:
        text = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.MULTILINE)
    # Strict, or an unclosed quotation mark would swallow every row after it.
    return csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True, strict=True)


def _lines(text: str) -> Iterator[str]:
    """One by one, and with comments blanked, since prose may hold a lone quotation mark."""
    for match in re.finditer(r".*\n|.+", text):
        line = match[0]
        yield "\n" if line[:2] in ("# ", "% ", "##") else line


def cleaned(row: list[str]) -> list[str]:
    cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def cells_of(line: str, delimiter: str) -> list[str]:
    """Of a line that may be a header, which some programs write as a comment."""
    line = re.sub(r"^ *[#%]+ *", "", line)
    if delimiter == " " and not re.search(r"\d,", line):  # a header may have commas as well
        line = line.rstrip(" |").replace(", ", " ")
    try:
        return cleaned(next(reader(line, delimiter), []))
    except csv.Error:
        return []


def is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell) or _MONTH.fullmatch(cell))


def by_names(lines: Sequence[str], delimiters: str, names: Iterable[str]) -> tuple[int, Layout]:
    """The line that has most of `names`, and how many it has."""
    wanted = set(map(bare, names))
    best, most = Layout(",", [], 0, 0), (-1, False, 0)
    for number, line in enumerate(lines, 1):
        for delimiter in delimiters:
            cells = cells_of(line, delimiter)
            found = len(wanted & set(map(bare, cells)))
            # A title may well hold the names between spaces, so that is the last resort.
            score = (found, delimiter != " ", number if delimiter == " " else len(cells))
            if score > most:
                best, most = Layout(delimiter, cells, number, len(cells)), score
            if score[:2] == (len(wanted), True):
                return found, _as_its_rows(best, lines, delimiters)
    return most[0], best


def _as_its_rows(layout: Layout, lines: Sequence[str], delimiters: str) -> Layout:
    """Names may have commas between them where the values below have only spaces."""
    below = [e for e in lines[layout.skipped :] if not re.match(r" *([#%]|$)", e)][:20]
    is_spaced = " " in delimiters and all(
        layout.delimiter not in line and len(line.split()) > 1 for line in below
    )
    return replace(layout, delimiter=" ") if below and is_spaced else layout


def by_look(lines: Sequence[str], delimiters: str) -> Layout | None:
    """With the delimiter that leaves most of the text in values. None if there are no rows."""
    tables = {
        delimiter: {
            number: cells
            for number, line in enumerate(lines)
            if not re.match(r" *[#%]", line)
            and _count_values(cells := cells_of(line, delimiter)) >= 2
        }
        for delimiter in delimiters
    }
    delimiter = max(tables, key=lambda each: _covered(tables[each].values(), each))
    if not (rows := tables[delimiter]):
        return None
    top, *below = rows.values()
    if names_times(top) and below and not any(map(names_times, below)):
        return Layout(delimiter, top, min(rows) + 1, len(top))
    found = _of_rows(lines, rows, delimiter)
    if delimiter != " " or found.header:
        return found
    # No header fits, so the words that end some of the rows may be remarks.
    plain = {number: _without_remark(cells) for number, cells in rows.items()}
    other = _of_rows(lines, plain, delimiter)
    return other if other.header or any(plain[e] == rows[e] for e in rows) else found


def names_times(cells: Sequence[str]) -> bool:
    """Whether a row has names, and ends in a run of years or dates."""
    values = list(takewhile(is_value, reversed(cells)))[::-1]
    if len(values) < _FEWEST_TIMES or len(values) == len(cells) or len(set(values)) < len(values):
        return False
    if all(re.fullmatch(r"[12]\d{3}", each) for each in values):
        return len({int(b) - int(a) for a, b in pairwise(values)}) == 1
    return all(re.search(r"\d[-/]\d|\d\.\d+\.\d|[a-z]{3}", each, re.I) for each in values)


def _without_remark(cells: list[str]) -> list[str]:
    """From the first word after the last value, unless that word says that a value is missing."""
    count = max(index for index, each in enumerate(cells) if is_value(each) or mark_of(each)) + 1
    return cells[:count] + list(takewhile(lambda each: each.lower() in MISSING, cells[count:]))


def _of_rows(lines: Sequence[str], rows: dict[int, list[str]], delimiter: str) -> Layout:
    width = _width(list(rows.values()), delimiter)
    counts = [sum(i < len(e) and is_value(e[i]) for e in rows.values()) for i in range(width)]
    key = next(index for index, count in enumerate(counts) if count >= 0.6 * max(counts))

    def is_row(cells: list[str]) -> bool:
        fits = delimiter != " " or width / 2 < len(cells) <= width + 1
        fits = fits or (
            len(cells) > width and cells[width][0].isalpha() and is_value(cells[width - 1])
        )
        return fits and key < len(cells) and is_value(cells[key])

    usual = sorted(map(_count_values, rows.values()))[len(rows) // 2]
    plain = (n for n, cells in rows.items() if is_row(cells) and 2 * _count_values(cells) > usual)
    first = next(plain, min(rows))
    # The first rows may lack their values.
    while first and not re.match(r" *[#%]", lines[first - 1]):
        if not is_row(cells_of(lines[first - 1], delimiter)):
            break
        first -= 1
    header = _header(lines[:first], delimiter, width)
    if not header and delimiter != " " and '"' not in lines[first]:
        width = max(width, lines[first].count(delimiter) + 1)  # the last columns may be empty
    return Layout(delimiter, header, first, max(width, len(header)))


def _width(rows: list[list[str]], delimiter: str) -> int:
    if delimiter != " ":
        return max(map(len, rows[len(rows) // 2 :]))
    # Between spaces, prose makes cells too, and so does a mark such as * at the end of a row.
    plain = [cells for cells in rows if 2 * _count_values(cells) > len(cells)] or rows
    widths = Counter(len(cells) - (not re.search(r"\w", cells[-1])) for cells in plain)
    return max(width for width, count in widths.items() if 20 * count >= max(widths.values()))


def _count_values(cells: list[str]) -> int:
    return sum(is_value(each) or is_value(each.rstrip("*#")) for each in cells)


def _covered(rows: Iterable[list[str]], delimiter: str) -> float:
    """Spaces also part a date from its time, and a comma may be a decimal mark; those lose ties."""
    characters = sum(len(cell) + 1 for cells in rows for cell in cells if is_value(cell))
    return characters * (0.98 if delimiter == " " else 0.99 if delimiter == "," else 1.0)


def _header(above: Sequence[str], delimiter: str, width: int) -> list[str]:
    """Of the lines just above the rows, one that names a time, or else the first that is full."""
    near = [cells_of(line, delimiter) for line in above if re.search(r"[^\W_]", line)][
        -_MOST_HEADER_ROWS:
    ]
    fitting = [
        cells
        for cells in near
        if len(cells) == width
        or (delimiter != " " and len(cells) > max(width / 2, 1) and all(cells[1:]))
    ]
    return max(
        fitting,
        key=lambda cells: (
            len(cells) >= width,
            any(TIME_NAME.search(each) or is_age(each) for each in cells),
            not _count_values(cells),
            sum(map(bool, cells)),
        ),
        default=[],
    )
