"""State augmentation: the model that a filter runs, when it must estimate more than the state.

Its variables are `[x, θ, b]`: the state, the uncertain parameters and, if wanted, a bias.

    x' = step(x; θ) + b + G w,    θ' = θ,    b' = b

The user's functions only get values within the bounds. A point outside stands for its reflection.
A Gaussian has tails there, so for it each function f is instead `continued` through the bound, as
`2 f(clipped) - f(reflected)`, which leaves a linear one as it is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, is_sparse
from implicitda.models.errors import require
from implicitda.models.fields import Field
from implicitda.models.geometry import Geometry
from implicitda.models.grid_geometry import GridGeometry
from implicitda.models.model import Model
from implicitda.models.observing.density import LogDensity
from implicitda.models.observing.sensor import Sensor
from implicitda.models.parts import ordered_members
from implicitda.models.records import changed
from implicitda.models.stepping.differences import Differences, differences
from implicitda.models.stepping.dynamics import Dynamics
from implicitda.models.stepping.functions import Asking, Batched
from implicitda.models.stepping.timeline import Moment
from implicitda.models.uncertainty.bounds import Bounds
from implicitda.models.uncertainty.noise import Constant, Noise
from implicitda.models.uncertainty.parameters import Parameters
from implicitda.models.uncertainty.prior import Gaussian, Prior
from implicitda.models.uncertainty.rows import DenseRows, DiagonalRows, Rows, padded

# Of a variable's usual size. A bound itself is often no value for a model, as zero for a logarithm.
_MARGIN = 1e-5
_NONE = Parameters((), np.zeros(0), np.zeros(0), Bounds.endless(0))

_Function = Callable[[Array, Moment], Array]


@dataclass(frozen=True, eq=False)
class Augmentation:
    """With `reflects_observed`, a linear observation sees the reflection too, as weights must."""

    given: Model
    has_bias: bool
    is_continued: bool
    reflects_observed: bool

    @property
    def parameters(self) -> Parameters:
        return self.given._parameters or _NONE

    @cached_property
    def slices(self) -> tuple[slice, slice, slice]:
        """Of x, θ and b."""
        size = self.given.size
        end = size + len(self.parameters.names)
        return slice(size), slice(size, end), slice(end, end + size * self.has_bias)

    @cached_property
    def bounds(self) -> Bounds | None:
        """Of x and θ."""
        state = self.given._bounds or Bounds.endless(self.given.size)
        both = Bounds.joined(state, self.parameters.bounds)
        return both if both.is_bounded.any() else None

    @cached_property
    def all_bounds(self) -> Bounds | None:
        """Of x, θ and b."""
        bias = self.slices[2]
        return self.bounds and Bounds.joined(self.bounds, Bounds.endless(bias.stop - bias.start))

    @cached_property
    def model(self) -> Model:
        given, size = self.given, self.slices[2].stop
        if size == given.size and not self.bounds:
            return given
        require(
            type(given).advance is Model.advance,
            "parameters, bounds and a learnt bias act on step, which this subclass's own advance "
            "would bypass; give Model that function as its step",
        )
        prior = _Joined(self)
        derivatives = given._dynamics.given_tangent, given._dynamics.given_adjoint
        step = self._batched(self._step, given.step.asking, *derivatives)
        step = replace(step, is_random=given.step.is_random)
        typical = partial(prior.sample, np.random.default_rng(0), 2)
        tangent, adjoint = (
            each and self._asking(function, step.asking)
            for function, each in zip((self._tangent, self._adjoint), derivatives, strict=True)
        )
        more = size - given.size
        plain = object.__new__(Model)
        vars(plain).update(vars(given))
        return changed(
            plain,
            size=size,
            variables=(*given.variables, *(f"augmented {each}" for each in range(more))),
            fields=(*given.fields, *[Field("augmented", np.arange(float(more)))] * bool(more)),
            initial_mean=prior.typical,
            prior=prior,
            geometry=given.geometry and self._placed(given.geometry),
            step=step,
            observe=(sensor := self.sensor(given.sensor, typical)).observe,
            sensor=sensor,
            _dynamics=Dynamics(
                step, tangent, adjoint, Differences(step, self._scale, typical, True)
            ),
            _noise=self._noise(given._noise, 1.0),
            _first_noise=padded(given._first_noise, more),
            _parameters=None,
            # An ensemble's members are states, so their steps are reflected as the model's are.
            _bounds=None if self.is_continued or self.reflects_observed else self.all_bounds,
            _augmented=more,
        )

    def with_noise(self, size: float | Array) -> Model:
        """A number multiplies the model's own noise, and deviations `(m,)` stand in for it."""
        given, model = self.given, self.model
        if isinstance(size, float):
            noise, first = self._noise(given._noise, size), model._first_noise.scaled(size)
        else:
            first = padded(DiagonalRows(size), model.size - given.size)
            noise = Constant(first, given.time_step)
        return changed(model, _noise=noise, _first_noise=first, rank=first.rank)

    @cached_property
    def _scale(self) -> Array:
        state, prior = self.given.sensor.state_scale, self.parameters
        return np.hstack(
            [state, np.maximum(np.abs(prior.mean), prior.std), *[state] * self.has_bias]
        )

    def _placed(self, geometry: Geometry) -> Geometry:
        own, nowhere = np.arange(self.given.size), np.full(len(self.parameters.names), -1)
        found = geometry.taken(np.hstack([own, nowhere, *[own] * self.has_bias]))
        if isinstance(found, GridGeometry):  # a field's bias is a field of its own
            found.field[self.slices[2]] += len(found.names)
        return found

    def _batched(self, function: _Function, *originals: Asking | None) -> Batched:
        return Batched(self._asking(function, *originals), self.given.timeline)

    def _asking(self, function: Callable[..., Array], *originals: Asking | None) -> Asking:
        """`function` takes a moment, and gets all of it that the `originals` want."""
        wants = {name for each in originals if each for name in each.wants} - {"parameters"}
        return Asking(partial(self._at_time, function), tuple(sorted(wants)))

    def _at_time(
        self, function: Callable[..., Array], states: Array, time: float, *more: Array, **asked: Any
    ) -> Array:
        return function(states, Moment(time, **{"dt": self.given.time_step, **asked}), *more)

    def _inside(self, states: Array) -> Array:
        """x and θ, reflected."""
        own = states[:, : self.slices[1].stop]
        return self.bounds.reflected(own) if self.bounds else own

    def _terms(self, states: Array) -> Iterator[tuple[Any, Any, Array, Any]]:
        """A function is a sum over these: rows, their weight, points, and the points' slopes."""
        own = states[:, : self.slices[1].stop]
        if not (self.bounds and (is_outside := self.bounds.is_outside(own)).any()):
            yield slice(None), 1.0, own, 1.0
            return
        rows = is_outside.any(axis=1) & self.is_continued
        signs, slopes = np.where(rows, -1.0, 1.0), np.where(is_outside, -1.0, 1.0)
        edges = np.where(is_outside, self._clipped(own), own)
        mirrored = self._inside(2 * edges - own if self.is_continued else own)
        yield slice(None), signs[:, None, None], mirrored, slopes[:, None]
        if rows.any():
            yield rows, 2.0, edges[rows], ~is_outside[rows, None]

    def _clipped(self, own: Array) -> Array:
        assert self.bounds is not None
        return self.bounds.clipped(own, _MARGIN * self._scale[: own.shape[1]])

    def _split(self, points: Array, moment: Moment) -> tuple[Array, Moment]:
        state, constants, _ = self.slices
        if self.parameters.names:
            moment = moment._replace(parameters=self.parameters.named(points[:, constants]))
        return np.array(points[:, state]), moment

    def _summed(self, function: _Function, states: Array, moment: Moment) -> Array:
        (_, signs, points, _), *edges = self._terms(states)
        found = np.reshape(signs, (-1, 1)) * function(*self._split(points, moment))
        for rows, weight, points, _ in edges:
            found[rows] += weight * function(*self._split(points, moment))
        return found

    def _step(self, states: Array, moment: Moment) -> Array:
        state, _, bias = self.slices
        found = states.copy()
        found[:, state] = self._summed(self.given.step.call, states, moment)
        if self.has_bias:
            found[:, state] += moment.dt / self.given.time_step * states[:, bias]
        return found

    def _by_parameters(self, points: Array, moment: Moment) -> Array:
        """The step's derivative, `(n, p, m)`."""
        count, size = points.shape
        axes = np.eye(len(self.parameters.names), size, self.given.size)
        if not len(axes):
            return np.zeros((count, 0, self.given.size))

        def step(points: Array, time: float) -> Array:
            return self._summed(self.given.step.call, points, moment)

        axes = np.broadcast_to(axes, (count, *axes.shape))
        return differences(step, points, moment.time, axes, self._scale[:size])

    def _tangent(self, states: Array, moment: Moment, directions: Array) -> Array:
        state, constants, bias = self.slices
        found = directions.copy()
        found[..., state] = 0.0
        if self.has_bias:
            found[..., state] = moment.dt / self.given.time_step * directions[..., bias]
        for rows, weight, points, slopes in self._terms(states):
            own = slopes * directions[rows, :, : constants.stop]
            moved = self.given._dynamics.tangent(*self._split(points, moment), own[..., state])
            if self.parameters.names:
                moved = moved + own[..., constants] @ self._by_parameters(points, moment)
            found[rows, :, state] += weight * moved
        return found

    def _adjoint(self, states: Array, moment: Moment, covectors: Array) -> Array:
        state, constants, bias = self.slices
        found = covectors.copy()
        found[..., state] = 0.0
        if self.has_bias:
            found[..., bias] += moment.dt / self.given.time_step * covectors[..., state]
        for rows, weight, points, slopes in self._terms(states):
            own = covectors[rows, :, state]
            pulled = self.given._dynamics.adjoint(*self._split(points, moment), own)
            both = np.concatenate([pulled, own @ self._by_parameters(points, moment).mT], axis=2)
            found[rows, :, : constants.stop] += weight * slopes * both
        return found

    def sensor(self, sensor: Sensor, typical: Callable[[], Array]) -> Sensor:
        """One of the given model's, for the augmented states."""
        observe = sensor.observe
        if (density := sensor.density) is not None:
            wants = tuple(each for each in density.function.wants if each != "parameters")
            density = LogDensity(Asking(self._log_density, wants))
        elif isinstance(observe, Batched):
            observe = self._batched(partial(self._summed, sensor.exact), observe.asking)
        elif self.reflects_observed and self.given._bounds:
            observe = self._batched(partial(self._summed, sensor.exact))
        else:
            observe = replace(observe, matrix=_widened(observe.matrix, len(self._scale)))
        found = Differences(observe, self._scale, typical)
        return replace(
            sensor,
            differences=found,
            observe=observe,
            jacobian=None,
            density=density,
            _whitenings={},
        )

    def _log_density(self, states: Array, values: Array, time: float, **asked: Any) -> Array:
        """A continued density could grow without end, so it stays level instead."""
        assert self.given.sensor.density is not None
        own = states[:, : self.slices[1].stop]
        points = self._clipped(own) if self.is_continued and self.bounds else self._inside(own)
        points, moment = self._split(points, Moment(time, **{"dt": self.given.time_step, **asked}))
        return self.given.sensor.density.of(values, moment)(points)

    def _noise(self, noise: Noise, factor: float) -> Noise:
        if isinstance(noise, Constant):
            rows = padded(noise.usual.scaled(factor), self.slices[2].stop - self.given.size)
            return Constant(rows, noise.time_step)
        return _Changing(self, factor)


def _widened(matrix: Any, size: int) -> Any:
    if not is_sparse(matrix):
        return np.pad(matrix, ((0, 0), (0, size - matrix.shape[1])))
    matrix = matrix.copy()
    matrix.resize(matrix.shape[0], size)
    return matrix


@dataclass(frozen=True, eq=False)
class _Changing:
    of: Augmentation
    factor: float

    @property
    def depends_on_state(self) -> bool:
        return self.of.given.noise_depends_on_state

    def rows(self, states: Array, moment: Moment) -> Rows:
        rows = self.of.given._noise.rows(*self.of._split(self.of._inside(states), moment))
        return padded(rows.scaled(self.factor), states.shape[1] - self.of.given.size)


@dataclass(frozen=True, eq=False)
class _Joined:
    """The prior. The bias starts as zero for certain, and gets its spread from the data."""

    of: Augmentation

    @property
    def typical(self) -> Array:
        return self.after(self.of.given.prior.typical, self.of.parameters.mean)

    @property
    def spread(self) -> Array:
        return self.after(self.of.given.prior.spread, self.of.parameters.std)

    @cached_property
    def moments(self) -> Gaussian:
        state, prior = self.of.given.prior.moments, self.of.parameters
        rows, count = state.rows.dense, len(prior.names)
        own = self.after(rows, np.zeros((len(rows), count)))
        constants = self.after(np.zeros((count, rows.shape[1])), np.diag(prior.std))
        return Gaussian(
            self.after(state.typical, prior.mean), DenseRows(np.vstack([own, constants]))
        )

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.after(
            self.of.given.sample_prior(rng, count), self.of.parameters.sample(rng, count)
        )

    def ordered(self, rng: np.random.Generator, count: int) -> Array:
        states = ordered_members(self.of.given, rng, count)
        return self.after(states, self.of.parameters.sample(rng, count))

    def without(self, state: Array) -> Prior:
        return self

    def after(self, states: Array, constants: Array) -> Array:
        return np.hstack([states, constants, *[np.zeros_like(states)] * self.of.has_bias])
