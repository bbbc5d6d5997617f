"""Lorenz-63 and Lorenz-96. The defaults are the usual benchmark set-ups, with no model noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from implicitda.models.arrays import (
    SMALL,
    Array,
    Indices,
    as_finite,
    as_indices,
    as_vector,
    selection,
)
from implicitda.models.builtin.runge_kutta import Priors, runge_kutta
from implicitda.models.errors import require, unknown
from implicitda.models.model import Model

ObservationKind = Literal["linear", "quadratic", "cubic", "arctan"]
_POWERS = {"quadratic": 2, "cubic": 3}
_MAX_SIZE = 10_000_000


@dataclass(frozen=True)
class _Convection:
    sigma: float
    rho: float
    beta: float
    varies: bool = False

    def given(self, parameters: Mapping[str, Array]) -> "_Convection":
        return replace(self, varies=True, **parameters)  # type: ignore[arg-type]

    def rate(self, state: Array) -> Array:
        # One state goes several times faster in Python's numbers, which round alike.
        is_alone = state.shape == (1, 3) and not self.varies
        x, y, z = state[0].tolist() if is_alone else _components(state)
        rates = self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z
        return np.array([rates]) if is_alone else _vector(*rates)

    def tangent(self, state: Array, direction: Array) -> Array:
        (x, y, z), (dx, dy, dz) = _components(state), _components(direction)
        return _vector(
            self.sigma * (dy - dx),
            (self.rho - z) * dx - dy - x * dz,
            y * dx + x * dy - self.beta * dz,
        )

    def adjoint(self, state: Array, covector: Array) -> Array:
        (x, y, z), (p, q, r) = _components(state), _components(covector)
        return _vector(
            (self.rho - z) * q + y * r - self.sigma * p,
            self.sigma * p - q + x * r,
            -x * q - self.beta * r,
        )


def _components(vector: Array) -> tuple[Array, Array, Array]:
    return vector[..., 0], vector[..., 1], vector[..., 2]


def _vector(x: Array, y: Array, z: Array) -> Array:
    vector = np.empty((*x.shape, 3))
    vector[..., 0], vector[..., 1], vector[..., 2] = x, y, z
    return vector


@dataclass(frozen=True)
class _Ring:
    forcing: float | Array

    def given(self, parameters: Mapping[str, Array]) -> "_Ring":
        return _Ring(parameters["forcing"][..., None])

    def rate(self, x: Array) -> Array:
        rate = advection(x)
        rate -= x
        rate += self.forcing
        return rate

    def tangent(self, x: Array, direction: Array) -> Array:
        return (
            (_at(direction, 1) - _at(direction, -2)) * _at(x, -1)
            + (_at(x, 1) - _at(x, -2)) * _at(direction, -1)
            - direction
        )

    def adjoint(self, x: Array, covector: Array) -> Array:
        carried = covector * _at(x, -1)
        sheared = covector * (_at(x, 1) - _at(x, -2))
        return _at(carried, -1) - _at(carried, 2) + _at(sheared, 1) - covector


def advection(x: Array) -> Array:
    """Lorenz-96's quadratic term."""
    ring = np.concatenate([x[..., -2:], x, x[..., :1]], axis=-1)
    rate: Array = ring[..., 3:] - ring[..., :-3]
    rate *= ring[..., 1:-2]
    return rate


def _at(x: Array, offset: int) -> Array:
    """Element i of the result is x[i + offset], around the ring."""
    return np.concatenate([x[..., offset:], x[..., :offset]], axis=-1)


@dataclass(frozen=True, eq=False)
class _Pointwise:
    chosen: Indices
    kind: str

    def observe(self, states: Array, time: float) -> Array:
        values = states.take(self.chosen, axis=-1)
        return np.arctan(values) if self.kind == "arctan" else values ** _POWERS[self.kind]

    def jacobian(self, states: Array, time: float) -> Array:
        values, power = states.take(self.chosen, axis=-1), _POWERS.get(self.kind)
        slopes = power * values ** (power - 1) if power else 1 / (1 + values**2)
        return np.asarray(slopes[..., None] * (self.chosen[:, None] == np.arange(states.shape[-1])))


def lorenz63(
    *,
    sigma: float = 10.0,
    rho: float = 28.0,
    beta: float = 8 / 3,
    time_step: float = 0.01,
    noise: float = 0.0,
    forced: Sequence[int] | None = None,
    observed: Sequence[int] | None = None,
    observation: ObservationKind = "linear",
    observation_variance: float = 2.0,
    initial_variance: float = 2.0,
    parameters: Priors | None = None,
) -> Model:
    """Lorenz's system with `sigma`, `rho` and `beta`, in Runge-Kutta steps of `time_step`.

    `noise` is the standard deviation per root of time on the `forced` variables. Those and the
    `observed` are lists of indices, by default all. The `observation` is x, x², x³ or arctan x,
    with `observation_variance`, and the prior has `initial_variance`. `parameters` are priors for
    any of the three constants, as for `Model`; those are then estimated.
    """
    return _assemble(
        runge_kutta(_Convection(sigma, rho, beta), time_step, parameters, ["sigma", "rho", "beta"]),
        np.array([1.509, -1.531, 25.46]),
        time_step,
        noise,
        forced,
        observed,
        observation,
        observation_variance,
        initial_variance,
    )


def lorenz96(
    *,
    size: int = 40,
    forcing: float | list[float] = 8.0,
    time_step: float = 0.05,
    noise: float = 0.0,
    forced: Sequence[int] | None = None,
    observed: Sequence[int] | None = None,
    observation: ObservationKind = "linear",
    observation_variance: float = 1.0,
    initial_variance: float = 0.001,
    observe_every: int = 1,
    parameters: Priors | None = None,
) -> Model:
    """Lorenz's ring of `size` variables, with `forcing`, in Runge-Kutta steps of `time_step`.

    `noise`, `forced`, `observed`, `observation`, `observation_variance` and `initial_variance` are
    as in `lorenz63`. `observe_every = 4` stands for `observed = [0, 4, 8, ...]`. Variable i is at
    position i. `forcing` may list a value for each variable, and `parameters` give it a prior.
    """
    require(4 <= size <= _MAX_SIZE, f"size must be 4 to {_MAX_SIZE:,}, not {size:,}")
    require(observe_every >= 1, "observe_every must be at least 1")
    require(observed is None or observe_every == 1, "give observed or observe_every, not both")
    ring = _Ring(
        as_vector("forcing", forcing, size)
        if np.ndim(forcing)
        else as_finite("forcing", forcing).item()
    )
    return _assemble(
        runge_kutta(ring, time_step, parameters, ["forcing"]),
        np.eye(1, size)[0],
        time_step,
        noise,
        forced,
        range(0, size, observe_every) if observed is None else observed,
        observation,
        observation_variance,
        initial_variance,
        is_ring=True,
    )


def _assemble(
    dynamics: dict[str, Any],
    mean: Array,
    time_step: float,
    noise: float,
    forced: Sequence[int] | None,
    observed: Sequence[int] | None,
    kind: str,
    observation_variance: float,
    initial_variance: float,
    is_ring: bool = False,
) -> Model:
    kinds = get_args(ObservationKind)
    require(kind in kinds, unknown("observation", kind, kinds))
    require(time_step > 0, f"time_step must be positive, not {time_step}")
    require(min(noise, initial_variance) >= 0, "noise and initial_variance cannot be negative")
    require(observation_variance > 0, "observation_variance must be positive")
    require(observed is None or len(observed), "observed must list at least one variable")
    size = mean.size
    chosen = as_indices("observed", range(size) if observed is None else observed, size)
    seen: dict[str, Any] = {"observation_indices": chosen}
    if kind != "linear":
        pointwise = _Pointwise(chosen, kind)
        seen = {"observation": pointwise.observe}
        seen |= {"observation_jacobian": pointwise.jacobian} if size <= SMALL else {}
    ring = {"positions": np.arange(size), "observation_positions": chosen, "period": size}
    return Model(
        **dynamics,
        time_step=time_step,
        noise_factor=noise * np.sqrt(time_step) * selection("forced", forced, size).T,
        initial_mean=mean,
        initial_factor=np.sqrt(initial_variance) * selection("all", None, size),
        observation_covariance=observation_variance,
        **(seen | ring if is_ring else seen),
    )
