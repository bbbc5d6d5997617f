"""A linear model, in steps or in continuous time. With Gaussian errors `kalman` is exact for it."""

from dataclasses import dataclass, field
from math import ceil, log2
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import (
    EIGENVALUE_THRESHOLD,
    Array,
    as_matrix,
    as_vector,
    times,
)
from implicitda.models.errors import require
from implicitda.models.model import ErrorDistribution, Model
from implicitda.models.stepping.dynamics import Unchanging
from implicitda.models.uncertainty.factoring import covariance_factor, covariance_roots

_CACHED_LENGTHS = 64


@dataclass(frozen=True, eq=False)
class _Stepwise(Unchanging):
    transition: Array
    control: Array

    def step(self, states: Array, time: float) -> Array:
        return states @ self.transition.T

    def driven(self, states: Array, time: float, inputs: Array) -> Array:
        return self.step(states, time) + self.control @ inputs

    def tangent(self, states: Array, time: float, directions: Array) -> Array:
        return times(directions, self.transition.T)

    def adjoint(self, states: Array, time: float, covectors: Array) -> Array:
        return times(covectors, self.transition)


@dataclass(frozen=True, eq=False)
class _Continuous(Unchanging):
    """`dx = (drift x + control u) dt + dW`, solved exactly over a step of any length."""

    drift: Array
    control: Array
    diffusion: Array
    _steps: dict[float, tuple[_Stepwise, Array]] = field(default_factory=dict, repr=False)

    def step(self, states: Array, time: float, dt: float) -> Array:
        return self._over(dt)[0].step(states, time)

    def driven(self, states: Array, time: float, dt: float, inputs: Array) -> Array:
        return self._over(dt)[0].driven(states, time, inputs)

    def tangent(self, states: Array, time: float, directions: Array, dt: float) -> Array:
        return self._over(dt)[0].tangent(states, time, directions)

    def adjoint(self, states: Array, time: float, covectors: Array, dt: float) -> Array:
        return self._over(dt)[0].adjoint(states, time, covectors)

    def noise_factor(self, time: float, dt: float) -> Array:
        return self._over(dt)[1]

    def _over(self, dt: float) -> tuple[_Stepwise, Array]:
        if dt not in self._steps:
            if len(self._steps) >= _CACHED_LENGTHS:
                self._steps.clear()
            self._steps[dt] = self._discretised(dt)
        return self._steps[dt]

    def _discretised(self, dt: float) -> tuple[_Stepwise, Array]:
        """Van Loan's exponential, over a piece so short that it cannot overflow, then doubled."""
        # scipy.linalg is slow to import, and most commands never get here.
        from scipy.linalg import expm

        size, inputs = self.control.shape
        doublings = ceil(log2(max(np.linalg.norm(self.drift, 1) * dt, 1.0)))
        piece, zeros = dt / 2**doublings, np.zeros((size, size))
        unit = np.abs(self.diffusion).max() or 1.0
        joint = expm(
            piece * np.block([[-self.drift, self.diffusion / unit], [zeros, self.drift.T]])
        )
        transition = joint[size:, size:].T
        covariance = unit * transition @ joint[:size, size:]
        driven = np.vstack(
            [np.hstack([self.drift, self.control]), np.zeros((inputs, size + inputs))]
        )
        control = expm(piece * driven)[:size, size:]
        for _ in range(doublings):
            covariance = covariance + transition @ covariance @ transition.T
            control, transition = control + transition @ control, transition @ transition
        require(
            np.isfinite(covariance).all(), f"drift makes the state overflow in a time of {dt:g}"
        )
        # Rounding must not give a variance to a variable that no noise reaches.
        reached = self.diffusion.any(axis=0)
        for _ in range(size):
            reached = reached | self.drift[:, reached].any(axis=1)
        covariance = (covariance + covariance.T) / 2 * np.outer(reached, reached)
        return _Stepwise(transition, control), covariance_roots(covariance)[reached].T


def linear(
    *,
    transition: ArrayLike | None = None,
    noise_covariance: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    diffusion: ArrayLike | None = None,
    control: ArrayLike | None = None,
    observation: ArrayLike,
    observation_covariance: ArrayLike | None = None,
    observation_period: ArrayLike | None = None,
    observation_distribution: ErrorDistribution = "gaussian",
    observation_degrees: float | None = None,
    initial_mean: ArrayLike,
    initial_covariance: ArrayLike,
    time_step: float = 1.0,
    eigenvalue_threshold: float = EIGENVALUE_THRESHOLD,
    bounds: Any = None,
) -> Model:
    """`x' = transition @ x + control @ inputs + noise` and `z = observation @ x + error`.

    With `drift` and `diffusion` instead, `dx = (drift @ x + control @ inputs) dt + dW`, where W
    gains the covariance `diffusion` in a unit of time. That model runs to any time, exactly. The
    variables are x0, x1, and so on, and the inputs are zero unless the data give them.

        linear(transition=1, noise_covariance=0.1, observation=1, observation_covariance=1,
               initial_mean=0, initial_covariance=100)

    These, `time_step`, `eigenvalue_threshold`, `observation_period`, `observation_distribution`,
    `observation_degrees` and `bounds` are as for `Model`.
    """
    size = as_vector("initial_mean", initial_mean).size
    driving = np.zeros((size, 0)) if control is None else as_matrix("control", control, size, None)
    scheme: _Stepwise | _Continuous
    if drift is None and diffusion is None:
        for name, value in (("transition", transition), ("noise_covariance", noise_covariance)):
            require(
                value is not None, f"the key {name!r} is missing; add it, or drift and diffusion"
            )
        assert transition is not None
        scheme = _Stepwise(as_matrix("transition", transition, size, size), driving)
    else:
        require(
            transition is None and noise_covariance is None,
            "give transition and noise_covariance, or drift and diffusion, and not some of each",
        )
        require(drift is not None and diffusion is not None, "drift and diffusion go together")
        assert drift is not None
        assert diffusion is not None
        root = covariance_factor("diffusion", diffusion, size, eigenvalue_threshold)
        scheme = _Continuous(as_matrix("drift", drift, size, size), driving, root @ root.T)
    return Model(
        step=scheme.step if control is None else scheme.driven,
        tangent=scheme.tangent,
        adjoint=scheme.adjoint,
        batched=True,
        time_step=time_step,
        longest_step=np.inf if isinstance(scheme, _Continuous) else None,
        inputs=None if control is None else np.zeros(driving.shape[1]),
        noise_factor=scheme.noise_factor if isinstance(scheme, _Continuous) else None,
        noise_covariance=noise_covariance,
        eigenvalue_threshold=eigenvalue_threshold,
        observation=observation,
        observation_covariance=observation_covariance,
        observation_period=observation_period,
        observation_distribution=observation_distribution,
        observation_degrees=observation_degrees,
        initial_mean=initial_mean,
        initial_covariance=initial_covariance,
        bounds=bounds,
    )
