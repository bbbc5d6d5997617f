"""A `[data]` table in the making."""

from dataclasses import dataclass, field
from typing import Any

from implicitda.pipeline.inspecting.survey import Column


@dataclass(eq=False)
class Guess:
    """`open` are the keys of `table` that the file does not settle, and `notes` say why.

    `time` are the time's columns, in order, and `others` the rest.
    """

    others: list[Column]
    time: list[Column] = field(default_factory=list)
    has_dates: bool = False
    table: dict[str, Any] = field(default_factory=dict)
    open: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def take_time(self, columns: list[Column], has_dates: bool) -> None:
        keys = [each.key for each in columns]
        self.time, self.has_dates = columns, has_dates
        self.others = [each for each in self.others if each not in columns]
        self.table["time"] = keys[0] if len(keys) == 1 else keys

    def leave_open(self, doubt: str, *keys: str) -> None:
        self.open.update(keys)
        self.notes.append(doubt)
