"""How far a window's model is from linear, measured by running it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from implicitda.filters.belief import Belief
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.factors import frame
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.keeping import keeps_members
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
    if model.draws_own_noise or not window.is_gaussian or keeps_members(model):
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


class Probe(NamedTuple):
    """`variances` `(n, 2, size + K)`: the forecast's, and what its derivative misses.

    They are those of the last state's `size` variables, and then of the residuals.
    """

    variances: Array
    size: int

    @classmethod
    def of(cls, cost: Cost, probes: int, rng: np.random.Generator) -> "Probe":
        axes = frame(probes, cost.size, rng)
        draws, contrasts, halves = _design(probes, len(axes), cost.size)
        states, residuals = cost.outcomes(draws.dot(axes)[None].repeat(len(cost.starts), axis=0))
        moves = contrasts @ np.concatenate([states[-1], residuals], axis=2)
        return cls(halves @ (moves * moves), cost.model.size)

    def shares(self) -> list[float]:
        """For each problem, the share that is missed in the state plus that in the residuals."""
        parts = (0, self.size)[: 1 + (self.variances.shape[2] > self.size)]
        return [
            missed[0] / (whole[0] + 1e-300) + sum(missed[1:]) / (1 + sum(whole[1:]))
            for whole, missed in np.add.reduceat(self.variances, parts, axis=2).tolist()
        ]

    def by_variable(self) -> Array:
        """For the first problem, and at most 1."""
        whole, missed = self.variances[0, :, : self.size]
        return np.asarray(np.fmin(missed / (whole + 1e-300), 1.0))

    def overall(self) -> float:
        """Like its `shares`, but every variable counts alike, whatever its units."""
        whole, missed = self.variances[0].tolist()
        pairs = zip(whole[: self.size], missed, strict=False)
        state = [each / total if each < total else 1.0 for total, each in pairs if total]
        residuals = sum(missed[self.size :]) / (1 + sum(whole[self.size :]))
        return sum(state) / max(len(state), 1) + (residuals if residuals < 1 else 1.0)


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
