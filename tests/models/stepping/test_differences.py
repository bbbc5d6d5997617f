"""Finite differences of functions that round, against their exact derivatives."""

import numpy as np
import pytest

from implicitda.filters import ImplicitMixture, Kalman, Stream
from implicitda.models import Model, check_model, linear, lorenz63, lorenz96, program
from implicitda.models.parts import step_differences

ROUNDINGS = {
    "single": lambda values: values.astype(np.float32),
    "six decimals": lambda values: values.round(6),
    "four decimals": lambda values: values.round(4),
}
TRANSITION = np.array([[0.9, 0.3], [-0.2, 0.8]])
REST = {
    "initial_mean": [0.0, 0.0],
    "initial_covariance": 1,
    "noise_covariance": 0.01,
    "observation": [[1.0, 0.0]],
    "observation_covariance": 0.01,
}


def last_belief(model, filter):
    values = np.sin(np.arange(1, 7))[:, None]
    return list(Stream(model, filter).run(enumerate(values, 1)))[-1].belief


def assert_is_the_kalman_filter(model, filter, tolerance):
    exact = last_belief(linear(transition=TRANSITION, **REST), Kalman())
    found = last_belief(model, filter)
    assert np.abs((found.mean - exact.mean) / exact.std).max() < tolerance
    np.testing.assert_allclose(found.std, exact.std, tolerance)


@pytest.mark.parametrize("filter", [Kalman(), ImplicitMixture()], ids=repr)
@pytest.mark.parametrize("rounding", ["single", "six decimals"])
@pytest.mark.parametrize("part", ["step", "observation"])
def test_rounded_linear_model_gives_the_kalman_filter(filter, rounding, part):
    rounded = ROUNDINGS[rounding]
    exact = {"step": lambda x, t: x @ TRANSITION.T, "observation": lambda x, t: x[:, :1]}
    model = Model(**REST | exact | {part: lambda x, t: rounded(exact[part](x, t))})
    assert_is_the_kalman_filter(model, filter, 0.005)


def test_program_that_prints_six_decimals_gives_the_kalman_filter_and_check_says_so():
    line = 'NR == 1 { a = $1 } NR == 2 { printf "%f %f", .9 * a + .3 * $1, .8 * $1 - .2 * a }'
    model = program(command=["sh", "-c", f"awk '{line}' {{input}} > {{output}}"], **REST)
    assert_is_the_kalman_filter(model, Kalman(), 0.005)
    found = {each.check: each for each in check_model(model, 1)}["rounding"]
    assert (found.level, "17 digits" in found.message) == ("note", True)


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("inner", [lorenz63(), lorenz96()], ids=["63", "96"])
def test_tangent_of_a_rounded_nonlinear_step_is_near_the_exact_one(inner, rounding):
    model = inner.replace(step=lambda x, t: ROUNDINGS[rounding](inner.advance(x, 0)))
    states = inner.sample_prior(np.random.default_rng(1), 5)
    axes = np.broadcast_to(np.eye(inner.size), (5, inner.size, inner.size))
    error = np.abs(model.tangent(states, 0, axes) - inner.tangent(states, 0, axes)).max()
    # At the best step, central differences err by about ε^(2/3).
    scale = inner.sensor.state_scale
    quantum = {"single": 2**-23 * scale.max(), "six decimals": 1e-6, "four decimals": 1e-4}
    assert error < 3 * (quantum[rounding] / scale.min()) ** (2 / 3)
    right = model.replace(tangent=lambda x, t, v: inner.tangent(x, 0, v))
    wrong = model.replace(tangent=lambda x, t, v: 1.3 * inner.tangent(x, 0, v))
    levels = [{e.check: e.level for e in check_model(m, 1)}["tangent"] for m in (right, wrong)]
    assert levels == ["ok", "error"]


def test_rounding_that_leaves_no_derivative_fails_the_check():
    model = Model(step=lambda x, t: (x @ TRANSITION.T).round(1), **REST)
    assert [each.check for each in check_model(model, 1) if each.level == "error"] == ["rounding"]


@pytest.mark.parametrize(
    "step",
    [
        lambda x, t: np.maximum(x, 0),
        lambda x, t: np.abs(x) + np.sign(x),
        lambda x, t: np.ones_like(x),
        lambda x, t: x + np.sin(1e4 * x),
        lambda x, t: np.sqrt(x),
        lambda x, t: (x + 1e3) - 1e3,
    ],
)
def test_corners_and_steep_bends_are_not_taken_for_rounding(step):
    model = Model(
        step=step, **REST | {"initial_mean": np.zeros(2000), "observation": np.ones(2000)}
    )
    assert step_differences(model).rounding.error == 0
