"""One window's scattered observations, each with a place, a time and a kind of its own.

A sparse matrix interpolates the state to them. One that lies between two steps reads both, in
proportion to its time. A kind with an operator has several such readings for each observation, and
the user's function turns those into its value.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from implicitda.models.arrays import Array, Indices, Sparse

Run = Callable[[Array, int, int], Array]
"""It takes states from one offset in a window to a later one."""


@dataclass(frozen=True)
class Kinds:
    """Their `names`, and the variable that each observes, which is empty under an operator."""

    names: tuple[str, ...]
    variables: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Operated:
    """`function` takes the `readings` `(n, any)` to the values of these `rows`."""

    rows: Indices
    readings: Indices
    function: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Scattered:
    """`matrix` has a row for each reading, of which the first k are the observations' own.

    `leads` say by how many steps each reading comes before the window's end. `places` are as the
    grid's positions, `kind` numbers one of `kinds`, and `nearest` one of the state's variables.
    """

    matrix: Sparse
    leads: Array
    places: Array
    kind: Indices
    kinds: Kinds
    nearest: Indices
    operated: Sequence[Operated] = ()

    @cached_property
    def is_asynchronous(self) -> bool:
        return bool(self.leads.any())

    def __call__(self, states: Array, time: float = 0.0) -> Array:
        """The values `(n, k)`, as if all were seen at the time of these states."""
        return self.values(self.matrix @ states[:, : self.matrix.shape[1]].T)

    def along(self, states: Array, length: int, run: Run) -> tuple[Array, Array]:
        """The states after `length` steps, and the values that they had on the way."""
        if not (self.is_asynchronous and length):
            return (states := run(states, 0, length)), self(states)
        offsets = np.maximum(length - self.leads, 0.0)
        order = np.argsort(offsets, kind="stable")
        ordered, readings, now = offsets[order], np.zeros((len(offsets), len(states))), 0
        for offset in np.union1d(np.floor(ordered), np.ceil(ordered)).astype(int).tolist():
            states, now = run(states, now, offset), offset
            rows = order[slice(*ordered.searchsorted([offset - 1 + 1e-9, offset + 1]))]
            read = self.matrix[rows] @ states[:, : self.matrix.shape[1]].T
            read *= 1 - np.abs(offsets[rows, None] - offset)
            readings[rows] += read
        return run(states, now, length), self.values(readings)

    def values(self, readings: Array) -> Array:
        """`(n, k)`, from the `readings` `(any, n)`, which it changes."""
        for each in self.operated:
            readings[each.rows] = each.function(readings[each.readings].T).T
        return readings[: len(self.kind)].T
