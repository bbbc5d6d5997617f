"""The classical fourth-order Runge-Kutta step, with its exact tangent-linear and adjoint."""

from dataclasses import dataclass
from typing import Protocol

from implicitda.models.arrays import Array

_OFFSETS = (0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class VectorField(Protocol):
    """The right-hand side of an autonomous equation. Arguments broadcast over leading axes."""

    def rate(self, x: Array, /) -> Array: ...
    def tangent(self, x: Array, direction: Array, /) -> Array: ...
    def adjoint(self, x: Array, covector: Array, /) -> Array: ...


@dataclass(frozen=True)
class RungeKutta:
    field: VectorField
    time_step: float

    def step(self, states: Array, time: float) -> Array:
        stages, (first, second, third) = self._stages(states)
        last = self.field.rate(stages[3])
        return states + self.time_step / 6 * (first + last + 2 * (second + third))

    def tangent(self, states: Array, time: float, directions: Array) -> Array:
        stages, _ = self._stages(states[:, None])
        result = moved = directions
        for stage, weight, offset in zip(stages, _WEIGHTS, (*_OFFSETS, 0.0), strict=True):
            change = self.time_step * self.field.tangent(stage, moved)
            result = result + weight * change
            moved = directions + offset * change
        return result

    def adjoint(self, states: Array, time: float, covectors: Array) -> Array:
        stages, _ = self._stages(states[:, None])
        result = pulled = covectors
        for stage, weight, offset in zip(
            stages[::-1], _WEIGHTS[::-1], (0.0, *_OFFSETS[::-1]), strict=True
        ):
            pulled = self.time_step * self.field.adjoint(
                stage, weight * covectors + offset * pulled
            )
            result = result + pulled
        return result

    def _stages(self, states: Array) -> tuple[list[Array], list[Array]]:
        stages, rates = [states], []
        for offset in _OFFSETS:
            rates.append(self.field.rate(stages[-1]))
            stages.append(states + offset * self.time_step * rates[-1])
        return stages, rates
