"""The error for input that a user can fix, and helpers that word it."""

from collections.abc import Iterable
from difflib import get_close_matches
from unicodedata import category


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""

    def __str__(self) -> str:
        return printable(super().__str__(), "\n")


def printable(text: str, kept: str = "") -> str:
    """With escapes for what a terminal would act on, since users' files supply some of the text."""
    return "".join(
        each
        if each in kept or not category(each).startswith(("C", "Zl", "Zp"))
        else ascii(each)[1:-1]
        for each in text
    )


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """Word the refusal of a name, with the nearest valid one."""
    valid = list(choices)
    if not valid:
        return f"unknown {kind} {name!r}; there are none to choose from"
    nearest = get_close_matches(str(name).lower(), valid, n=1, cutoff=0.5)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
    return f"unknown {kind} {name!r}{hint} The choices are: {printable(', '.join(valid))}"
