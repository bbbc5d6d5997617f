"""Lines whose cells have fixed widths and may touch, as text with tabs, line for line."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise

from implicitda.models.errors import InputError, require
from implicitda.pipeline.reading.formats.layout import is_value

WDC_HEADER = ["date", "element", *(f"{hour:02}:00" for hour in range(24))]

# Station, year, month, element, day, century or a flag, base; then 24 hours and their mean.
_WDC = re.compile(
    r"([A-Za-z0-9 ]{3})([ \d]\d)([ \d]\d)([A-Z*])([ \d]\d).{4}(..)([-\d ]{3}\d)"
    r"((?:[-\d ]{3}\d){24})(?:[-\d ]{4})?\s*"
)
_WDC_MISSING, _WDC_ANGLES = 9999, "DI"


def cut(text: str, widths: Sequence[int]) -> str:
    """What lies past the last width is left out."""
    spans = list(pairwise([0, *accumulate(widths)]))
    lines = text.split("\n")
    _refuse_cut_number(lines, spans)

    def cells(line: str) -> list[str]:
        words = line.lstrip("#% ").split()
        if len(words) == len(spans) and not any(map(is_value, words)):
            return words  # names seldom keep to the widths
        if line[:1] in "#%":
            return [line]
        return [line[start:end].replace("\t", " ").replace('"', "'") for start, end in spans]

    return "\n".join("\t".join(cells(line)) for line in lines)


def _refuse_cut_number(lines: list[str], spans: list[tuple[int, int]]) -> None:
    """The last line may end within a cell that the others fill to its right edge."""
    *others, last = lines[-50:]
    for start, end in spans:
        if start < len(last) < end and is_value(last[start:].strip()):
            above = [each[start:end] for each in others if is_value(each[start:end].strip())]
            require(
                not above or any(len(each.rstrip()) < end - start for each in above),
                f"row {len(lines)} ends within a number; the file is cut short, so get it again",
            )


def seems_fixed(lines: Sequence[str]) -> bool:
    """Whether most rows have one length, though they split into differing numbers of cells."""
    rows = [each for each in lines if re.search(r"\d", each)]
    lengths = sorted(map(len, rows))
    return bool(rows) and 4 * lengths.count(lengths[len(lengths) // 2]) >= 3 * len(rows)


def wdc_hours(text: str) -> str | None:
    """Hourly means in the World Data Centres' format, in nT and degrees; None for another text."""
    first = re.search(r"^[^#\s].*", text[:100_000], re.MULTILINE)
    if not (first and _WDC.fullmatch(first[0])):
        return None
    return "\n".join(_wdc_row(line, number) for number, line in enumerate(text.split("\n"), 1))


def _wdc_row(line: str, number: int) -> str:
    if not line.strip() or line.startswith("#"):
        return ""
    try:
        station, year, month, element, day, era, base, hours = _WDC.fullmatch(line).groups()  # type: ignore[union-attr]
        offset = int(base.replace(" ", ""))
        values = [int(hours[at : at + 4].replace("- ", "-")) for at in range(0, len(hours), 4)]
    except (AttributeError, ValueError):
        raise InputError(
            f"row {number} is no WDC record of 24 hours, as the first is; it may be cut short"
        ) from None
    # Older files have a mark for quiet days here, and an 8 before 1900.
    century = era if era in ("18", "19", "20") else "18" if era[1] == "8" else "19"
    # An angle has degrees as its base, and tenths of minutes above that.
    factor, divisor = (1, 600) if element in _WDC_ANGLES else (100, 1)
    cells = ["NaN" if e == _WDC_MISSING else repr(factor * offset + e / divisor) for e in values]
    date = f"{century}{int(year):02}-{int(month):02}-{int(day):02}"
    return "\t".join([date, station.strip() + element.strip("*"), *cells])
