"""The classical fourth-order Runge-Kutta step, with its exact tangent-linear and adjoint."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from implicitda.models.arrays import Array
from implicitda.models.errors import require, unknown

Priors = Mapping[str, Any]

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
        return rk4_step(self.field.rate, states, self.time_step)

    def tangent(self, states: Array, time: float, directions: Array) -> Array:
        stages, _ = _stages(self.field.rate, states[:, None], self.time_step)
        result = moved = directions
        for stage, weight, offset in zip(stages, _WEIGHTS, (*_OFFSETS, 0.0), strict=True):
            change = self.time_step * self.field.tangent(stage, moved)
            result = result + weight * change
            moved = directions + offset * change
        return result

    def adjoint(self, states: Array, time: float, covectors: Array) -> Array:
        stages, _ = _stages(self.field.rate, states[:, None], self.time_step)
        result = pulled = covectors
        for stage, weight, offset in zip(
            stages[::-1], _WEIGHTS[::-1], (0.0, *_OFFSETS[::-1]), strict=True
        ):
            pulled = self.time_step * self.field.adjoint(
                stage, weight * covectors + offset * pulled
            )
            result = result + pulled
        return result


def rk4_step(rate: Callable[[Array], Array], states: Array, length: float) -> Array:
    stages, (first, second, third) = _stages(rate, states, length)
    return states + length / 6 * (first + rate(stages[3]) + 2 * (second + third))


def _stages(
    rate: Callable[[Array], Array], states: Array, length: float
) -> tuple[list[Array], list[Array]]:
    stages, rates = [states], []
    for offset in _OFFSETS:
        rates.append(rate(stages[-1]))
        stages.append(states + offset * length * rates[-1])
    return stages, rates


class Family(VectorField, Protocol):
    def given(self, parameters: Mapping[str, Array], /) -> VectorField:
        """With other constants, whose axes are the leading ones of the states."""


@dataclass(frozen=True)
class _Uncertain:
    family: Family
    time_step: float

    def step(self, states: Array, time: float, parameters: Mapping[str, Array]) -> Array:
        return RungeKutta(self.family.given(parameters), self.time_step).step(states, time)

    def tangent(self, states: Array, time: float, vectors: Array, parameters: Any) -> Array:
        return self._for_vectors(parameters).tangent(states, time, vectors)

    def adjoint(self, states: Array, time: float, vectors: Array, parameters: Any) -> Array:
        return self._for_vectors(parameters).adjoint(states, time, vectors)

    def _for_vectors(self, parameters: Mapping[str, Array]) -> RungeKutta:
        columns = {name: each[:, None] for name, each in parameters.items()}
        return RungeKutta(self.family.given(columns), self.time_step)


def runge_kutta(
    family: Family, time_step: float, parameters: Priors | None, names: Sequence[str]
) -> dict[str, Any]:
    """`Model`'s arguments for the step. `parameters` may make any of `names` uncertain."""
    for name in parameters if isinstance(parameters, Mapping) else ():
        require(name in names, f"parameters: {unknown('parameter', name, names)}")
    scheme = _Uncertain(family, time_step) if parameters else RungeKutta(family, time_step)
    functions = {"step": scheme.step, "tangent": scheme.tangent, "adjoint": scheme.adjoint}
    return functions | {"batched": True, "parameters": parameters}
