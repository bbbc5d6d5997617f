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
    `newton` has a trajectory at which `curvature` is exact, with the step from there and its gain.
    """

    at: Trajectory
    curvature: Curvature
    iterations: Array
    directions: Array | None = None
    newton: tuple[Trajectory, Array, Array] | None = None

    @classmethod
    def starting(cls, cost: Cost) -> "Minimum":
        at = cost.free_run()
        count = len(at.value)
        return cls(at, Curvature.identity(count, cost.window.observed, cost.size), np.zeros(count))

    @property
    def finite(self) -> Indices:
        return np.isfinite(self.at.value).nonzero()[0]


def line_search(cost: Cost, best: Minimum, problems: Indices, step: Array, slope: Array) -> Array:
    """Move `problems` of `best` along `step`, backing off until F falls enough.

    Returns the fraction of each step that was taken: 0 where none helped.
    """
    start, taken = best.at.take(problems), np.zeros(len(problems))
    [todo] = (slope < -_ROUNDING * np.abs(start.value)).nonzero()
    length = taken[todo] + 1
    for _ in range(_BACKTRACKS if todo.size else 0):
        at, chosen = start.take(todo), problems[todo]
        trial = cost.take(chosen).run(at.unknowns + length[:, None] * step.take(todo, axis=0))
        change, expected = trial.value - at.value, length * slope[todo]
        [good] = (enough := change <= _SUFFICIENT_DECREASE * expected).nonzero()
        best.at = best.at.replaced(chosen[good], trial.take(good))
        taken[todo[good]] = length[good]
        if len(good) == len(todo):
            break
        parabola = np.nan_to_num(-expected / (2 * (change - expected)))
        todo, length = todo[~enough], (length * np.clip(parabola, 0.1, 0.5))[~enough]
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
        line_search(cost, found, active, -length[:, None] * gradient, -length * square)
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
        step, predicted = curvature.newton(at.unknowns, at.residual)
        found.newton = (at, step, predicted) if found.directions is None else None
        taken = line_search(cost, found, active, step, -2 * predicted)
        found.iterations[active] += 1
        unfinished = (predicted > tolerance) & (taken > 0)
        if found.directions is not None and (unfinished & (taken < 0.25)).any():
            found.directions = None  # the sketch may be what misleads these steps
        if gradients_are_cheap:
            gained = at.value - found.at.value[active]
            settled[active] = unfinished & (predicted < _SETTLED) & (gained > predicted / 2)
            unfinished &= ~settled[active]
        active = active[unfinished]
    if (polished := settled.nonzero()[0]).size:
        _quasi_newton(cost, found, polished, tolerance, max_iterations, _POLISH_MEMORY)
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
        taken = line_search(cost, found, active, step, slope)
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
