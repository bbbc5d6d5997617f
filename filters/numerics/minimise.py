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
    def starting(cls, cost: Cost, will_linearise: bool = False) -> "Minimum":
        at = cost.free_run(will_linearise)
        count = len(at.value)
        return cls(at, Curvature.identity(count, cost.window.observed, cost.size), np.zeros(count))

    @property
    def finite(self) -> Indices:
        return np.isfinite(self.at.value).nonzero()[0]


def line_search(
    cost: Cost,
    best: Minimum,
    problems: Indices,
    step: Array,
    slope: Array,
    will_linearise: bool = False,
) -> list[float]:
    """Move `problems` of `best` along `step`, backing off until F falls enough.

    Returns the fraction of each step that was taken: 0 where none helped.
    """
    start, taken = best.at.take(problems), [0.0] * len(problems)
    values, slopes = start.value.tolist(), slope.tolist()
    lengths = {i: 1.0 for i, each in enumerate(slopes) if each < -_ROUNDING * abs(values[i])}
    for attempt in range(_BACKTRACKS if lengths else 0):
        if not attempt and len(lengths) == len(best.iterations):
            rows, trial = problems, cost.run(start.unknowns + step, will_linearise)
        else:
            todo, moves = list(lengths), np.array(list(lengths.values()))[:, None]
            rows = problems[todo]
            trial = cost.take(rows).run(start.unknowns[todo] + moves * step[todo])
        good = []
        for row, (i, value) in enumerate(zip(list(lengths), trial.value.tolist(), strict=True)):
            change, expected = value - values[i], lengths[i] * slopes[i]
            if change <= _SUFFICIENT_DECREASE * expected:
                good.append(row)
                taken[i] = lengths.pop(i)
            else:  # to the lowest point of a parabola
                lengths[i] *= min(max(0.1, -expected / (2 * (change - expected))), 0.5)
        kept = np.array(good, dtype=np.intp)
        best.at = best.at.replaced(rows[kept], trial.take(kept))
        if not lengths:
            break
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
    found = Minimum.starting(cost, True)
    active = found.finite
    if not (active.size and cost.size and cost.window.observed):
        return found
    if sketch and cost.has_adjoint:
        found.directions = responsive_directions(cost.take(active), found.at.take(active))
    gradients_are_cheap = cost.has_adjoint and cost.forward_work > 20 * cost.window.length
    settled: list[int] = []
    for _ in range(max_iterations):
        if not active.size:
            break
        at = found.at.take(active)
        curvature = curvature_at(cost.take(active), at, found.directions)
        found.curvature = found.curvature.replaced(active, curvature)
        step, predicted = curvature.newton(at.unknowns, at.residual)
        found.newton = (at, step, predicted) if found.directions is None else None
        taken = line_search(cost, found, active, step, -2 * predicted, True)
        going_on: list[int] = []
        for row, (problem, gain) in enumerate(
            zip(active.tolist(), predicted.tolist(), strict=True)
        ):
            found.iterations[problem] += 1
            if gain > tolerance and taken[row]:
                if taken[row] < 0.25:
                    found.directions = None  # the sketch may be what misleads these steps
                is_trusted = gradients_are_cheap and gain < _SETTLED
                is_trusted = is_trusted and at.value[row] - found.at.value[problem] > gain / 2
                (settled if is_trusted else going_on).append(problem)
        active = np.array(going_on, dtype=np.intp)
    if settled:
        _quasi_newton(cost, found, np.sort(settled), tolerance, max_iterations, _POLISH_MEMORY)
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
        active = active[(-slope / 2 > tolerance) & np.greater(taken, 0)]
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
