"""A `jax_model`'s compiled windows give what the same model gives in numpy, step by step."""

import numpy as np
import pytest

from implicitda.filters import (
    SIR,
    Implicit,
    ImplicitEnsemble,
    ImplicitMixture,
    Kalman,
    WeakVariational,
)
from implicitda.flows import on_workers
from implicitda.models import Model, check_model, jax_model
from implicitda.models.parts import fused_steps
from implicitda.pipeline import assimilate

jnp = pytest.importorskip("jax.numpy")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = {"times": [0.3, 0.35, 1.25, 1.6], "inputs": [0.0, 1.0, -1.0, 0.5]}
VALUES = [1.1, np.nan, 0.9, 0.4]


def pendulum(xp, noise):
    def step(x, t, dt, inputs):
        return xp.array([x[0] + dt * x[1], x[1] + dt * (inputs[0] * xp.cos(t) - xp.sin(x[0]))])

    noises = {
        "none": None,
        "constant": [0.0, 0.1],
        "of the state": lambda x, t: xp.array([[0.01 * t], [0.1 + 0.05 * xp.sin(x[0])]]),
        "in numpy": lambda x, t: np.array([[0.0], [0.1 + 0.05 * np.sin(x[0])]]),
    }
    return (Model if xp is np else jax_model)(
        step=step,
        observation=lambda x, t, inputs: xp.sin(x[0]) + 0.1 * inputs[0],
        observation_covariance=0.01,
        noise_factor=noises[noise],
        initial_mean=[1.0, 0.0],
        initial_covariance=0.05,
        time_step=0.1,
        inputs=[0.0],
    )


@pytest.mark.parametrize(
    ("noise", "filters"),
    [
        ("constant", [WeakVariational(window=2), Kalman(), ImplicitEnsemble(particles=6)]),
        (
            "of the state",
            [SIR(particles=20), Implicit(particles=2, minimiser="lbfgs", tolerance=1e-12)],
        ),
        ("of the state", [ImplicitMixture(particles=3, inflation=1, tolerance=1e-9)]),
        ("none", [ImplicitMixture(particles=1)]),
        ("in numpy", [SIR(particles=20)]),
    ],
)
def test_filters_agree(noise, filters):
    models = pendulum(jnp, noise), pendulum(np, noise)
    assert (fused_steps(models[0]) is None) == (noise == "in numpy")
    for filter in filters:
        found, expected = (assimilate(each, filter, VALUES, **ROWS) for each in models)
        for name in ("mean", "std", "log_likelihood"):
            np.testing.assert_allclose(found[name], expected[name], atol=1e-5, err_msg=name)


def test_many_particles_get_the_same_bits_in_threads_and_on_workers():
    model, filter = pendulum(jnp, "of the state"), SIR(particles=20_001)
    assert "error" not in {each.level for each in check_model(model)}
    here = assimilate(model, filter, VALUES[:1], gap=3)["mean"]
    with on_workers(model, workers=1) as spread:
        np.testing.assert_array_equal(assimilate(spread, filter, VALUES[:1], gap=3)["mean"], here)


def test_replaced_noise_takes_effect():
    changed = pendulum(jnp, "of the state").replace(noise_factor=[0.0, 0.1])
    found, expected = (
        assimilate(each, SIR(particles=20), VALUES, **ROWS)
        for each in (changed, pendulum(np, "constant"))
    )
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=1e-9)
