"""Numbers as people write them. What could be read in two ways is refused."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.reading.series import Place

MISSING = {
    "",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "null",
    "none",
    "mm",
    "***",
    "****",
    "*****",
    "--",
    "---",
}

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_ONLY_PLAIN = re.compile(r"[-+.\deE]*")
_ONLY_DIGITS = re.compile(r"[-+.,\d]*")
_MARKED = re.compile(r"[-+\u2212]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)? ?([^\d\s.,]{1,4})")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '])\d{3}(\1\d{3})*(\.\d*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")
# Typeset minus signs, spaces and apostrophes, and full-width marks.
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019\uff0d\uff0e\uff0c", "-   '-.,")


def read_number(text: str, decimal: str) -> float | None:
    text = text.translate(_TYPOGRAPHY)
    if decimal == ",":
        text = text.translate(_SWAP_MARKS)
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], ""))
    return float(text.lower().replace("d", "e")) if _PLAIN.fullmatch(text) else None


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for text in cells:
        if "," in text or "." in text:
            with_point, with_comma = read_number(text, "."), read_number(text, ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else "."
    return None


def usual_mark(cells: Sequence[str], delimiter: str, place: Place) -> str:
    """Commas go with semicolons, and points with the rest; the other mark is then ambiguous."""
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    for index, text in enumerate(cells):
        if other in text and read_number(text, other) is not None:
            raise InputError(
                f"{place(index)}: the mark in {text!r} could be a decimal mark or a thousands "
                'separator; set decimal = "." or "," under [data]'
            )
    return usual


def mark_of(text: str) -> str:
    """What follows the number in a cell such as `12.0*`, if that is a sign or a short word."""
    match = _MARKED.fullmatch(text)
    return match[1] if match else ""


def unmarked(
    columns: Sequence[Sequence[str]],
    meanings: Mapping[str, str],
    fills: Sequence[Sequence[Any]],
    places: Sequence[Place],
) -> list[Sequence[str]]:
    """Without the quality marks in `meanings`, which are reported. Some make a value missing."""
    found: list[Sequence[str]] = []
    seen: dict[str, list[tuple[Place, int]]] = {}
    for cells, missing, place in zip(columns, fills, places, strict=True):
        if _ONLY_DIGITS.fullmatch("".join(cells)):
            found.append(cells)
            continue
        found.append(plain := list(cells))
        for row, text in enumerate(cells):
            if (mark := mark_of(text)) in meanings and mark and text not in missing:
                plain[row] = text.removesuffix(mark).strip() if meanings[mark] == "use" else ""
                seen.setdefault(mark, []).append((place, row))
    for mark, ((place, row), *more) in seen.items():
        if meanings[mark] == "use":
            warnings.warn(
                f"{place(row)}{f' and {len(more):,} more' * bool(more)}: a value with the mark "
                f'{mark!r} is used; to leave such out, set marks = {{ "{mark}" = "missing" }} '
                "under [data]",
                stacklevel=1,
            )
    return found


def read_numbers(cells: Sequence[str], decimal: str, fills: Sequence[Any], place: Place) -> Array:
    missing = MISSING | {each.strip().lower() for each in fills if isinstance(each, str)}
    numbers = []
    if decimal == "." and missing == MISSING and _ONLY_PLAIN.fullmatch("".join(cells)):
        with suppress(ValueError):
            return np.array([float(each or "nan") for each in cells])
    for index, text in enumerate(cells):
        number = np.nan if text.lower() in missing else read_number(text, decimal)
        if number is None:
            mark = mark_of(text)
            raise InputError(
                f"{place(index)}: {shorten(text)!r} is not a number with the decimal mark "
                f"{decimal!r}; correct it, or list it in `missing` under [data]"
                + f'. For a quality mark, set marks = {{ "{mark}" = "use" }} or "missing"'
                * bool(mark)
            )
        numbers.append(number)
    return np.array(numbers)
