"""The example's model of cholera, and the same written with JAX."""

import sys
from importlib import import_module
from pathlib import Path

import jax.numpy as jnp

from implicitda.models import jax_model

sys.path.append(str(Path(__file__).parents[1] / "examples/cholera"))
dacca = import_module("dacca")


def with_jax():
    table, linear = dacca.schedule(), dacca.linear_part()

    def row(time):
        return jnp.asarray(table)[jnp.rint(time / dacca.STEP).astype(int)]

    def step(x, time):
        contact, outside, born, _, goes_on = row(time)
        x = [*jnp.maximum(x[:5], 0), goes_on * x[5]]
        infections = dacca.STEP * (outside + contact * x[1]) * x[0]
        new = [sum(rate * x[i] for i, rate in enumerate(each) if rate) for each in linear.T]
        return jnp.stack([new[0] + dacca.STEP * born - infections, new[1] + infections, *new[2:]])

    def noise(x, time):
        size = row(time)[3] * jnp.maximum(x[0] * x[1], 0)
        return size * jnp.array([[-1.0], [1], [0], [0], [0], [0]])

    return jax_model(step=step, noise_factor=noise, **dacca.setting())
