"""The semi-linear stochastic heat equation `u_t = u_xx + Γ(u) + W_t` on [0, 1], u = 0 at the ends.

The state is the coefficients of u in the orthonormal basis `sqrt(2) sin(kπx)`. In that basis the
noise amplitudes are `exp(-k)` for the first `noise_modes` coefficients, and zero for the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from implicitda.models.arrays import Array, times
from implicitda.models.errors import require, unknown
from implicitda.models.fields import Field
from implicitda.models.model import Model

Pointwise = Callable[[Array], Array]

_REACTIONS: dict[str, tuple[Pointwise, Pointwise]] = {
    "none": (np.zeros_like, np.zeros_like),
    "allen-cahn": (lambda u: u - u * u * u, lambda u: 1 - 3 * u * u),
    "cubic": (lambda u: -u * u * u, lambda u: -3 * u * u),
    "sine": (np.sin, np.cos),
}
_MAX_MODES = 5000


@dataclass(frozen=True, eq=False)
class _Scheme:
    reaction: str
    to_grid: Array
    project: Array
    damping: Array

    def step(self, states: Array, time: float) -> Array:
        reaction = _REACTIONS[self.reaction][0](states @ self.to_grid)
        stepped: Array = (states + reaction @ self.project) * self.damping
        return stepped

    def tangent(self, states: Array, time: float, directions: Array) -> Array:
        return self._react(states, directions) * self.damping

    def adjoint(self, states: Array, time: float, covectors: Array) -> Array:
        return self._react(states, covectors * self.damping)

    def _react(self, states: Array, vectors: Array) -> Array:
        slope = _REACTIONS[self.reaction][1](states @ self.to_grid)[:, None]
        return vectors + times(slope * times(vectors, self.to_grid), self.project)


def _in_modes(modes: Array, values: Array, others: Array) -> Array:
    return np.asarray(values @ (modes[:, None] == others))


def heat(
    *,
    modes: int = 32,
    noise_modes: int = 5,
    noise: float = 1.0,
    nonlinearity: Literal["none", "allen-cahn", "cubic", "sine"] = "allen-cahn",
    strength: float = 15.0,
    time_step: float = 0.005,
    initial_spread: float = 0.5,
    stations: int = 8,
    observation_std: float = 0.01,
) -> Model:
    """The stochastic heat equation `u_t = u_xx + Γ(u) + W_t` on [0, 1], in `modes` sines.

    Γ is `strength` times `u - u³`, `-u³`, `sin u` or nothing, as `nonlinearity` says. Diffusion
    is implicit, with `time_step`. The first `noise_modes` are forced, mode k by `noise` times e^-k.
    u starts around `sqrt(2) sin(πx)`, with `initial_spread` times e^-k, and is observed at
    equally spaced interior `stations` to `observation_std`.
    """
    require(nonlinearity in _REACTIONS, unknown("nonlinearity", nonlinearity, _REACTIONS))
    require(1 <= modes <= _MAX_MODES, f"modes must be 1 to {_MAX_MODES}, not {modes}")
    require(0 <= noise_modes <= modes, f"noise_modes must be 0 to modes, {modes}")
    require(1 <= stations <= _MAX_MODES, f"stations must be 1 to {_MAX_MODES}")
    require(time_step > 0, f"time_step must be positive, not {time_step}")
    require(observation_std > 0, f"observation_std must be positive, not {observation_std}")
    k = np.arange(1.0, modes + 1)

    def basis_at(count: int) -> Array:
        points = np.linspace(0, 1, count + 2)[1:-1]
        basis: Array = np.sqrt(2) * np.sin(np.pi * np.outer(k, points))
        return basis

    # Twice as many points as modes project a cubic exactly.
    to_grid = basis_at(2 * modes)
    project = time_step * strength * to_grid.T / (2 * modes + 1)
    damping = 1 / (1 + time_step * (np.pi * k) ** 2)

    scheme = _Scheme(nonlinearity, to_grid, project, damping)
    amplitudes = np.eye(modes, noise_modes) * np.exp(-k[:noise_modes])
    return Model(
        step=scheme.step,
        tangent=scheme.tangent,
        adjoint=scheme.adjoint,
        batched=True,
        time_step=time_step,
        noise_factor=noise * np.sqrt(time_step) * amplitudes,
        initial_mean=np.eye(modes)[0],
        initial_factor=initial_spread * amplitudes,
        observation=basis_at(stations).T,
        observation_covariance=observation_std**2,
        fields=[Field("u", k, "sine mode", partial(_in_modes, k))],
    )
