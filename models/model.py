"""A state-space model with noise of any rank.

    x[n+1] = step(x[n], t) + G w,    w ~ N(0, I)
    z[n]   = observe(x[n], t) + e,   e ~ N(0, R), or another distribution
    x[0]   = mean + S a,             a ~ N(0, I)

G is `(state, rank)`, and may depend on x[n] and t. Partial noise is the normal case; rank = state
is full noise and rank 0 a perfect model. Nothing in the package inverts G Gᵀ.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import (
    EIGENVALUE_THRESHOLD,
    MOST_DENSE_NUMBERS,
    Array,
    Sealed,
    Sparse,
    is_sparse,
)
from implicitda.models.assembly import assemble, voided_by
from implicitda.models.errors import InputError
from implicitda.models.fields import Field, FieldsLike
from implicitda.models.geometry import Geometry
from implicitda.models.grid_geometry import Gridded
from implicitda.models.observing.sensor import Sensor
from implicitda.models.stepping.dynamics import Dynamics
from implicitda.models.stepping.functions import Batched, StateFunction
from implicitda.models.stepping.timeline import Inputs, Timeline
from implicitda.models.uncertainty.bounds import Bounds, within
from implicitda.models.uncertainty.noise import Constant, Noise, NoiseLike
from implicitda.models.uncertainty.parameters import Parameters
from implicitda.models.uncertainty.prior import Gaussian, Prior
from implicitda.models.uncertainty.rows import DenseRows, Rows

ErrorDistribution = Literal["gaussian", "student-t", "laplace", "poisson"]

_PARTS = {"sensor", "prior", "geometry"}
# Programs may have attributes of their own by these names, from before they were arguments.
_LATER = {"parameters", "bounds", "grid"}
_DERIVED = {"size", "rank", "field_slices", "has_tangent", "has_adjoint"} | _PARTS


class Model:
    """A state-space model: dynamics, noise, observations and prior.

        Model(step=lambda x, t: 0.9 * x, noise_covariance=0.1, observation=1.0,
              observation_covariance=0.5, initial_mean=0.0, initial_covariance=1.0)

    `step(states, time)` goes one `time_step` on, without noise. It and a callable
    `observation(states, time)` take a batch `(n, m)` or one state `(m,)`; unless `batched` says
    which, a trial call finds out. `observation` may instead be a `(k, m)` matrix, with an
    `observation_offset`. `fields` name parts of the state, and `variables` each variable.

    Give one step's noise as `noise_factor` `(m, rank)` or `noise_covariance`, and the prior around
    `initial_mean` as `initial_factor` or `initial_covariance`; leave one out for none. A covariance
    may be a number, a diagonal or a singular matrix, and loses the eigenvalues below
    `eigenvalue_threshold` times the largest. The noise may be a function of `(time)` or
    `(states, time)`, and `observation_covariance` one of `(time)`.

    A function asks for more by a further parameter with no default: `inputs` for the known inputs,
    `dt` for the step's length, which may then be anything up to `longest_step`, and `rng` for a
    generator, if `step` draws its own noise.

    Errors follow `observation_distribution`, with `observation_degrees` for Student's t. Or
    `observation_log_density(states, values, time)` gives `log p(z | x)` itself, for
    `observation_size` values. `observation_period` marks angles.

    For a large state, any matrix may be one of scipy's sparse ones, `observation_indices` may list
    the variables that are seen, and `initial_samples` may be states `(n, m)` or a function of
    `(rng, count)`. Local filters need `positions`, `(m,)` or `(m, dimensions)`, and for an
    observation that is a function, `observation_positions`; NaN means none. Distances wrap around
    any `period`, unless `distance(first, second)` gives them, row by row.

    `tangent` and `adjoint` map `(states (n, m), time, vectors (n, q, m))` to `(n, q, m)`, and
    `observation_jacobian` maps `(states, time)` to `(n, k, m)`. Differences stand in for any that
    is left out.

    `parameters` are uncertain constants, which every filter estimates along with the state, as in
    `{"rho": {"mean": 24, "std": 3, "lower": 0}}`. A function of the states that has an argument
    `parameters` gets their values by name, with one for each state.

    `bounds=(lower, upper)` are numbers, arrays or mappings by field, and None for none. The prior
    is truncated to them, and a step that would cross one is reflected.

    A `grid`, from `pipeline.Grid`, gives the fields and their positions. The prior may then be
    given as datasets, and the observation left out, for data that come as `Points`.

    `data_files` are the files or folders that the model reads. A store notes their digests, and
    refuses to mix results from two versions of them.

    Assigning to an argument's name rebuilds the model with it; `replace` returns a changed copy.
    """

    size: int
    rank: int
    time_step: float
    longest_step: float
    initial_mean: Array
    prior: Prior
    geometry: Geometry | None
    fields: tuple[Field, ...]
    field_slices: dict[str, slice]
    variables: tuple[str, ...]
    step: Batched
    observe: StateFunction
    observation_size: int
    has_tangent: bool
    has_adjoint: bool
    sensor: Sensor
    data_files: tuple[Path, ...]
    _given: dict[str, Any]
    _timeline: Timeline
    _dynamics: Dynamics
    _noise: Noise
    _first_noise: Rows
    _parameters: Parameters | None = None
    _bounds: Bounds | None = None
    _augmented = 0

    def __init__(
        self,
        *,
        step: Callable[..., Any],
        initial_mean: ArrayLike | None = None,
        observation: Callable[..., Any] | ArrayLike | None = None,
        observation_covariance: Callable[..., Any] | ArrayLike | None = None,
        noise_factor: NoiseLike | None = None,
        noise_covariance: NoiseLike | None = None,
        initial_factor: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        initial_samples: Callable[..., Any] | ArrayLike | None = None,
        observation_indices: Callable[..., Any] | ArrayLike | None = None,
        observation_offset: ArrayLike | None = None,
        observation_size: int | None = None,
        observation_period: ArrayLike | None = None,
        observation_distribution: ErrorDistribution = "gaussian",
        observation_degrees: float | None = None,
        observation_log_density: Callable[..., Any] | None = None,
        inputs: Inputs | None = None,
        eigenvalue_threshold: float = EIGENVALUE_THRESHOLD,
        time_step: float = 1.0,
        longest_step: float | None = None,
        fields: FieldsLike | None = None,
        variables: Sequence[str] | None = None,
        positions: ArrayLike | None = None,
        observation_positions: Callable[..., Any] | ArrayLike | None = None,
        period: ArrayLike | None = None,
        distance: Callable[..., Any] | None = None,
        batched: bool | None = None,
        tangent: Callable[..., Any] | None = None,
        adjoint: Callable[..., Any] | None = None,
        observation_jacobian: Callable[..., Any] | None = None,
        data_files: Sequence[str | PathLike[str]] = (),
        parameters: Mapping[str, Mapping[str, float]] | None = None,
        bounds: Any = None,
        grid: Gridded | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        vars(self).update(assemble(given))

    def replace(self, **changes: Any) -> Self:
        """A copy with other values for some of the arguments."""
        void = voided_by(changes, self._given)
        given = self._given | void | changes
        if "initial_mean" not in changes:  # the prior's arrays may have been changed in place
            has_own = given["initial_samples"] is not None and not callable(
                given["initial_samples"]
            )
            given["initial_mean"] = None if has_own else self.initial_mean
        is_dense = isinstance(self.prior, Gaussian) and isinstance(self.prior.rows, DenseRows)
        if is_dense and not {"initial_factor", "initial_covariance"} & {*changes, *void}:
            given |= {"initial_factor": self.initial_factor, "initial_covariance": None}
        changed = copy(self)
        vars(changed).update(assemble(given))
        return changed

    def __setattr__(self, name: str, value: Any) -> None:
        is_built, argument = "_given" in vars(self), "observation" if name == "observe" else name
        is_own = is_built and name in _LATER and self._given[name] is None
        if is_built and argument in self._given and not is_own:
            vars(self).update(vars(self.replace(**{argument: value})))
        elif is_built and name in _DERIVED:
            raise InputError(f"a model's {name} follows from its arguments; assign to one of those")
        else:
            super().__setattr__(name, value)

    @property
    def noise_factor(self) -> Array:
        """`(m, rank)`. For noise that changes, this is the first step's, at the initial mean."""
        return _sealed(self._first_noise.as_factor())

    @property
    def observation_covariance(self) -> Array:
        """`(k, k)`, at time 0."""
        covariance = self.sensor.covariance_at(self._timeline.at_time(0.0))
        if covariance.ndim == 1 and len(covariance) ** 2 > MOST_DENSE_NUMBERS:
            from scipy.sparse import diags_array

            covariance = diags_array(covariance)
        return _sealed(covariance if covariance.ndim == 2 else np.diag(covariance))

    @property
    def initial_factor(self) -> Array:
        """`(m, rank)`. Like the other matrices, it is sparse if it would be very large."""
        rows = self.prior.moments.rows
        return rows.as_factor() if isinstance(rows, DenseRows) else _sealed(rows.as_factor())

    @property
    def positions(self) -> Array | None:
        """`(m, dimensions)`."""
        return None if self.geometry is None else Sealed.of(self.geometry.positions)

    @property
    def timeline(self) -> Timeline:
        return self._timeline

    @property
    def takes_any_step(self) -> bool:
        return "dt" in self.step.asking.wants

    @property
    def draws_own_noise(self) -> bool:
        return self.step.is_random or "rng" in self.step.asking.wants

    @property
    def noise_depends_on_state(self) -> bool:
        return self._noise.depends_on_state

    def sample_prior(self, rng: np.random.Generator, count: int) -> Array:
        """`(count, m)` states."""
        prior, states = self.prior, self.prior.sample(rng, count)
        if self._bounds and isinstance(prior, Gaussian):
            return within(states, prior.typical, prior.spread, self._bounds)
        return self._bounds.reflected(states) if self._bounds else states

    def advance(
        self,
        states: Array,
        index: int,
        noise: Array | None = None,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """Go from step `index` to the next, with standard-normal increments `noise` `(n, rank)`.

        Only a step that draws its own noise uses `rng`.
        """
        moment = self._timeline.at(index)
        if rng is not None and "rng" in self.step.asking.wants:
            moment = moment._replace(rng=rng)
        stepped = self.step.call(states, moment)
        if noise is not None and self.rank:
            forced = self.noise_at(states, index).times(noise)
            forced += stepped
            stepped = forced
        return self._bounds.reflected(stepped) if self._bounds else stepped

    def noisy_step(self, states: Array, index: int, rng: np.random.Generator) -> Array:
        """`advance`, with all its noise drawn from `rng`."""
        noise = rng.standard_normal((len(states), self.rank))
        # A subclass's `advance` need not know of rng.
        return self.advance(states, index, noise, *[rng] * self.draws_own_noise)

    def noise_at(self, states: Array, index: int) -> Rows:
        """Gᵀ for step `index`, in the form that it was given in."""
        if isinstance(self._noise, Constant) and self._timeline.times is None:
            return self._noise.usual
        rows = self._noise.rows(states, self._timeline.at(index))
        if rows.rank != self.rank:
            raise InputError(
                f"noise_factor has {rows.rank} columns at step {index}, and had {self.rank} "
                "at the start; keep their number, with columns of zeros where there is less noise"
            )
        return rows

    def noise_rows(self, states: Array, index: int) -> Array:
        """The same as `(rank, m)`, or as `(n, rank, m)` if it depends on `states`."""
        return self.noise_at(states, index).dense

    def add_noise(self, states: Array, noise: Array) -> Array:
        """With the first step's factor; `advance` follows noise that changes."""
        forced = self._first_noise.times(noise.reshape(prod(noise.shape[:-1]), self.rank))
        return forced.reshape(*noise.shape[:-1], self.size) + states

    def tangent(self, states: Array, index: int, directions: Array) -> Array:
        """The derivative of step `index`, without its noise, along `directions` `(n, q, m)`."""
        return self._dynamics.tangent(states, self._timeline.at(index), directions)

    def adjoint(self, states: Array, index: int, covectors: Array) -> Array:
        """The transpose of `tangent`. Only for models with `has_adjoint`."""
        return self._dynamics.adjoint(states, self._timeline.at(index), covectors)

    def forced_and_unforced(self) -> tuple[Array, Array]:
        """Orthonormal bases of the directions that the noise does and does not reach.

        `state @ forced` and `state @ unforced` are the paper's variables x and y.
        """
        vectors, values, _ = np.linalg.svd(np.asarray(self.noise_factor))
        rank = np.count_nonzero(values > values.max(initial=0) * self.size * np.finfo(float).eps)
        return vectors[:, :rank], vectors[:, rank:]


def _sealed(matrix: Array | Sparse) -> Array:
    found: Array = matrix.copy() if is_sparse(matrix) else Sealed.of(matrix)
    return found
