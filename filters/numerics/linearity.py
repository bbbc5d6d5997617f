"""How far a window's model is from linear, measured by running it."""

from functools import lru_cache

import numpy as np

from implicitda.filters.belief import Belief
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.factors import frame
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.parts import step_differences
from implicitda.models.stepping.differences import Differences

_AFFINE_PROBES = 3
# Between these two, the model's own rounding is measured, and may explain a bend.
_ROUNDING, _MOST_ROUNDING, _ROUNDING_MARGIN = 1e-10, 1e-3, 100.0
# Of a variable's usual size. A spread that has collapsed would make any model look linear.
_SMALLEST_PROBE = 0.01
_SLOPE_STEP = 0.05


def is_affine(window: Window, belief: Belief, rng: np.random.Generator) -> bool:
    """Whether the window's steps and observations keep three points on a line, but for rounding."""
    model, mean, share = window.model, belief.mean, -0.6
    if model.draws_own_noise or not window.is_gaussian:
        return False
    reach = np.maximum(belief.std, _SMALLEST_PROBE * (model.sensor.state_scale + np.abs(mean)))
    shifts = reach * rng.standard_normal((_AFFINE_PROBES, model.size))
    states = np.vstack([mean, mean + shifts, mean + share * shifts])

    def is_straight(values: Array, *differences: Differences) -> bool:
        ahead, behind = np.split(values[1:] - values[0], 2)
        # A value in which larger ones cancel holds nothing but their rounding.
        sizes = np.abs(values).max(axis=0)
        sizes = np.maximum(sizes, 1e-4 * sizes.max(initial=0))
        bend = np.abs(behind - share * ahead)
        if (bend <= _ROUNDING * sizes).all() or not (bend <= _MOST_ROUNDING * sizes).all():
            return bool((bend <= _ROUNDING * sizes).all())
        error = sum(each.rounding.error for each in differences) * np.sqrt(window.length + 1)
        return bool((bend <= _ROUNDING_MARGIN * error * sizes).all())

    now, stepping = 0, step_differences(model)
    for offset, likelihood in zip(window.offsets, window.likelihoods, strict=True):
        for index in range(window.start + now, window.start + offset):
            if model.noise_depends_on_state:
                normals = np.tile(rng.standard_normal(model.rank), (len(states), 1))
                if np.ptp(model.noise_at(states, index).times(normals), 0).any():
                    return False
            states = model.advance(states, index)
        now = offset
        moment = model.timeline.at(window.start + offset)
        if not is_straight(states, stepping):
            return False
        if not (
            likelihood.is_linear
            or is_straight(model.sensor.exact(states, moment), stepping, model.sensor.differences)
        ):
            return False
    return True


def missed_by_a_line(cost: Cost, probes: int, rng: np.random.Generator) -> list[float]:
    """For each problem, the share of the forecast's variance that its derivative misses.

    It is the sum of that share in the last state, and in the residuals with their errors.
    """
    axes = frame(probes, cost.size, rng)
    draws, contrasts, halves = _design(probes, len(axes), cost.size)
    states, residuals = cost.outcomes(draws.dot(axes)[None].repeat(len(cost.starts), axis=0))
    moves = contrasts @ np.concatenate([states[-1], residuals], axis=2)
    sums = np.add.reduceat(
        halves @ (moves * moves), (0, cost.model.size)[: 1 + bool(residuals.size)], axis=2
    )
    return [
        missed[0] / (whole[0] + 1e-300) + sum(missed[1:]) / (1 + sum(whole[1:]))
        for whole, missed in sums.tolist()
    ]


@lru_cache(maxsize=16)
def _design(probes: int, axes: int, size: int) -> tuple[Array, Array, Array]:
    """Three matrices, which stand in for many small operations.

    The first takes axes to the centre, the draws, and short steps towards those. The second takes
    their outcomes to each draw's move, and to what a line misses of it. The third averages each.
    """
    draws = size**0.5 * np.vstack([np.eye(axes), -np.eye(axes)])[:probes]
    count = len(draws)
    far, near = np.split(np.eye(2 * count + 1)[1:] - np.eye(1, 2 * count + 1), 2)
    points = np.vstack([np.zeros(axes), draws, _SLOPE_STEP * draws])
    return points, np.vstack([far, far - near / _SLOPE_STEP]), np.eye(2).repeat(count, 1) / count
