"""One cycle's scratch files. Each has one writer and appears whole, so a rerun can skip it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from implicitda.filters.local.ledger import Ledger
from implicitda.models.arrays import Array
from implicitda.pipeline.offline.tiling import Layout
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.records import read_records, write_records

STATISTICS = ("mean", "std", "increment")
AFTER_THE_MEMBERS = (*STATISTICS, *Ledger._fields)
"""The further rows of an analysed tile."""


@dataclass(frozen=True, eq=False)
class Desk:
    """`token` proves that `folder` is still this run's."""

    folder: Folder
    token: str
    path: Path
    layout: Layout
    members: int

    def staged(self, row: int | str, sheet: int) -> Path:
        """A member's values, or a part of the ledger, as `(levels, columns)`."""
        return self.path / "staged" / f"{row}-{sheet}.npy"

    def tile(self, number: int) -> Path:
        """Raw numbers: for each member and each of `AFTER_THE_MEMBERS`, every sheet's."""
        return self.path / "tiles" / f"{number}.bin"

    def analysed(self, row: int | str, sheet: int, levels: slice) -> Array:
        """`(levels, columns)`, from all the tiles."""
        index = row if isinstance(row, int) else self.members + AFTER_THE_MEMBERS.index(row)
        edges, starts, kind = (
            self.layout.sheets[sheet].edges,
            self.layout.starts(),
            self.layout.precision,
        )
        found: Array = np.empty((depth := levels.stop - levels.start, edges[-1]), kind)
        for number, width in enumerate(np.diff(edges).tolist()):
            if width:
                start = index * starts[-1, number] + starts[sheet, number] + levels.start * width
                values = np.fromfile(
                    self.tile(number), kind, depth * width, offset=int(start) * kind.itemsize
                )
                found[:, edges[number] : edges[number + 1]] = values.reshape(depth, width)
        return found

    def has(self, name: str) -> bool:
        return self._note(name).exists()

    def read(self, name: str) -> Any:
        return read_records(self._note(name))

    def write(self, name: str, tree: Any) -> None:
        """A task's note is the last thing that it writes."""
        self.check()
        write_records(self._note(name), tree)

    def drop(self, name: str) -> None:
        self._note(name).unlink(missing_ok=True)

    def check(self) -> None:
        self.folder.check_owner(self.token)

    def _note(self, name: str) -> Path:
        return self.path / "notes" / f"{name}.npz"
