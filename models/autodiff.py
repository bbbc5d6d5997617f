"""A model written with JAX: exact derivatives, and whole windows compiled at once."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError
from implicitda.models.model import Model
from implicitda.models.records import changed
from implicitda.models.stepping.functions import Asking, agree, probe_states
from implicitda.models.stepping.fused import Fused
from implicitda.models.stepping.timeline import Moment

_FEW_VARIABLES = 12
_BY_STATE = {"parameters"}
# XLA would share more out among threads, at a loss.
_STATES_AT_ONCE = 4000


def jax_model(*, step: Callable[..., Any], observation: Any = None, **arguments: Any) -> Model:
    """A `Model` from a `step(state, time)` written with `jax.numpy` for one state.

    It may take `dt`, `inputs` and `parameters`, as any step may. A callable `observation` is
    differentiated too. All the steps between two observations are one compiled call, if the noise
    is constant or a `noise_factor(state, time)` written with JAX. The other arguments are
    `Model`'s. This turns on JAX's 64-bit mode for the whole process.
    """
    _use_doubles()
    import jax

    if callable(observation):
        asking = Asking.of(observation, 2)

        def as_vector(state: Any, time: Any, **more: Any) -> Any:
            return jax.numpy.atleast_1d(asking.function(state, time, **more))

        observation = Asking(_batched(as_vector), asking.wants)
        arguments["observation_jacobian"] = Asking(_batched(jax.jacobian(as_vector)), asking.wants)

    def built(noise: Asking | None) -> Model:
        steps = _Compiled(Asking.of(step, 2), noise)
        given = {e: Asking(getattr(steps, e), steps.wants) for e in ("step", "tangent", "adjoint")}
        given |= {"noise_factor": Asking(steps.noise_factor, noise.wants)} if noise else {}
        return Model(**{**arguments, **given, "observation": observation, "batched": True})

    model = built(None)
    if model.noise_depends_on_state and arguments.get("noise_factor") is not None:
        with suppress(Exception):  # a function that JAX cannot trace is called between the steps
            whole = built(Asking.of(arguments["noise_factor"], 2))
            probe = probe_states(model.initial_mean, model.sensor.state_scale)
            model = (
                whole if agree(whole.noise_rows(probe, 0), model.noise_rows(probe, 0)) else model
            )
    return model


def _use_doubles() -> None:
    try:
        import jax
    except ImportError:
        raise InputError("jax_model needs JAX; install this package's `jax` extra") from None
    jax.config.update("jax_enable_x64", True)  # type: ignore[no-untyped-call]


class _Compiled(Fused):
    """The step, with any `noise` function of the state, and their derivatives."""

    is_compiled = True
    _moments: Any = None
    _normals: Any = None

    def __init__(self, step: Asking, noise: Asking | None) -> None:
        import jax
        import jax.numpy as jnp

        self.wants = step.wants

        def plain(state: Any, time: Any, **more: Any) -> Any:
            return jnp.asarray(step.function(state, time, **more), float)

        def forced(moment: Moment, scale: Any, state: Any, normals: Any) -> Any:
            stepped = plain(state, moment.time, **{e: getattr(moment, e) for e in step.wants})
            if noise is None or scale.ndim == 2 or not normals.size:
                return stepped + normals @ scale if normals.size else stepped
            factor = jnp.asarray(noise.at(moment)(state, moment.time)).reshape(len(state), -1)
            return stepped + scale * (factor * normals).sum(axis=1)

        def advance(moments: Moment, scale: Any, normals: Any, index: Any, states: Any) -> Any:
            def moved(state: Any, normals: Any) -> Any:
                moment = jax.tree.map(lambda each: each[index], moments)
                return _apart(forced(moment, scale, jnp.asarray(state), normals))

            return jax.vmap(moved, (-1, 0), -1)(states, normals[index])

        def ends(moments: Moment, count: Any, scale: Any, states: Any, normals: Any) -> Any:
            one = partial(advance, moments, scale, normals)
            return jnp.asarray(jax.lax.fori_loop(0, count, one, _apart(states.T))).T

        def window(moments: Moment, count: Any, scale: Any, states: Any, normals: Any) -> Any:
            """The ends and the path, in a form that can be differentiated."""

            def one(states: Any, index: Any) -> Any:
                moved = partial(advance, moments, scale, normals, index)
                states = jax.lax.cond(index < count, moved, lambda same: same, states)
                return states, jnp.asarray(states)

            last, path = jax.lax.scan(one, _apart(states.T), jnp.arange(len(normals)))
            return jnp.asarray(last).T, path.transpose(2, 0, 1)

        def push(given: Any, states: Any, normals: Any, *vectors: Any) -> Any:
            linear = jax.linearize(lambda *at: window(*given, *at)[0], states, normals)[1]
            return jax.vmap(linear, (1, 2), 1)(*vectors)

        def pull(given: Any, states: Any, normals: Any, covectors: Any) -> Any:
            transposed = jax.vjp(lambda *at: window(*given, *at)[0], states, normals)[1]
            pulled, by_noise = jax.vmap(transposed, 1, (1, 2))(covectors)
            return pulled, by_noise.transpose(1, 2, 0, 3)

        def tangent(state: Any, time: Any, directions: Any, **more: Any) -> Any:
            return jax.vmap(jax.linearize(lambda x: plain(x, time, **more), state)[1])(directions)

        def adjoint(state: Any, time: Any, covectors: Any, **more: Any) -> Any:
            return jax.vmap(jax.vjp(lambda x: plain(x, time, **more), state)[1])(covectors)[0]

        self._single = [_batched(plain), _batched(tangent), _batched(adjoint)]
        self._single += [_batched(noise.function)] if noise else []
        self._whole, self._ends = jax.jit(window), jax.jit(ends)
        self._push, self._pull = jax.jit(push), jax.jit(pull)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _use_doubles()  # a worker's process has not called `jax_model`
        vars(self).update(state)

    def step(self, *given: Any, **more: Any) -> Array:
        return self._single[0](*given, **more)

    def tangent(self, *given: Any, **more: Any) -> Array:
        return self._single[1](*given, **more)

    def adjoint(self, *given: Any, **more: Any) -> Array:
        return self._single[2](*given, **more)

    def noise_factor(self, *given: Any, **more: Any) -> Array:
        return self._single[3](*given, **more)

    @property
    def rows(self) -> int:
        return _STATES_AT_ONCE

    def over(self, moments: Iterable[Moment], normals: Array | None = None) -> Fused:
        time, dt, inputs, *_ = zip(*moments, strict=True)
        columns = (
            None if e[0] is None else _pad(np.array(e, float), 0, finely=True)
            for e in (time, dt, inputs)
        )
        return changed(self, _moments=(Moment(*columns), len(time)), _normals=normals)  # type: ignore[arg-type]

    def run(self, states: Array, normals: Array, noise: Array, path: Array | None = None) -> Array:
        given = *self._moments, noise, _pad(states, 0), _by_step(normals)
        if path is None:
            return _cut(self._ends(*given), len(states))
        ends, whole = self._whole(*given)
        path[:] = _cut(whole, *path.shape[:2])
        return _cut(ends, len(states))

    def push(self, path: Array, directions: Array, normals: Array, noise: Array) -> Array:
        vectors = _pad(directions, 0, 1), _by_step(_pad(normals, 1))
        return _cut(self._push(*self._at(path, noise), *vectors), *directions.shape[:2])

    def pull(self, path: Array, covectors: Array, noise: Array) -> tuple[Array, Array]:
        pulled, by_noise = self._pull(*self._at(path, noise), _pad(covectors, 0, 1))
        counts = covectors.shape[:2]
        return _cut(pulled, *counts), _cut(by_noise, *counts, path.shape[1])

    def _at(self, path: Array, noise: Array) -> tuple[Any, Array, Array]:
        return (*self._moments, noise), _pad(path[:, 0], 0), _by_step(self._normals)


def _apart(variables: Any) -> Any:
    """XLA vectorises best over a few variables if each has an array of its own."""
    return tuple(variables) if len(variables) <= _FEW_VARIABLES else variables


def _batched(function: Callable[..., Any]) -> Callable[..., Array]:
    import jax

    def each(states: Any, time: Any, *arrays: Any, **more: Any) -> Any:
        def one(own: Any, state: Any, *arrays: Any) -> Any:
            return function(state, time, *arrays, **more | own)

        return jax.vmap(one)({key: more[key] for key in more.keys() & _BY_STATE}, states, *arrays)

    compiled = jax.jit(each)

    def call(states: Array, time: float, *arrays: Array, **more: Any) -> Array:
        for key in more.keys() & _BY_STATE:
            more[key] = {name: _pad(each, 0) for name, each in more[key].items()}
        result = compiled(_pad(states, 0), time, *(_pad(e, 0, 1) for e in arrays), **more)
        return _cut(result, len(states), *(e.shape[1] for e in arrays))

    return call


def _pad(array: Array, *axes: int, finely: bool = False) -> Array:
    """Round these axes up to one of a few lengths, because JAX compiles once for every shape."""
    for axis in axes:
        size = array.shape[axis]
        unit = 1 << (size - 1).bit_length()
        unit = max(unit // 8, 1) if finely else unit // 32 if unit > 256 else unit
        if size % unit:
            array = array.take(np.arange(size + -size % unit), axis, mode="clip")
    return array


def _by_step(normals: Array) -> Array:
    """`(n, ..., steps, rank)`, with the steps first."""
    return _pad(_pad(np.moveaxis(normals, -2, 0), 1), 0, finely=True)


def _cut(array: Any, *counts: int) -> Array:
    return np.array(np.asarray(array)[tuple(map(slice, counts))])
