"""Exact derivatives for a model written with JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError
from implicitda.models.model import Model


def jax_model(*, step: Callable[[Any, Any], Any], observation: Any, **arguments: Any) -> Model:
    """A `Model` from a `step(state, time)` written with `jax.numpy` for one state.

    A callable `observation` is differentiated too. The other arguments are `Model`'s. This turns
    on JAX's 64-bit mode for the whole process.
    """
    try:
        import jax
    except ImportError:
        raise InputError("jax_model needs JAX; install this package's `jax` extra") from None
    jax.config.update("jax_enable_x64", True)  # type: ignore[no-untyped-call]

    def tangent(state: Any, time: Any, directions: Any) -> Any:
        return jax.vmap(jax.linearize(lambda x: step(x, time), state)[1])(directions)

    def adjoint(state: Any, time: Any, covectors: Any) -> Any:
        return jax.vmap(jax.vjp(lambda x: step(x, time), state)[1])(covectors)[0]

    def batched(function: Callable[..., Any], vectors: int = 0) -> Callable[..., Array]:
        compiled = jax.jit(jax.vmap(function, in_axes=(0, None, *[0] * vectors)))

        def call(states: Array, time: float, *more: Array) -> Array:
            padded = compiled(_pad(states, 1), time, *(_pad(array, 2) for array in more))
            result = np.asarray(padded)[: len(states)]
            return np.array(result[:, : more[0].shape[1]] if more else result)

        return call

    if callable(observation):
        observe = observation

        def as_vector(state: Any, time: Any) -> Any:
            return jax.numpy.atleast_1d(observe(state, time))

        observation = batched(as_vector)
        arguments["observation_jacobian"] = batched(jax.jacobian(as_vector))
    return Model(
        step=batched(step),
        tangent=batched(tangent, 1),
        adjoint=batched(adjoint, 1),
        observation=observation,
        batched=True,
        **arguments,
    )


def _pad(array: Array, axes: int) -> Array:
    """Round the leading axes up to powers of two, because JAX compiles once for every shape."""
    extra = [(0, (1 << (size - 1).bit_length()) - size) for size in array.shape[:axes]]
    return np.pad(array, extra + [(0, 0)] * (array.ndim - axes), mode="edge")
