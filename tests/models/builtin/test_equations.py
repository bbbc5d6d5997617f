import pickle

import numpy as np
import pytest
from reference import linear_parameters
from scipy.fftpack import diff
from scipy.integrate import solve_ivp

from implicitda.models import (
    check_model,
    core_flow,
    geomagnetic,
    heat,
    kuramoto_sivashinsky,
    linear,
    lorenz63,
    lorenz96,
)

MODELS = {
    "core-flow": lambda: core_flow(degree=3, flow_degree=3, field=np.linspace(-900, 900, 15)),
    "geomagnetic": geomagnetic,
    "geomagnetic-odd": lambda: geomagnetic(order=41),
    "heat": heat,
    "heat-cubic": lambda: heat(nonlinearity="cubic"),
    "heat-sine": lambda: heat(nonlinearity="sine"),
    "kuramoto-sivashinsky": kuramoto_sivashinsky,
    "kuramoto-sivashinsky-odd": lambda: kuramoto_sivashinsky(size=33, length=22, observed=[2]),
    "linear": lambda: linear(**linear_parameters()),
    "linear-continuous": lambda: linear(
        **linear_parameters() | {"transition": None, "noise_covariance": None},
        drift=-np.tri(3),
        diffusion=[1, 0, 0],
        control=[1, 0, 0],
    ),
    "lorenz63": lambda: lorenz63(noise=1, forced=[0], observation="cubic"),
    "lorenz96": lambda: lorenz96(initial_variance=4, observation="quadratic", observed=[1, 5]),
}


@pytest.mark.parametrize("name", MODELS)
def test_derivatives_pass_dot_product_and_difference_tests(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    states = model.sample_prior(rng, 3)
    directions, covectors = rng.standard_normal((2, 3, 17, model.size))
    pushed = model.tangent(states, 0, directions)
    pulled = model.adjoint(states, 0, covectors)
    np.testing.assert_allclose(np.vecdot(pushed, covectors), np.vecdot(directions, pulled), 1e-9)
    ahead, behind = (model.advance(states + h * directions[:, 5], 0) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(pushed[:, 5], (ahead - behind) / 2e-6, atol=1e-6)
    assert {finding.level for finding in check_model(model)} == {"ok"}


@pytest.mark.parametrize("name", MODELS)
def test_model_can_be_pickled(name):
    model = MODELS[name]()
    states, copy = (
        model.sample_prior(np.random.default_rng(0), 2),
        pickle.loads(pickle.dumps(model)),
    )
    np.testing.assert_array_equal(copy.advance(states, 0), model.advance(states, 0))
    np.testing.assert_array_equal(copy.observe(states, 0), model.observe(states, 0))


def test_a_lorenz63_state_takes_the_same_path_alone_as_in_a_batch():
    model = lorenz63()
    batch = model.sample_prior(np.random.default_rng(0), 2)
    alone = batch[:1]
    for step in range(200):
        batch, alone = model.advance(batch, step), model.advance(alone, step)
    np.testing.assert_array_equal(alone, batch[:1])


def lorenz63_rate(time, s):
    return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]


def lorenz96_rate(time, x):
    return [(x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(40)]


@pytest.mark.parametrize(("build", "rate"), [(lorenz63, lorenz63_rate), (lorenz96, lorenz96_rate)])
def test_lorenz_follows_its_equation(build, rate):
    model = build(time_step=0.002, initial_variance=4)
    start = state = model.sample_prior(np.random.default_rng(0), 1)
    for index in range(100):
        state = model.advance(state, index)
    exact = solve_ivp(rate, (0, 0.2), start[0], rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(state[0], exact, atol=1e-6)


def test_heat_projects_its_reaction_and_forces_the_first_modes():
    model = heat(modes=8, noise_modes=3, nonlinearity="cubic", strength=1, time_step=0.01)
    # (sqrt(2) sin)^3 is 3/2 of the first basis function less 1/2 of the third.
    reaction = np.array([-1.5, 0, 0.5, 0, 0, 0, 0, 0])
    expected = (model.initial_mean + 0.01 * reaction) / (1 + 0.01 * (np.pi * np.arange(1, 9)) ** 2)
    np.testing.assert_allclose(model.advance(model.initial_mean[None], 0)[0], expected, atol=1e-14)
    np.testing.assert_allclose(model.noise_factor, 0.1 * np.eye(8, 3) * np.exp([-1, -2, -3]))


def test_kuramoto_sivashinsky_follows_its_equation():
    model = kuramoto_sivashinsky(size=64, length=22, time_step=0.01, spin_up=0)

    def rate(time, u):
        return -u * diff(u, 1, 22) - diff(u, 2, 22) - diff(u, 4, 22)

    state = model.initial_mean[None]
    for index in range(300):
        state = model.advance(state, index)
    exact = solve_ivp(rate, (0, 3), model.initial_mean, "LSODA", rtol=1e-10, atol=1e-10).y[:, -1]
    assert np.abs(exact - model.initial_mean).max() > 0.3
    np.testing.assert_allclose(state[0], exact, atol=1e-6)
