"""The mixture where one Gaussian will not do, against quadrature and other filters."""

import warnings

import numpy as np
import pytest
from reference import SEED, assert_unbiased, seeds, simulate
from scipy.stats import norm

from implicitda.filters import SIR, DivergenceError, EnKF, ImplicitMixture, Kalman, Stream
from implicitda.models import Model, lorenz63, lorenz96
from implicitda.pipeline import (
    ApproximationWarning,
    CollapseWarning,
    InconsistencyWarning,
    assimilate,
)
from implicitda.pipeline.twins.truth import simulate_twin


def proportional(share):
    """The error of a value is a share of the true one, so the likelihood is skewed."""

    def log_density(x, values, time):
        return norm.logpdf(values[0], np.exp(x[:, 0]), share * np.exp(x[:, 0]))

    return Model(
        step=lambda x, t: 0.5 * x,
        noise_covariance=1,
        initial_mean=0,
        initial_covariance=1,
        observation_log_density=log_density,
        observation_size=1,
    ), log_density


def on_a_grid(log_density, values):
    grid = np.linspace(-8, 8, 4001)
    moves, belief, total = norm.pdf(grid[:, None], 0.5 * grid) * 0.004, norm.pdf(grid) * 0.004, 0
    for value in values:
        belief = moves @ belief * np.exp(log_density(grid[:, None], [value], 0))
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return belief @ grid, belief @ (grid - belief @ grid) ** 2, total


@pytest.mark.statistical
@pytest.mark.parametrize("share", [1.0, 0.01], ids=["free draws", "implicit draws"])
def test_skewed_likelihood_matches_quadrature(share):
    (model, log_density), values = proportional(share), [2.0, 0.3, 5.0]
    found = []
    for seed in seeds(80):
        stream = Stream(model, ImplicitMixture(sampling={"given_back": 0}), seed)
        *_, last = stream.run(enumerate(values, 1))
        found.append([last.belief.mean[0], last.belief.std[0] ** 2, stream.log_likelihood])
    exact = on_a_grid(log_density, values)
    assert_unbiased(
        np.divide(found, [share, share**2, 1]), np.divide(exact, [share, share**2, 1]), 0.02
    )


def test_poor_fit_is_measured_and_said_for_an_own_density():
    """Only the square is seen, so the posterior has two modes."""
    model = proportional(1)[0].replace(
        step=lambda x, t: 0.5 * x + 0.1,
        observation_log_density=lambda x, values, t: norm.logpdf(values[0], x[:, 0] ** 2, 0.1),
    )
    values = np.sin(np.arange(30)) ** 2
    with pytest.warns(ApproximationWarning, match='fit the posterior poorly.*particles = "auto"'):
        assimilate(model, ImplicitMixture(particles=1), values)
    with warnings.catch_warnings(action="error"):
        assimilate(model, ImplicitMixture(), values)
        assimilate(proportional(0.02)[0], ImplicitMixture(particles=1), values + 1)


@pytest.mark.statistical
def test_mean_leaves_the_mode_where_many_counts_are_skewed():
    size, grid = 40, np.linspace(-8, 8, 4001)
    model = Model(
        step=lambda x, t: x,
        initial_mean=np.zeros(size),
        initial_covariance=2,
        observation=lambda x, t: np.exp(x),
        observation_distribution="poisson",
    )
    posterior = norm.pdf(grid, 0, 2**0.5) * np.exp(2 * grid - np.exp(grid))
    mean, mode = np.average(grid, weights=posterior), grid[posterior.argmax()]
    found = Stream(model, ImplicitMixture(), SEED).assimilate([2] * size).belief.mean
    assert abs(found.mean() - mean) < abs(mode - mean) / 2


@pytest.mark.statistical
@pytest.mark.parametrize("filter", [ImplicitMixture(), EnKF(inflation="auto")])
def test_truth_is_found_again_under_heavy_tails(filter):
    model = lorenz96(size=20).replace(observation_distribution="student-t", observation_degrees=3)
    first, second = (simulate_twin(model, SEED, each, 400, 2) for each in range(2))
    rows = zip(first.steps, np.vstack([first.data[:60], second.data[60:]]), strict=True)
    means = np.array([each.belief.mean for each in Stream(model, filter, SEED).run(rows)])
    assert np.median(np.abs(means - second.states)[150:]) < 0.5


def errors(model, filter, gap, cycles, seed):
    truth, rows = simulate(model, gap * cycles, gap, seed)
    beliefs = [each.belief for each in Stream(model, filter, seed).run(rows)]
    return np.array([each.mean for each in beliefs]) - truth, beliefs


@pytest.mark.statistical
def test_small_model_gets_many_components_and_the_error_of_a_large_particle_filter():
    """Ten Gaussians have 1.5 times the particle filter's error. A twin's ratio varies by 0.07."""
    model, ratios = lorenz63(observed=[0], observation_variance=8), []
    for seed in seeds(3):
        ours, beliefs = errors(model, ImplicitMixture(), 12, 200, seed)
        best = errors(model, SIR(particles=3000, jitter=0.7, resample_below=0.2), 12, 200, seed)[0]
        ratios.append(np.linalg.norm(ours, axis=1).mean() / np.linalg.norm(best, axis=1).mean())
        assert np.median([len(each.weights) for each in beliefs]) > 100
    assert np.median(ratios) < 1.2


def land_and_ocean():
    model = lorenz96(time_step=0.025, observed=range(20))
    return model.replace(initial_mean=simulate(model, 800, 800, 0)[0][0], initial_covariance=1)


@pytest.mark.statistical
def test_unobserved_half_is_followed_as_by_a_large_ensemble():
    ours, best = (
        errors(land_and_ocean(), each, 2, 400, SEED)[0][100:]
        for each in (ImplicitMixture(), EnKF(particles=500))
    )
    for half in (slice(20), slice(20, None)):
        assert np.abs(ours[:, half]).mean() < 1.15 * np.abs(best[:, half]).mean()


@pytest.mark.statistical
@pytest.mark.parametrize("filter", [ImplicitMixture(particles=1), Kalman(inflation="auto")])
def test_second_order_terms_do_not_run_away_where_nothing_is_seen(filter):
    """The climate varies by 3.6."""
    spreads = [each.std[20:].mean() for each in errors(land_and_ocean(), filter, 2, 300, SEED)[1]]
    assert 1.5 < np.median(spreads[100:]) < 3.6


@pytest.mark.statistical
def test_constant_beside_a_chaotic_model_neither_grows_nor_collapses():
    chaos = lorenz63(observed=[0], observation_variance=8)
    model = Model(
        step=lambda x, t: np.hstack([chaos.advance(x[:, :3], 0), x[:, 3:]]),
        observation_indices=[0],
        observation_covariance=8,
        initial_mean=[*chaos.initial_mean, 0],
        initial_covariance=[2, 2, 2, 1],
    )
    rows = simulate(chaos, 12 * 100, 12, SEED)[1]
    *_, last = Stream(model, ImplicitMixture(), SEED).run(rows)
    assert 0.5 < last.belief.std[3] < 1.5
    assert abs(last.belief.mean[3]) < 1.5


def test_sum_that_the_model_keeps_is_kept():
    def step(x, time):
        flow = 0.5 * np.sin(3 * x[:, :1]) - 0.2 * (x[:, :1] - x[:, 1:2])
        return x + flow * [1, -0.5, -0.5] + 0.1 * (x[:, 2:] - x[:, 1:2]) * [0, 1, -1]

    model = Model(
        step=step,
        noise_factor=[0.5, -0.5, 0],
        initial_mean=[1, 2, 3],
        observation_indices=[0],
        observation_covariance=0.5,
    )
    *_, last = errors(model, ImplicitMixture(), 2, 50, 0)[1]
    assert len(last.weights) > 10
    assert last.mean.sum() == pytest.approx(6, abs=1e-4)
    assert np.linalg.norm(last.factor().sum(axis=1)) < 1e-4


def brittle():
    return Model(
        step=lambda x, t: np.where(np.abs(x) < 20, 0.9 * x + np.sin(x) / 10, np.inf),
        noise_covariance=1,
        observation=1,
        observation_covariance=0.1,
        initial_mean=0,
        initial_covariance=1,
    )


@pytest.mark.parametrize("kind", [ImplicitMixture, Kalman])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_run_goes_on_from_its_climate_after_a_cycle_that_blew_up(kind):
    values = np.where(np.arange(30) == 20, 500, np.sin(np.arange(30)))
    with pytest.warns(InconsistencyWarning, match="widened its spread.* at time .*22"):
        result = assimilate(brittle(), kind(inflation="auto"), values)
    np.testing.assert_allclose(result["mean"][21:, 0], values[21:], atol=0.4)
    with pytest.raises(DivergenceError):
        assimilate(brittle(), kind(inflation="auto", restart=False), values)


def test_model_that_no_belief_can_run_still_ends_the_run():
    model = brittle().replace(step=lambda x, t: np.sin(x) + (np.inf if t > 5 else 0))
    with pytest.raises(DivergenceError, match="by time 7"):
        assimilate(model, ImplicitMixture(), np.zeros(10))


@pytest.mark.parametrize(("memory", "warns"), [(1.0, True), (0.5, False)])
def test_particles_that_lose_the_values_of_a_variable_without_noise_say_so(memory, warns):
    model = Model(
        step=lambda x, t: np.column_stack([0.5 * x[:, 0] + x[:, 1], memory * x[:, 1]]),
        noise_covariance=[1, 0],
        observation=[1, 0],
        observation_covariance=0.1,
        initial_mean=[0, 0],
        initial_covariance=1,
    )
    values = np.sin(np.arange(200))
    for jitter in (0, 0.5):
        with warnings.catch_warnings(record=True, action="always") as said:
            assimilate(model, SIR(particles=100, jitter=jitter), values)
        found = [e for e in said if e.category is CollapseWarning and "no noise" in str(e.message)]
        assert ["reaches x1," in str(e.message) for e in found] == [True] * (warns and not jitter)


def test_perfect_model_under_sir_is_advised_to_jitter():
    assert "jitter" in " ".join(SIR().notes(lorenz63()))
    assert SIR(jitter=0.5).notes(lorenz63()) == SIR().notes(lorenz63(noise=1.0)) == []
