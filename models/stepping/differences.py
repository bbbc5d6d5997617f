"""Derivatives by central finite differences, with a step that suits the function's rounding.

With a rounding error ε and a third derivative T, both relative to the variables' sizes, a step h
errs by ε / h + T h² / 6, which is least at h³ = 3 ε / T. A function in single precision, or a
program that prints six decimals, has an ε far above that of a double. So ε is measured, as the
scatter of the function's values about a polynomial along a short line (Moré and Wild 2011).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.stepping.executor import collected_losses
from implicitda.models.stepping.functions import StateFunction

_STEP_FOR_DOUBLES = np.finfo(np.float64).eps ** (1 / 3)
# Up to here, that step leaves six digits of a derivative.
_NEGLIGIBLE = 1e-11
# Uneven, or a staircase could pass for a line.
_POINTS = np.array([-1.0, -0.71, -0.47, -0.19, 0.07, 0.29, 0.61, 0.97])
_HALF_LENGTHS = (_STEP_FOR_DOUBLES, 2e-4, 6e-3, 0.1, 0.5)
_DEGREE = 4
_SIGNS = np.array([1.0, -1.0]).reshape(2, 1, 1, 1)
_NO_REACH = 1e-300


def differences(
    function: StateFunction,
    states: Array,
    time: float,
    directions: Array,
    scale: Array,
    step: float = _STEP_FOR_DOUBLES,
    centres: Array | None = None,
) -> Array:
    """Central differences `(n, q, ...)`, in one call, which also fills in any `centres`.

    No variable moves by more than the fraction `step` of its own size, so units do not matter.
    """
    count, width, size = directions.shape
    shares = np.abs(directions / (np.abs(states) + scale)[:, None])
    reach = np.maximum.reduce(shares, axis=2, keepdims=True, initial=_NO_REACH)
    length = step / reach
    points = states[:, None] + _SIGNS * (length * directions)
    if centres is None:
        values = function(points.reshape(-1, size), time)
    else:
        values = function(np.concatenate([states, points.reshape(-1, size)]), time)
        centres[:], values = values[:count], values[count:]
    ends = values.reshape(2, count, width, -1)
    result: Array = (ends[0] - ends[1]) / (length + length)
    return result


@dataclass(frozen=True)
class Rounding:
    """A function's relative `error`, or 0 if it is a double's, and the `step` that suits it."""

    error: float = 0.0
    step: float = _STEP_FOR_DOUBLES


@dataclass(frozen=True, eq=False)
class Differences:
    """Of `function` at any time. Its rounding is measured when first needed, at `typical` states.

    `scale` is each variable's usual size, which `is_step` says that the results have too.
    """

    function: StateFunction
    scale: Array
    typical: Callable[[], Array]
    is_step: bool = False

    def __call__(
        self,
        function: StateFunction,
        states: Array,
        time: float,
        directions: Array,
        centres: Array | None = None,
    ) -> Array:
        step = self.rounding.step
        return differences(function, states, time, directions, self.scale, step, centres)

    @cached_property
    def rounding(self) -> Rounding:
        # Whatever goes wrong here is reported where a filter meets it.
        with np.errstate(all="ignore"), collected_losses(), suppress(Exception):
            return self._measured()
        return Rounding()

    def _measured(self) -> Rounding:
        states = self.typical()
        normals = np.random.default_rng(0).uniform(-1, 1, states.shape)
        directions = np.copysign(1 + np.abs(normals), normals) / 2 * (np.abs(states) + self.scale)
        errors, sizes = self._scatter(states[0], directions[0])
        if errors.max() > _NEGLIGIBLE:  # a corner on one line is not on the other
            errors = np.minimum(errors, self._scatter(states[1], directions[1])[0])
        if (error := float(errors.max())) <= _NEGLIGIBLE:
            return Rounding()
        step = np.cbrt(error)
        values = self._along(states[0], step * directions[0], np.array([-1, -0.5, 0.5, 1]))
        third = np.abs(np.array([-4, 8, -8, 4]) @ values) / sizes
        # In `third`, h³ T stands beside about 13 ε.
        bend = np.nan_to_num(third / error, nan=1e3).max() - 30
        step *= np.cbrt(3 / max(bend, 3))
        return Rounding(error, max(2.0 ** round(np.log2(step)), _STEP_FOR_DOUBLES))

    def _scatter(self, state: Array, direction: Array) -> tuple[Array, Array]:
        """Each result's relative error and size, from the shortest line on which it moves."""
        for half_length in _HALF_LENGTHS:
            values = self._along(state, half_length * direction, _POINTS)
            if half_length == _HALF_LENGTHS[0]:
                errors, slopes = np.zeros((2, values.shape[1]))
                sizes, is_open = np.abs(values[0]), np.isfinite(values).all(axis=0)
            moves = is_open & ((np.diff(values, axis=0) == 0).sum(axis=0) <= 1)
            changes = np.nan_to_num(values - values[0], posinf=0.0, neginf=0.0)
            scatter = _about_polynomial(changes, _DEGREE)
            # What is smooth comes much closer with each degree.
            is_rough = scatter > _about_polynomial(changes, 2) / 30
            errors = np.where(moves & is_rough, scatter, errors)
            slopes = np.where(moves, np.abs(changes[-1]) / (2 * half_length), slopes)
            # The longest line may leave the model's range, so it is the last resort.
            is_open &= ~moves
            if not is_open.any() or (half_length == _HALF_LENGTHS[-2] and slopes.any()):
                break
        sizes = np.nan_to_num(sizes, posinf=0.0) + (self.scale if self.is_step else slopes)
        # A result in which larger ones cancel holds nothing but their rounding.
        sizes = np.maximum(sizes, 1e-300 if self.is_step else 1e-4 * sizes.max() + 1e-300)
        return errors / sizes, sizes

    def _along(self, state: Array, direction: Array, points: Array) -> Array:
        return self.function(state + points[:, None] * direction, 0.0)


def _about_polynomial(values: Array, degree: int) -> Array:
    basis = np.linalg.qr(np.vander(_POINTS, degree + 1), mode="complete").Q[:, degree + 1 :]
    return np.asarray(np.sqrt(((basis.T @ values) ** 2).mean(axis=0)))
