"""Numbers as people write them. What could be read in two ways is refused."""

import re
from collections.abc import Iterable, Sequence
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


def read_numbers(cells: Sequence[str], decimal: str, fills: Sequence[Any], place: Place) -> Array:
    missing = MISSING | {each.strip().lower() for each in fills if isinstance(each, str)}
    numbers = []
    if decimal == "." and missing == MISSING and _ONLY_PLAIN.fullmatch("".join(cells)):
        with suppress(ValueError):
            return np.array([float(each or "nan") for each in cells])
    for index, text in enumerate(cells):
        number = np.nan if text.lower() in missing else read_number(text, decimal)
        if number is None:
            raise InputError(
                f"{place(index)}: {shorten(text)!r} is not a number with the decimal mark "
                f"{decimal!r}; correct it, or list it in `missing` under [data]"
            )
        numbers.append(number)
    return np.array(numbers)
