"""The state's distribution at the start: a Gaussian, samples, or a function that draws them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from implicitda.models.arrays import EIGENVALUE_THRESHOLD, Array, as_finite, as_matrix, as_vector
from implicitda.models.errors import require
from implicitda.models.uncertainty.factoring import as_rows
from implicitda.models.uncertainty.rows import DenseRows, Rows

_DRAWS_FOR_MOMENTS = 200


@dataclass(frozen=True, eq=False)
class Gaussian:
    typical: Array
    rows: Rows

    @property
    def spread(self) -> Array:
        return self.rows.norms

    @property
    def moments(self) -> "Gaussian":
        return self

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.typical + self.rows.times(rng.standard_normal((count, self.rows.rank)))

    def without(self, state: Array) -> "Gaussian":
        return self


class Prior(Protocol):
    @property
    def typical(self) -> Array:
        """The mean, or a state to try the model's functions on."""

    @property
    def spread(self) -> Array:
        """Each variable's, or zeros if that is not known without drawing."""

    @property
    def moments(self) -> Gaussian: ...

    def sample(self, rng: np.random.Generator, count: int) -> Array: ...

    def without(self, state: Array) -> "Prior":
        """For a twin's filter, which must not be handed the truth."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Each is drawn once. Any more come from the Gaussian with their moments."""

    states: Array

    @property
    def typical(self) -> Array:
        return self.moments.typical

    @property
    def spread(self) -> Array:
        return self.moments.spread

    @cached_property
    def moments(self) -> Gaussian:
        mean = self.states.mean(axis=0)
        return Gaussian(
            mean, DenseRows((self.states - mean) / np.sqrt(max(len(self.states) - 1, 1)))
        )

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        drawn = self.states[rng.permutation(len(self.states))[:count]]
        return np.vstack([drawn, self.moments.sample(rng, count - len(drawn))])

    def without(self, state: Array) -> "Samples":
        others = (self.states != state).any(axis=1)
        return replace(self, states=self.states[others]) if others.any() else self


@dataclass(frozen=True, eq=False)
class Sampler:
    typical: Array
    draw: Callable[[np.random.Generator, int], Any]

    @property
    def spread(self) -> Array:
        return np.zeros_like(self.typical)

    @cached_property
    def moments(self) -> Gaussian:
        return Samples(self.sample(np.random.default_rng(0), _DRAWS_FOR_MOMENTS)).moments

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return as_matrix(
            "what initial_samples returns", self.draw(rng, count), count, self.typical.size
        )

    def without(self, state: Array) -> "Sampler":
        return self


def as_prior(mean: Any, factor: Any, covariance: Any, samples: Any) -> Prior:
    if samples is None:
        require(mean is not None, "give initial_mean, or initial_samples")
        mean = as_vector("initial_mean", mean)
        return Gaussian(
            mean, as_rows("initial", factor, covariance, mean.size, EIGENVALUE_THRESHOLD)
        )
    require(
        factor is None and covariance is None,
        "initial_samples stand in for initial_factor and initial_covariance; leave those out",
    )
    if callable(samples):
        require(mean is not None, "a function as initial_samples needs a usual state, initial_mean")
        return Sampler(as_vector("initial_mean", mean), samples)
    require(mean is None, "initial_samples have a mean of their own; leave out initial_mean")
    states = as_finite("initial_samples", samples)
    require(
        states.ndim in (1, 2) and states.size and len(states) > 1,
        "initial_samples must have a row for each of two or more states",
    )
    return Samples(states.reshape(len(states), -1))
