"""F and the states by their derivatives near the minimum, and a short way to get there."""

from typing import NamedTuple

import numpy as np

from implicitda.filters.numerics.cost import Cost, Trajectory
from implicitda.filters.numerics.curvature import Curvature
from implicitda.filters.numerics.minimise import Minimum
from implicitda.filters.numerics.sketch import (
    curvature_at,
    guessed_directions,
    spanning_directions,
    with_residual,
)
from implicitda.models.arrays import Array

# With fewer unknowns, a Jacobian costs little more than a run.
_MANY_UNKNOWNS = 64
# F is nearly quadratic if a step that gains this much misses its prediction by so small a share.
_LONG_STEP = 1e3
_MISSED_SHARE = 1e-3
# The last step may miss its prediction by the tolerance, or else by at most this.
_MOST_MISSED = 0.5
_LAST_STEPS = 3


class Quadratic(NamedTuple):
    """The derivatives `at` a point, and the Newton `step` from there with its `gain`."""

    at: Trajectory
    jacobian: Array
    sensitivities: list[Array]
    curvature: Curvature
    step: Array
    gain: Array
    iterations: Array
    is_nearly_exact: bool = False

    @classmethod
    def near(cls, cost: Cost, found: Minimum) -> "Quadratic":
        """Its step is free, and is kept where it is short enough to go untried."""
        derivatives = cost.linearise(found.at)
        if found.newton is not None and found.newton[0] is found.at:
            local = cls(
                found.at, *derivatives, found.curvature, *found.newton[1:], found.iterations
            )
        else:
            local = cls._of(found.at, derivatives, found.directions, found.iterations)
        if not local.gain.dot(local.gain) < 1:
            is_long = ~(local.gain < 1)
            local.step[is_long], local.gain[is_long] = 0.0, 0.0
        return local

    @classmethod
    def by_leaping(cls, cost: Cost, tolerance: float) -> "Quadratic | None":
        """For one problem: a rough first step, then one by the final Jacobian, which is checked.

        None if F is not quadratic enough for that.
        """
        if cost.size < _MANY_UNKNOWNS or not _LONG_STEP < (start := cost.free_run()).value < np.inf:
            return None
        cost = cost.with_rough_curvature()
        curvature = curvature_at(cost, start, guessed_directions(cost))
        step, gain = curvature.newton(start.unknowns, start.residual)
        at = cost.run(step)
        if not (gain > _LONG_STEP and abs(start.value - at.value - gain) < _MISSED_SHARE * gain):
            return None
        for done in range(_LAST_STEPS):
            derivatives = cost.linearise(at)
            directions = spanning_directions(derivatives[0][0].T)
            local = cls._of(at, derivatives, directions, np.array([done + 2.0]))
            reached = cost.run(at.unknowns + local.step)
            allowed = max(tolerance, min(2 * _MISSED_SHARE * local.gain[0], _MOST_MISSED))
            if abs(at.value - reached.value - local.gain) < allowed:
                return local._replace(is_nearly_exact=True)
            if not at.value - reached.value > local.gain / 2:
                break
            at = reached
        return None

    @classmethod
    def _of(
        cls,
        at: Trajectory,
        derivatives: tuple[Array, list[Array]],
        directions: Array | None,
        iterations: Array,
    ) -> "Quadratic":
        jacobian, sensitivities = derivatives
        if directions is None:
            curvature = Curvature.of(jacobian)
        else:
            basis = with_residual(directions, at)
            curvature = Curvature.of(basis @ jacobian).in_basis(basis)
        step, gain = curvature.newton(at.unknowns, at.residual)
        return cls(at, jacobian, sensitivities, curvature, step, gain, iterations)
