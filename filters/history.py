"""How the built-in filters differ from earlier releases, so that a stored run keeps its meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from implicitda.filters.base import Filter
from implicitda.filters.mixture import ImplicitMixture


@dataclass(frozen=True)
class History:
    """`first_defaults` are the options that make a filter act as its first release did by default.

    List an option there when its default changes, or when it is new and its default does something
    new. Raise `revision` when no options can give the earlier results any more.
    """

    first_defaults: Mapping[str, Any] = field(default_factory=dict)
    revision: int = 1


HISTORIES: dict[type[Filter], History] = {
    ImplicitMixture: History({"inflation": 1.0, "rank": 50, "split": "always"}),
}


def history(kind: type[Filter]) -> History:
    """A user's subclass shares the history of the filter that it extends."""
    return next((HISTORIES[each] for each in kind.__mro__ if each in HISTORIES), History())
