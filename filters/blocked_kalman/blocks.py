"""The square-root Kalman filter on many blocks of a series, side by side on the last axis.

Each block's state is a stack of rows: some that are means, and some whose Gram matrix is the
covariance. Values are taken in one at a time, by Potter's update, so that nothing is inverted.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from implicitda.filters.blocked_kalman.system import System
from implicitda.models.arrays import Array


@dataclass(frozen=True, eq=False)
class Stage:
    """One row of every block."""

    transition: Array
    noise: Array
    shift: Array
    operators: Array
    targets: Array


@dataclass(frozen=True, eq=False)
class Blocks:
    """Row t of the series is row `t % length` of block `t // length`. The last one is filled up."""

    system: System
    length: int

    @property
    def count(self) -> int:
        return -(-len(self.system.kinds) // self.length)

    def stages(self) -> Iterator[Stage]:
        system = self.system
        size, _, still = system.transitions.shape
        transitions = np.dstack([system.transitions, np.eye(size)])
        noises = np.dstack([system.noises, np.zeros(system.noises.shape[:2])])
        by_row = map(self._cut, (system.shifts, system.operators, system.targets))
        for kinds, *rest in zip(self._cut(system.kinds, still), *by_row, strict=True):
            yield Stage(transitions.take(kinds, 2), noises.take(kinds, 2), *rest)

    def joined(self, rows: list[Array]) -> Array:
        """From an array `(..., count)` for each row of a block to one `(..., rows)`."""
        whole = np.stack(rows, axis=-1)
        return whole.reshape(*whole.shape[:-2], -1)[..., : len(self.system.kinds)]

    def _cut(self, array: np.ndarray, fill: int = 0) -> np.ndarray:
        padded = np.full((*array.shape[:-1], self.count * self.length), fill, dtype=array.dtype)
        padded[..., : array.shape[-1]] = array
        return np.moveaxis(padded.reshape(*array.shape[:-1], self.count, -1), -1, 0).copy()


def product(first: Array, second: Array) -> Array:
    result: Array = np.einsum("ijb,jkb->ikb", first, second)
    return result


def gram(rows: Array) -> Array:
    result: Array = np.einsum("jib,jkb->ikb", rows, rows)
    return result


def triangular(rows: Array, size: int) -> Array:
    """`size` rows that hold all of the first `size` columns. `rows` is left with the rest.

    This is modified Gram-Schmidt, whose triangle is as accurate as Householder's.
    """
    result = np.zeros((size, *rows.shape[1:]))
    for index in range(size):
        column = rows[:, index]
        length = np.sqrt(np.einsum("ib,ib->b", column, column))
        result[index, index] = length
        if index + 1 < rows.shape[1]:
            unit, others = column / np.where(length > 1e-150, length, np.inf), rows[:, index + 1 :]
            result[index, index + 1 :] = shares = np.einsum("ib,ijb->jb", unit, others)
            others -= unit[:, None] * shares
    return result


def take_in(means: Array, rows: Array, operator: Array, target: Array) -> tuple[Array, Array]:
    """Update `means` and `rows` in place by one value; only the last mean is offset by `target`.

    Returns the means' standardised residuals, and the innovation's variance.
    """
    size = len(operator)
    response = np.einsum("imb,mb->ib", rows[:, :size], operator)
    residuals = np.einsum("imb,mb->ib", means[:, :size], operator)
    residuals[-1] -= target
    variance = 1 + np.einsum("ib,ib->b", response, response)
    deviation = np.sqrt(variance)
    gain = np.einsum("ib,imb->mb", response, rows) / deviation
    residuals /= deviation
    means -= residuals[:, None] * gain
    rows -= (response / (1 + deviation))[:, None] * gain
    return residuals, variance
