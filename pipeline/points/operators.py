"""A user's observation operator: a function of the fields, interpolated to its observations.

A trial call finds what it reads. Only those readings are then taken of the states, each at its own
time, and the function is applied to them afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array, Mask
from implicitda.models.errors import require, unknown
from implicitda.pipeline.config.plugins import user_code
from implicitda.pipeline.grids.grid import Grid

Read = tuple[str, bool]
"""A variable, and whether its whole column is read."""


@dataclass(frozen=True, eq=False)
class Interpolated:
    """What an operator gets, for n states and its k observations, whose rows are in `table`.

    `at["temp"]` is `(n, k)`, at the observations' own depths. `at.column("temp")` is
    `(n, k, levels)`, at the depths `at.levels("temp")`, with NaN below the bottom.
    """

    table: pd.DataFrame
    _levels: dict[str, Array]
    _read: Callable[[Read], Array] = field(repr=False)

    def __getitem__(self, name: str) -> Array:
        self.levels(name)
        return self._read((name, False))[..., 0]

    def column(self, name: str) -> Array:
        self.levels(name)
        return self._read((name, True))

    def levels(self, name: str) -> Array:
        require(name in self._levels, unknown("variable", name, self._levels))
        return self._levels[name]


@dataclass(frozen=True, eq=False)
class Operator:
    """`spans` say where each thing that it reads lies among one observation's readings."""

    name: str
    function: Callable[[Any], Any]
    levels: dict[str, Array]
    spans: dict[Read, slice]

    @classmethod
    def tried(
        cls, name: str, function: Callable[[Any], Any], grid: Grid, table: pd.DataFrame
    ) -> "Operator":
        levels = {k: np.zeros(1) if e.levels is None else e.levels for k, e in grid._layers.items()}
        found = cls(name, function, levels, {})

        def noted(read: Read) -> Array:
            width = len(levels[read[0]]) if read[1] else 1
            found.spans.setdefault(read, slice(found.width, found.width + width))
            return np.ones((3, len(table), width))

        with np.errstate(all="ignore"):
            found._applied(Interpolated(table, levels, noted), 3)
        require(found.spans, f'the operator of {name!r} reads no field; use at["name"] in it')
        return found

    @property
    def width(self) -> int:
        return max((each.stop for each in self.spans.values()), default=0)

    def values(self, table: pd.DataFrame, is_there: Mask, readings: Array) -> Array:
        """From `readings` `(n, k * width)`, of which only some are there."""
        readings = np.where(is_there, readings, np.nan).reshape(len(readings), len(table), -1)

        def known(read: Read) -> Array:
            require(
                read in self.spans,
                f"the operator of {self.name!r} must always read the same fields",
            )
            return readings[..., self.spans[read]]

        return self._applied(Interpolated(table, self.levels, known), len(readings))

    def _applied(self, at: Interpolated, count: int) -> Array:
        with user_code(f"the operator of {self.name!r}"):
            found = np.asarray(self.function(at), np.float64)
        require(
            found.shape == (count, len(at.table)),
            f"the operator of {self.name!r} returns the shape {found.shape}; it must return "
            f"{(count, len(at.table))}: a row for each state, and a column for each observation",
        )
        return found
