"""The time step of the geomagnetic equations, with its tangent-linear and adjoint.

    u_t = b b_x - u u_x + viscosity u_xx,      u = 0 at both ends
    b_t = b u_x - u b_x + diffusivity b_xx,    b given at both ends

Advection is explicit and diffusion implicit. Derivatives are taken on all nodes, so the boundary
values of b enter as constant terms. Rows are processed in blocks that stay in cache.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.builtin.geomagnetic.legendre import lobatto_grid
from implicitda.models.builtin.geomagnetic.mirror import (
    MirrorOperator,
    merge,
    multiplies_in_place,
    split,
)
from implicitda.models.stepping.dynamics import Tuned

# Rows in a block: few enough for the cache; more where BLAS copies the operator for each product;
# and many where the operator itself does not fit in the cache.
_SMALL_BLOCK, _PACKING_BLOCK, _LARGE_BLOCK = 40, 120, 256
_CACHE_SIZED_HALF = 256
_REMEMBERED_NUMBERS = 8000


class InductionStep(Tuned):
    """States are `(n, 2 (order - 1))`: u, then b, at the interior nodes."""

    def __init__(
        self,
        order: int,
        time_step: float,
        viscosity: float,
        diffusivity: float,
        boundary: tuple[float, float],
    ) -> None:
        first = lobatto_grid(order).derivative()
        second = first @ first
        inner, ends = slice(1, -1), [0, -1]
        identity = np.eye(order - 1)
        self.solve_u = np.linalg.inv(identity - time_step * viscosity * second[inner, inner])
        self.solve_b = np.linalg.inv(identity - time_step * diffusivity * second[inner, inner])
        # Every slope is multiplied by the time step, so the operator carries that factor.
        slope = time_step * first[inner, inner]
        self._slope = MirrorOperator([slope], -1)
        self._slope_transposed = MirrorOperator([slope.T], -1)
        self._solve = MirrorOperator([self.solve_u, self.solve_b], 1)
        self._solve_transposed = MirrorOperator([self.solve_u.T, self.solve_b.T], 1)
        self._half = order // 2
        self._boundary_slope = self._sides_of(time_step * first[inner, ends] @ boundary)
        source = time_step * diffusivity * second[inner, ends] @ boundary
        self._boundary_response = self._sides_of(self.solve_b @ source)

    @property
    def rows(self) -> int:
        if self._half > _CACHE_SIZED_HALF:
            return _LARGE_BLOCK
        return _SMALL_BLOCK if multiplies_in_place() else _PACKING_BLOCK

    def step(self, states: Array, time: float) -> Array:
        result = np.empty(states.shape)
        for rows, (sides, slopes, work, scratch) in self._blocks(len(states), 4):
            if states.size <= _REMEMBERED_NUMBERS and len(states) <= self.rows:
                base, slopes = _remembered(self, _Same(states))
            else:
                base = sides
                self._with_slopes(states[rows], base, slopes, scratch)
            _advect(base, slopes, work, scratch)
            work += base
            self._solve.apply(work, sides, scratch)
            sides[:, 1] += self._boundary_response
            merge(sides, result[rows])
        return result

    def tangent(self, states: Array, time: float, directions: Array) -> Array:
        flat = directions.reshape(-1, states.shape[1])
        result: Array = np.empty(flat.shape, _kind(flat))
        for rows, base, base_slopes, buffers in self._linearised(states, directions):
            sides, slopes, work, scratch = buffers
            split(flat[rows], sides)
            self._slope.apply(sides, slopes, scratch)
            _advect(base, slopes, work, scratch)
            _advect(sides, base_slopes, slopes, scratch)
            work += slopes
            work += sides
            self._solve.apply(work, sides, scratch)
            merge(sides, result[rows])
        return result.reshape(directions.shape)

    def adjoint(self, states: Array, time: float, covectors: Array) -> Array:
        flat = covectors.reshape(-1, states.shape[1])
        result: Array = np.empty(flat.shape, _kind(flat))
        for rows, base, base_slopes, buffers in self._linearised(states, covectors):
            sides, solved, work, scratch = buffers
            split(flat[rows], sides)
            self._solve_transposed.apply(sides, solved, scratch)
            # Advection is symmetric as a map of the slopes, so it is its own transpose.
            _advect(base, solved, work, scratch)
            self._slope_transposed.apply(work, sides, scratch)
            sides += solved
            np.multiply(solved, base_slopes, out=work)
            sides[:, 0] -= work[:, 0]
            sides[:, 0] -= work[:, 1]
            np.multiply(solved, base_slopes[:, ::-1], out=work)
            sides[:, 1] += work[:, 0]
            sides[:, 1] += work[:, 1]
            merge(sides, result[rows])
        return result.reshape(covectors.shape)

    def sides_and_slopes(self, states: Array) -> Array:
        found = np.empty((2, 2, 2, len(states), self._half))
        self._with_slopes(states, found[0], found[1], np.empty_like(found[0]))
        return found

    def _sides_of(self, field: Array) -> Array:
        sides = np.empty((2, 1, 1, self._half))
        split(field[None], sides)
        return sides[:, 0]

    def _with_slopes(self, states: Array, sides: Array, slopes: Array, scratch: Array) -> None:
        split(states, sides)
        self._slope.apply(sides, slopes, scratch)
        slopes[:, 1] += self._boundary_slope

    def _blocks(
        self, count: int, buffers: int, kind: type = np.float64
    ) -> Iterator[tuple[slice, Array]]:
        """Cut `count` rows into blocks, and hand each the same scratch memory."""
        row_length, block = buffers * 4 * self._half, self.rows
        memory: Array = np.empty(min(count, block) * row_length, kind)
        for start in range(0, count, block):
            rows = min(block, count - start)
            scratch = memory[: rows * row_length].reshape(buffers, 2, 2, rows, self._half)
            yield slice(start, start + rows), scratch

    def _linearised(
        self, states: Array, vectors: Array
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Blocks of the rows of `vectors`, with each row's state and slopes beside it."""
        is_few = states.size <= _REMEMBERED_NUMBERS
        base = _remembered(self, _Same(states)) if is_few else self.sides_and_slopes(states)
        known: Array = base.astype(_kind(vectors), copy=False)
        if vectors.shape[1] == 1:
            for rows, buffers in self._blocks(len(states), 4, _kind(vectors)):
                yield rows, known[0, :, :, rows], known[1, :, :, rows], buffers
            return
        owners = np.repeat(np.arange(len(states)), vectors.shape[1])
        held = None
        for rows, buffers in self._blocks(len(owners), 6, _kind(vectors)):
            # Blocks of one state's vectors leave its rows where they are.
            wanted = owners[rows][0], owners[rows][-1], buffers.shape
            if wanted != held or wanted[0] != wanted[1]:
                np.take(known, owners[rows], axis=3, out=buffers[:2], mode="clip")
            held = wanted
            yield rows, buffers[0], buffers[1], buffers[2:]


class _Same:
    """States as the key of a cache. A few of their values are enough to hash."""

    def __init__(self, states: Array) -> None:
        self.shape, self.content = states.shape, states.astype(np.float64, copy=False).tobytes()

    def __hash__(self) -> int:
        return hash(self.content[:64])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.content == other.content


@lru_cache(maxsize=32)
def _remembered(step: InductionStep, states: _Same) -> Array:
    """A minimiser sweeps back and forth along the path that it has just run."""
    return step.sides_and_slopes(np.frombuffer(states.content).reshape(states.shape))


def _kind(vectors: Array) -> type:
    return np.float32 if vectors.dtype == np.float32 else np.float64


def _advect(values: Array, slopes: Array, out: Array, scratch: Array) -> None:
    """`out = (b b_x - u u_x, b u_x - u b_x)`, which is linear in each argument."""
    for side in range(2):
        (u, b), (u_slope, b_slope) = values[side], slopes[side]
        np.multiply(b, b_slope, out=out[side, 0])
        np.multiply(b, u_slope, out=out[side, 1])
        np.multiply(u, u_slope, out=scratch[side, 0])
        np.multiply(u, b_slope, out=scratch[side, 1])
    out -= scratch


induction_step = lru_cache(maxsize=12)(InductionStep)
"""The operators are computed once in each process."""
