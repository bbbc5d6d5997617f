"""Minimisers of F. Each works on a batch of problems, and drops a problem once it has converged.

`tolerance` bounds the decrease of F that the local model still predicts, so it is in units of
log probability, whatever the problem's scale.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from implicitda.filters.numerics.cost import Cost, Trajectory
from implicitda.filters.numerics.curvature import Curvature
from implicitda.filters.numerics.sketch import (
    curvature_at,
    low_rank_curvature,
    responsive_directions,
)
from implicitda.models.arrays import Array, Indices

_SUFFICIENT_DECREASE = 1e-4
_BACKTRACKS = 20
_ROUNDING = 1e-13
# Once a step gains less than this, and gains what was predicted, the Jacobian has nearly stopped
# changing: quasi-Newton steps on top of it finish for one adjoint sweep each.
_SETTLED = 20.0
_POLISH_MEMORY = 8


@dataclass
class Minimum:
    """The best trajectory found (the paper's μ and φ), and the curvature of F near it.

    `directions` are those in which the residuals respond, where a sketch found them to be few.
    """

    at: Trajectory
    curvature: Curvature
    iterations: Array
    directions: Array | None = None

    @classmethod
    def starting(cls, cost: Cost) -> "Minimum":
        at = cost.free_run()
        count = len(at.value)
        return cls(at, Curvature.identity(count, cost.window.observed, cost.size), np.zeros(count))

    @property
    def finite(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.at.value))


def line_search(
    cost: Cost, best: Trajectory, problems: Indices, step: Array, slope: Array
) -> Array:
    """Move `problems` of `best` along `step`, backing off until F falls enough.

    Returns the fraction of each step that was taken: 0 where none helped.
    """
    start, value = best.unknowns[problems], best.value[problems]
    taken, fraction = np.zeros(len(problems)), np.ones(len(problems))
    todo = np.flatnonzero(slope < -_ROUNDING * np.abs(value))
    for _ in range(_BACKTRACKS):
        if not todo.size:
            break
        length = fraction[todo]
        trial = cost.take(problems[todo]).run(start[todo] + length[:, None] * step[todo])
        change, expected = trial.value - value[todo], length * slope[todo]
        enough = change <= _SUFFICIENT_DECREASE * expected
        best.put(problems[todo[enough]], trial.take(np.flatnonzero(enough)))
        taken[todo[enough]] = length[enough]
        parabola = np.nan_to_num(-expected / (2 * (change - expected)))
        fraction[todo] = length * np.clip(parabola, 0.1, 0.5)
        todo = todo[~enough]
    return taken


def steepest_descent(cost: Cost, relative_change: float, max_iterations: int) -> Minimum:
    """The paper's minimiser: from the free run, until F changes by less than `relative_change`."""
    found = Minimum.starting(cost)
    active = found.finite
    for _ in range(max_iterations):
        if not active.size:
            break
        part, at = cost.take(active), found.at.take(active)
        gradient = part.gradient(at)
        # The first trial is the minimum of the linearised F along the gradient.
        response = part.push(at, gradient[:, None])[:, 0]
        square = np.vecdot(gradient, gradient)
        length = square / (square + np.vecdot(response, response))
        line_search(cost, found.at, active, -length[:, None] * gradient, -length * square)
        found.iterations[active] += 1
        active = active[at.value - found.at.value[active] > relative_change * np.abs(at.value)]
    return found


def gauss_newton(cost: Cost, tolerance: float, max_iterations: int, sketch: bool = True) -> Minimum:
    """Gauss-Newton with a line search, from the free run. A `sketch` may stand in for J."""
    found = Minimum.starting(cost)
    active = found.finite
    if not (active.size and cost.size and cost.window.observed):
        return found
    if sketch:
        found.directions = responsive_directions(cost.take(active), found.at.take(active))
    gradients_are_cheap = cost.has_adjoint and cost.forward_work > 20 * cost.window.length
    settled = np.zeros(len(found.iterations), dtype=bool)
    for _ in range(max_iterations):
        if not active.size:
            break
        at = found.at.take(active)
        curvature = curvature_at(cost.take(active), at, found.directions)
        found.curvature = found.curvature.replaced(active, curvature)
        step = curvature.newton_step(at.unknowns, at.residual)
        slope = np.vecdot(curvature.gradient(at.unknowns, at.residual), step)
        taken = line_search(cost, found.at, active, step, slope)
        found.iterations[active] += 1
        predicted, gained = -slope / 2, at.value - found.at.value[active]
        unfinished = (predicted > tolerance) & (taken > 0)
        if (unfinished & (taken < 0.25)).any():
            found.directions = None  # the sketch may be what misleads these steps
        if gradients_are_cheap:
            trusted = (predicted < _SETTLED) & (gained > predicted / 2)
            settled[active] = unfinished & trusted
        active = active[unfinished & ~settled[active]]
    _quasi_newton(cost, found, np.flatnonzero(settled), tolerance, max_iterations, _POLISH_MEMORY)
    return found


def lbfgs(cost: Cost, tolerance: float, max_iterations: int, memory: int) -> Minimum:
    """L-BFGS from the free run, in `memory * d` numbers a problem; no Hessian is formed.

    Precise observations make F too stiff for a scalar first guess of the Hessian, so each round of
    iterations starts from the curvature in `memory` stiff directions.
    """
    found = Minimum.starting(cost)
    active = found.finite
    done, round_length = 0, 1
    while active.size and cost.size and cost.window.observed and done < max_iterations:
        curvature = low_rank_curvature(cost.take(active), found.at.take(active), memory)
        found.curvature = found.curvature.replaced(active, curvature)
        active = _quasi_newton(cost, found, active, tolerance, round_length, memory)
        done += round_length
        round_length = min(4 * round_length, max_iterations - done)
    return found


def _quasi_newton(
    cost: Cost, found: Minimum, active: Indices, tolerance: float, iterations: int, memory: int
) -> Indices:
    """L-BFGS on top of `found.curvature`. Returns the problems that have not converged."""
    history: deque[tuple[Array, Array]] = deque(maxlen=memory)
    points, gradients = np.zeros((2, *found.at.unknowns.shape))
    for iteration in range(iterations):
        if not active.size:
            break
        at = found.at.take(active)
        gradient = cost.take(active).gradient(at)
        earlier_points, earlier_gradients = points.copy(), gradients.copy()
        points[active], gradients[active] = at.unknowns, gradient
        if iteration:
            history.append((points - earlier_points, gradients - earlier_gradients))
        pairs = [(moved[active], turned[active]) for moved, turned in history]
        step = -_inverse_hessian(gradient, pairs, found.curvature.take(active))
        slope = np.vecdot(gradient, step)
        taken = line_search(cost, found.at, active, step, slope)
        found.iterations[active] += 1
        active = active[(-slope / 2 > tolerance) & (taken > 0)]
    return active


def _inverse_hessian(vector: Array, pairs: list[tuple[Array, Array]], first: Curvature) -> Array:
    """The two-loop recursion. A pair that shows no positive curvature is passed over."""
    undo = []
    for moved, turned in reversed(pairs):
        bend = np.vecdot(moved, turned)[:, None]
        bend = np.where(bend > 0, bend, np.inf)
        amount = np.vecdot(moved, vector)[:, None] / bend
        vector = vector - amount * turned
        undo.append((moved, turned, bend, amount))
    vector = first.solve(vector[:, None])[:, 0]
    for moved, turned, bend, amount in reversed(undo):
        vector = vector + (amount - np.vecdot(turned, vector)[:, None] / bend) * moved
    return vector
