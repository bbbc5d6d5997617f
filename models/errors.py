"""The error for input that a user can fix, and helpers that word it."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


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
    return f"unknown {kind} {name!r}{hint} The choices are: {', '.join(valid)}"
