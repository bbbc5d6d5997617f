"""The time step of the geomagnetic equations.

    u_t = b b_x - u u_x + viscosity u_xx,      u = 0 at both ends
    b_t = b u_x - u b_x + diffusivity b_xx,    b given at both ends

Advection is explicit and diffusion implicit. In Elsässer's variables, q = u - b and p = u + b,
advection is one product for each: q_t = -p q_x and p_t = -q p_x.
"""

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.builtin.geomagnetic.legendre import lobatto_grid
from implicitda.models.builtin.geomagnetic.mirror import MirrorOperator, Sides, padded, workspace


class Scheme:
    """The operators, and the two halves of a step. `ends` has the values at the boundary."""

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
        source = time_step * diffusivity * second[inner, ends]
        slope = -time_step * first
        slope[ends] = 0.0
        solves = np.pad([self.solve_u, self.solve_b], [(0, 0), (1, 1), (1, 1)])
        self._slope = MirrorOperator([slope], -1)
        self.slope_transposed = MirrorOperator([slope.T], -1)
        self.solve_transposed = MirrorOperator(solves.mT, 1)
        solves[1][inner, ends], solves[1][ends, ends] = self.solve_b @ source, 1.0
        self._solve = MirrorOperator(solves, 1)
        self.half = half = order // 2
        self.ends = np.zeros((2, 2, 1, padded(half) - half))
        self.ends[:, 1, 0, 0] = boundary
        self._boundary_slope = self._sides_of(time_step * first[inner, ends] @ boundary)
        self._boundary_response = self._sides_of(self.solve_b @ (source @ boundary))

    def with_slopes(self, state: Sides, slopes: Sides) -> None:
        """From the parts of u and b to the sides of q and p."""
        state.mix_fields()
        self._slope.apply(state, slopes)
        state.to_sides()
        slopes.to_sides()

    def diffuse(self, advection: Sides, state: Sides) -> None:
        """The way back, with `advection` added first."""
        advection.array += state.array
        advection.to_parts()
        advection.unmix_fields()
        self._solve.apply(advection, state)

    def lone_step(self, state: Array) -> Array:
        """In u and b, and in the very order of operations that stored twins' truths came from."""
        values, slopes, work = workspace(1, self.half)
        values.load(state)
        work.load(state)
        self._slope.apply_inside(work, slopes)
        u, b = values.array.swapaxes(0, 1)
        u_slope, b_slope = -slopes.array.swapaxes(0, 1)
        b_slope += self._boundary_slope
        work.array[:, 0] = b * b_slope - u * u_slope + u
        work.array[:, 1] = b * u_slope - u * b_slope + b
        self._solve.apply_inside(work, values)
        b += self._boundary_response
        values.store(result := np.empty(state.shape))
        return result

    def _sides_of(self, field: Array) -> Array:
        sides = np.zeros((2, 1, padded(self.half)))
        sides[:, 0, : self.half] = field[: self.half], field[::-1][: self.half]
        return sides
