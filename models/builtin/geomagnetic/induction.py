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
from implicitda.models.builtin.geomagnetic.mirror import MirrorOperator, merge, split

_SMALL_BLOCK = 40
_LARGE_BLOCK = 256
_CACHE_SIZED_HALF = 256


class InductionStep:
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
        # Operators too large for the cache are better amortised over many rows.
        self._block = _SMALL_BLOCK if self._half <= _CACHE_SIZED_HALF else _LARGE_BLOCK
        self._boundary_slope = self._sides_of(time_step * first[inner, ends] @ boundary)
        source = time_step * diffusivity * second[inner, ends] @ boundary
        self._boundary_response = self._sides_of(self.solve_b @ source)

    def step(self, states: Array, time: float) -> Array:
        result = np.empty(states.shape)
        for rows, (sides, slopes, work, scratch) in self._blocks(len(states), 4):
            self._with_slopes(states[rows], sides, slopes, scratch)
            _advect(sides, slopes, work, scratch)
            work += sides
            self._solve.apply(work, sides, scratch)
            sides[:, 1] += self._boundary_response
            merge(sides, result[rows])
        return result

    def tangent(self, states: Array, time: float, directions: Array) -> Array:
        flat = directions.reshape(-1, states.shape[1])
        result = np.empty(flat.shape)
        for rows, base, base_slopes, buffers in self._linearised(states, directions.shape[1]):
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
        result = np.empty(flat.shape)
        for rows, base, base_slopes, buffers in self._linearised(states, covectors.shape[1]):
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

    def _sides_of(self, field: Array) -> Array:
        sides = np.empty((2, 1, 1, self._half))
        split(field[None], sides)
        return sides[:, 0]

    def _with_slopes(self, states: Array, sides: Array, slopes: Array, scratch: Array) -> None:
        split(states, sides)
        self._slope.apply(sides, slopes, scratch)
        slopes[:, 1] += self._boundary_slope

    def _blocks(self, count: int, buffers: int) -> Iterator[tuple[slice, Array]]:
        """Cut `count` rows into blocks, and hand each the same scratch memory."""
        row_length = buffers * 4 * self._half
        memory = np.empty(min(count, self._block) * row_length)
        for start in range(0, count, self._block):
            rows = min(self._block, count - start)
            scratch = memory[: rows * row_length].reshape(buffers, 2, 2, rows, self._half)
            yield slice(start, start + rows), scratch

    def _linearised(self, states: Array, width: int) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Blocks of `width` rows a state, with each row's state and slopes beside it."""
        base = np.empty((3, 2, 2, len(states), self._half))
        self._with_slopes(states, base[0], base[1], base[2])
        owners = np.repeat(np.arange(len(states)), width)
        for rows, buffers in self._blocks(len(owners), 6):
            np.take(base[:2], owners[rows], axis=3, out=buffers[:2], mode="clip")
            yield rows, buffers[0], buffers[1], buffers[2:]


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
