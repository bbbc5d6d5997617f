"""Numbers as people write them. What could be read in two ways is refused."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from implicitda.models.errors import InputError
from implicitda.pipeline.validation import shorten

MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '])\d{3}(\1\d{3})*(\.\d*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)


def read_number(text: str, decimal: str) -> float | None:
    text = text.translate(_TYPOGRAPHY)
    if decimal == ",":
        text = text.translate(_SWAP_MARKS)
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], ""))
    return float(text.lower().replace("d", "e")) if _PLAIN.fullmatch(text) else None


def decimal_mark(cells: Sequence[str], delimiter: str, place: Callable[[int], str]) -> str:
    """The mark that some cell proves, or the usual one for the delimiter where that is safe."""
    doubtful = None
    for index, text in enumerate(cells):
        if "," in text or "." in text:
            with_point, with_comma = read_number(text, "."), read_number(text, ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else "."
            # Semicolons go with decimal commas, and every other delimiter with decimal points.
            if doubtful is None and with_point is not None and ("," in text) != (delimiter == ";"):
                doubtful = index
    if doubtful is not None:
        raise InputError(
            f"{place(doubtful)}: the mark in {cells[doubtful]!r} could be a decimal mark or a "
            'thousands separator; set decimal = "." or "," under [data]'
        )
    return "," if delimiter == ";" else "."


def read_numbers(
    cells: Sequence[str], decimal: str, fills: Sequence[Any], place: Callable[[int], str]
) -> list[float]:
    missing = MISSING | {each.strip().lower() for each in fills if isinstance(each, str)}
    numbers = []
    for index, text in enumerate(cells):
        number = np.nan if text.lower() in missing else read_number(text, decimal)
        if number is None:
            raise InputError(
                f"{place(index)}: {shorten(text)!r} is not a number with the decimal mark "
                f"{decimal!r}; correct it, or list it in `missing` under [data]"
            )
        numbers.append(number)
    return numbers
