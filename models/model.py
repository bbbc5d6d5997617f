"""A state-space model with noise of any rank.

    x[n+1] = step(x[n], t) + G w,    w ~ N(0, I)
    z[n]   = observe(x[n], t) + e,   e ~ N(0, R)
    x[0]   = mean + S a,             a ~ N(0, I)

G is `(state, rank)`. Partial noise is the normal case; rank = state is full noise and rank 0 a
perfect model. Nothing in the package inverts G Gᵀ.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import (
    EIGENVALUE_THRESHOLD,
    Array,
    as_covariance,
    as_matrix,
    as_vector,
    covariance_factor,
)
from implicitda.models.errors import InputError, require
from implicitda.models.fields import FieldsLike, as_fields
from implicitda.models.functions import Derivative, StateFunction, adapt, differences, probe_states
from implicitda.models.sensor import LinearObservation, Sensor


class Model:
    """Dynamics, noise, observations and prior.

    `step(states, time)` and a callable `observation(states, time)` take a batch `(n, m)` or one
    state `(m,)`; unless `batched` says which, a trial call finds out. `observation` may instead be
    a `(k, m)` matrix. Give the model's noise and the prior each as a factor or as a covariance,
    which may be singular; leave one out for none. A covariance may be a number, a diagonal or a
    matrix.

    `tangent` and `adjoint` map `(states (n, m), time, vectors (n, q, m))` to `(n, q, m)`, and
    `observation_jacobian` maps `(states, time)` to `(n, k, m)`. Differences stand in for any that
    is left out.
    """

    def __init__(
        self,
        *,
        step: StateFunction,
        initial_mean: ArrayLike,
        observation: StateFunction | ArrayLike,
        observation_covariance: ArrayLike,
        noise_factor: ArrayLike | None = None,
        noise_covariance: ArrayLike | None = None,
        initial_factor: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        observation_offset: ArrayLike | None = None,
        eigenvalue_threshold: float = EIGENVALUE_THRESHOLD,
        time_step: float = 1.0,
        fields: FieldsLike | None = None,
        variables: Sequence[str] | None = None,
        batched: bool | None = None,
        tangent: Derivative | None = None,
        adjoint: Derivative | None = None,
        observation_jacobian: StateFunction | None = None,
    ) -> None:
        require(0 < time_step < np.inf, f"time_step must be positive, not {time_step}")
        require(0 <= eigenvalue_threshold < 1, "eigenvalue_threshold must lie in [0, 1)")
        self.time_step = float(time_step)
        self.initial_mean = as_vector("initial_mean", initial_mean)
        self.size = size = self.initial_mean.size
        self.noise_factor = _factor(
            "noise", noise_factor, noise_covariance, size, eigenvalue_threshold
        )
        self.initial_factor = _factor(
            "initial", initial_factor, initial_covariance, size, EIGENVALUE_THRESHOLD
        )
        self.rank = self.noise_factor.shape[1]
        self._noise_rows = np.ascontiguousarray(self.noise_factor.T)
        self.fields = as_fields(fields, size)
        ends = accumulate(field.size for field in self.fields)
        self.field_slices = {
            field.name: slice(end - field.size, end)
            for field, end in zip(self.fields, ends, strict=True)
        }
        numbered = (f"{field.name}{i}" for field in self.fields for i in range(field.size))
        self.variables = tuple(numbered if variables is None else map(str, variables))
        require(
            len(self.variables) == len(set(self.variables)) == size,
            f"variables must be {size} different names, one for each state variable",
        )

        self._scale = self._typical_sizes()
        probe = probe_states(self.initial_mean, self._scale)
        self.step = adapt("step", step, probe, batched)
        returned = self.step(probe, 0.0).shape[1]
        require(returned == size, f"step returns {returned} variables; initial_mean has {size}")
        self._tangent = tangent
        self._adjoint = adjoint
        self.has_tangent = tangent is not None
        self.has_adjoint = adjoint is not None

        if callable(observation):
            require(observation_offset is None, "observation_offset needs an observation matrix")
            self.observe: StateFunction = adapt("observation", observation, probe, batched)
        else:
            matrix = as_matrix("observation", observation, None, size)
            offset = 0.0 if observation_offset is None else observation_offset
            self.observe = LinearObservation(
                matrix, as_vector("observation_offset", offset, len(matrix))
            )
        self.observation_size = self.observe(probe, 0.0).shape[1]
        self.observation_covariance = as_covariance(
            "observation_covariance", observation_covariance, self.observation_size
        )
        try:
            self._sensor = Sensor(
                self.observe, self.observation_covariance, observation_jacobian, self._scale
            )
        except np.linalg.LinAlgError:
            raise InputError(
                "observation_covariance has a zero or negative eigenvalue; give every observation "
                "a positive variance, and correlations below 1"
            ) from None

    @property
    def sensor(self) -> Sensor:
        """The observation equation in the whitened form that filters use."""
        return self._sensor

    def sample_prior(self, rng: np.random.Generator, count: int) -> Array:
        normals = rng.standard_normal((count, self.initial_factor.shape[1]))
        return self.initial_mean + normals @ self.initial_factor.T

    def advance(self, states: Array, index: int, noise: Array | None = None) -> Array:
        """Go from step `index` to the next, with standard-normal increments `noise` `(n, rank)`."""
        stepped = self.step(states, index * self.time_step)
        if noise is None or self.rank == 0:
            return stepped
        return self.add_noise(stepped, noise)

    def add_noise(self, states: Array, noise: Array) -> Array:
        forced = noise @ self._noise_rows
        forced += states
        return forced

    def tangent(self, states: Array, index: int, directions: Array) -> Array:
        """The derivative of step `index` along `directions` `(n, q, m)`."""
        if directions.size == 0:
            return directions
        time = index * self.time_step
        if self._tangent is None:
            return differences(self.step, states, time, directions, self._scale)
        return self._tangent(states, time, directions)

    def adjoint(self, states: Array, index: int, covectors: Array) -> Array:
        """The transpose of `tangent`. Only for models with `has_adjoint`."""
        if self._adjoint is None:
            raise InputError("this model has no adjoint; pass adjoint= to Model")
        return self._adjoint(states, index * self.time_step, covectors)

    def forced_and_unforced(self) -> tuple[Array, Array]:
        """Orthonormal bases of the directions that the noise does and does not reach.

        `state @ forced` and `state @ unforced` are the paper's variables x and y.
        """
        vectors, values, _ = np.linalg.svd(self.noise_factor)
        rank = np.count_nonzero(values > values.max(initial=0) * self.size * np.finfo(float).eps)
        return vectors[:, :rank], vectors[:, rank:]

    def _typical_sizes(self) -> Array:
        spread = np.linalg.norm(np.hstack([self.initial_factor, self.noise_factor]), axis=1)
        sizes = np.maximum(np.abs(self.initial_mean), spread)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _factor(
    name: str, factor: ArrayLike | None, covariance: ArrayLike | None, size: int, threshold: float
) -> Array:
    if covariance is not None:
        require(factor is None, f"give {name}_factor or {name}_covariance, not both")
        return covariance_factor(f"{name}_covariance", covariance, size, threshold)
    if factor is None:
        return np.zeros((size, 0))
    matrix = as_matrix(f"{name}_factor", factor, size, None)
    return np.ascontiguousarray(matrix[:, matrix.any(axis=0)])
