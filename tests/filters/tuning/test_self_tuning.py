"""`inflation = "auto"`, and splitting and rank that follow the problem."""

import numpy as np
import pytest
from pydantic import ValidationError
from reference import (
    SEED,
    assert_few_lost,
    assert_unbiased,
    kalman,
    linear_observations,
    seeds,
    simulate,
)

from implicitda.filters import (
    EnKF,
    ImplicitMixture,
    Kalman,
    Stream,
    StrongVariational,
    WeakVariational,
)
from implicitda.models import Model, geomagnetic, linear, lorenz63, lorenz96
from implicitda.models.parts import fused_steps

AUTO = {
    "mixture": ImplicitMixture(),
    "kalman": Kalman(inflation="auto"),
    "enkf": EnKF(particles=40, inflation="auto"),
    "weak": WeakVariational(inflation="auto"),
    "strong": StrongVariational(inflation="auto", window=2),
}


def errors(estimates, truth):
    return np.sqrt(np.mean((np.array([e.belief.mean for e in estimates]) - truth) ** 2, axis=1))


def test_mixture_equals_kalman_on_a_large_linear_model_whatever_the_data():
    """More variables than a fixed rank keeps, enough values for a sketch, and wild data."""
    rng, size = np.random.default_rng(0), 70
    noise = rng.normal(size=(size, 30)) * np.geomspace(1, 1e-4, 30)
    parameters = {
        "transition": np.linalg.qr(rng.normal(size=(size, size))).Q,
        "noise_covariance": noise @ noise.T,
        "observation": rng.normal(size=(80, size)) * np.geomspace(1, 1e-3, size),
        "observation_covariance": np.eye(80),
        "initial_mean": np.zeros(size),
        "initial_covariance": np.eye(size),
    }
    data = [(step, 5 * z) for step, z in linear_observations(parameters, range(3, 25, 3))]
    stream = Stream(linear(**parameters), ImplicitMixture())
    *_, last = stream.run(data)
    means, covariances, total = kalman(parameters, data)
    np.testing.assert_allclose(last.belief.mean, means[-1], atol=1e-8)
    np.testing.assert_allclose(last.belief.covariance(), covariances[-1], atol=1e-8)
    assert stream.log_likelihood == pytest.approx(total, rel=1e-10)
    assert (last.inflation, last.inconsistent, len(last.belief.weights)) == (1, True, 1)


@pytest.mark.parametrize("name", AUTO)
def test_auto_changes_nothing_on_a_linear_model_written_as_functions(name):
    model = Model(
        step=lambda x, t: [0.9 * x[0] + x[1] + np.sin(t), 0.8 * x[1]],
        noise_covariance=[0, 0.1],
        observation=lambda x, t: 3 * x[0] - 1,
        observation_covariance=0.5,
        initial_mean=[0, 0],
        initial_covariance=1,
    )
    data = list(enumerate(10 * np.sin(np.arange(20.0)), 1))
    plain = AUTO[name].model_copy(update={"inflation": 1.0})
    tuned, fixed = (list(Stream(model, each).run(data))[-1].belief for each in (AUTO[name], plain))
    np.testing.assert_allclose([tuned.mean, tuned.std], [fixed.mean, fixed.std], atol=1e-8)


@pytest.mark.statistical
@pytest.mark.parametrize("name", AUTO)
def test_truth_is_found_again_after_it_is_swapped(name):
    model, recovered = lorenz96(), []
    for seed in seeds(3):
        first, second = simulate(model, 80, 1, 2 * seed), simulate(model, 360, 1, 2 * seed + 1)
        truth = np.vstack([first[0], second[0][-60:]])
        data = enumerate((z for _, z in [*first[1], *second[1][-60:]]), 1)
        estimates = list(Stream(model, AUTO[name], seed).run(data))
        assert any(each.restarted and each.inconsistent for each in estimates[80:])
        recovered.append(np.median(errors(estimates, truth)[-15:]))
    assert np.median(recovered) < 0.4


@pytest.mark.statistical
@pytest.mark.parametrize("variance", [0, 1e-20])
def test_collapsed_covariance_of_a_perfect_model_is_opened_again(variance):
    truth, data = simulate(lorenz63(), 600, 10, SEED)
    model = lorenz63(initial_variance=variance)
    tuned, fixed = (
        np.median(errors(Stream(model, each, SEED).run(data), truth)[-20:])
        for each in (ImplicitMixture(), ImplicitMixture(particles=1, inflation=1.02))
    )
    assert tuned < 1 < fixed


def test_inflation_leaves_an_unobserved_variable_alone():
    model = Model(
        step=lambda x, t: np.stack([np.sin(x[..., 0]), x[..., 1]], axis=-1),
        noise_covariance=[0.1, 0],
        observation=[1, 0],
        observation_covariance=0.1,
        initial_mean=[0, 0],
        initial_covariance=1,
    )
    data = enumerate(0.52 * (-1.0) ** np.arange(150), 1)
    estimates = list(Stream(model, Kalman(inflation="auto")).run(data))
    estimates = estimates[: next((i for i, e in enumerate(estimates) if e.restarted), None)]
    assert np.prod([each.inflation for each in estimates]) > 1.5
    assert 0.95 < estimates[-1].belief.std[1] < 1 + 1e-9


@pytest.mark.statistical
def test_model_error_that_the_filter_was_not_told_of_is_made_up_for():
    scores = []
    for seed in seeds(3):
        truth, data = simulate(lorenz96(size=12, noise=0.3), 300, 1, seed)
        runs = (Stream(lorenz96(size=12), Kalman(inflation=each), seed) for each in ("auto", 1))
        scores.append([errors(each.run(data), truth)[150:].mean() for each in runs])
    tuned, untuned = np.array(scores).T
    assert_few_lost(tuned > 1, 0.01)
    assert np.median(tuned) < 0.6 < 1 < np.median(untuned)


@pytest.mark.statistical
@pytest.mark.parametrize(("size", "resolution"), [(100, 0.05), (2, 0.04)])
def test_second_order_terms_are_those_of_a_quadratic_step(size, resolution):
    """For x ~ N(0, I), x0 x1 + x0²/2 has the mean 1/2 and the variance 3/2; a line sees neither.

    The draws lie on a sphere, in `size` directions. There, xᵀAx has the variance
    `2 (tr A² - (tr A)² / size) size / (size + 2)`, which is 1.21² for 100 and tends to 1.22².
    """
    model = Model(
        step=lambda x, t: np.column_stack([x[:, :-1], x[:, 0] * x[:, 1] + x[:, 0] ** 2 / 2]),
        observation_indices=[0],
        observation_covariance=1,
        initial_mean=[0] * size + [1e3],  # the size of the last, which the step overwrites
        initial_covariance=[1] * size + [0],
    )
    plain = Stream(model, Kalman()).forecast().belief
    assert (plain.mean[-1], plain.std[-1]) == pytest.approx((0, 0), abs=1e-9)
    found = [Stream(model, AUTO["kalman"], seed).forecast().belief for seed in seeds(200)]
    np.testing.assert_allclose([each.mean[-1] for each in found], 0.5)
    variance = 2 * (3 / 4 - 1 / 4 / size) * size / (size + 2)
    assert_unbiased([each.std[-1] ** 2 for each in found], variance, resolution)


def test_near_gaussian_problem_gets_one_component_and_the_rank_that_it_needs():
    model = geomagnetic(order=100, stations=50)
    data = simulate(model, 20, 10, 0)[1]
    *_, auto = Stream(model, ImplicitMixture()).run(data)
    *_, full = Stream(model, ImplicitMixture(rank=198)).run(data)
    assert auto.belief.factors.shape[0] == 1
    assert auto.belief.factors.shape[1] < 100
    np.testing.assert_allclose(auto.belief.std, full.belief.std, rtol=0.05)


def test_number_for_inflation_keeps_the_fixed_rank_and_splitting():
    chosen = [ImplicitMixture(inflation=1.1), ImplicitMixture(inflation=1.1, split="auto", rank=9)]
    assert [(each.rank, each.split) for each in chosen] == [(50, "always"), (9, "auto")]
    assert [each().inflation for each in (EnKF, Kalman, WeakVariational)] == [1, 1, 1]


@pytest.mark.parametrize("bad", [{"inflation": 0.5}, {"inflation": "automatic"}, {"rank": 0}])
def test_bad_value_names_both_choices(bad):
    with pytest.raises(ValidationError, match='at least 1, or "auto"'):
        ImplicitMixture(**bad)


@pytest.mark.statistical
@pytest.mark.parametrize("stride", [1, 150])
@pytest.mark.parametrize("name", ["mixture", "kalman"])
def test_long_forecast_levels_off_near_the_climate(name, stride):
    """Lorenz-96 varies by 3.6. A derivative would have carried the spread past 1,000."""
    stream = Stream(lorenz96(size=20, initial_variance=1), AUTO[name], SEED)
    *_, last = (stream.forecast(step) for step in range(stride, 151, stride))
    assert 3.6 / 1.5 < np.sqrt(np.mean(last.belief.std**2)) < 3.6 * 1.5


def test_variable_that_cancels_to_rounding_does_not_make_a_model_nonlinear():
    model = linear(
        transition=[[0.3, 0.6, 0], [0.1, 0.2, 0], [1, -3, 0]],
        noise_covariance=0,
        observation=[1, 0, 0],
        observation_covariance=1,
        initial_mean=[1, 2, 3],
        initial_covariance=1,
    )
    estimates = Stream(model, ImplicitMixture()).run((2 * row, 50) for row in range(1, 9))
    assert not any(each.restarted for each in estimates)


@pytest.mark.statistical
def test_savings_of_a_nearly_linear_window_leave_the_posterior_alone():
    model = geomagnetic()
    data = simulate(model, 30, 10, SEED)[1]
    thorough = ImplicitMixture(particles=1, minimiser="lbfgs", tolerance=1e-4, max_iterations=200)
    in_double = model.replace(tangent=lambda x, t, v: model.tangent(x, 0, v))
    assert fused_steps(model)
    assert not fused_steps(in_double)
    *_, found = Stream(model, ImplicitMixture()).run(data)
    *_, expected = Stream(in_double, thorough).run(data)
    assert found.belief.factors.shape[1] < expected.belief.factors.shape[1]
    spread = expected.belief.std
    assert np.sqrt(np.mean(((found.belief.mean - expected.belief.mean) / spread) ** 2)) < 0.2
    np.testing.assert_allclose(found.belief.std, spread, rtol=0.1)


def test_last_step_that_does_not_gain_what_it_should_is_not_trusted():
    """The first step is long and exact. Only near its end does the second sensor respond."""

    def observation(x, t):
        bump = 30 * np.exp(-(((x[:, 0] - 1000.35) / 0.2) ** 2))
        return np.column_stack([x[:, 0], bump + 1e-8 * x[:, 0] ** 2])

    model = Model(
        step=lambda x, t: x,
        observation=observation,
        observation_covariance=1.0,
        initial_mean=np.zeros(70),
        initial_covariance=1e6,
    )
    grid = np.linspace(1000.0, 1000.35, 10_001)
    misfit = ((observation(grid[:, None], 0) - [1000, 10]) ** 2).sum(axis=1)
    [found] = Stream(model, ImplicitMixture(particles=1)).run([(0, np.array([1000.0, 10.0]))])
    assert found.belief.mean[0] == pytest.approx(grid[misfit.argmin()], abs=0.005)
