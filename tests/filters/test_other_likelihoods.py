"""Errors that are not Gaussian, and noise that depends on the state, against a filter on a grid."""

import numpy as np
import pytest
from reference import SEED, assert_unbiased, seeds
from scipy import stats

from implicitda.filters import (
    SIR,
    EnKF,
    Implicit,
    ImplicitDescent,
    ImplicitMixture,
    ImplicitSimplified,
    Kalman,
    Stream,
)
from implicitda.models import InputError, Model
from implicitda.pipeline.twins.truth import simulate_twin

GRID = np.linspace(-8, 8, 1601)


def volatility(states, values, time):
    return stats.norm.logpdf(values[0], 0, np.exp(states[:, 0] / 2))


def own_noise(x):
    return 0.4 * np.sqrt(1 + x**2)


SCALED = {"observation": 1, "observation_covariance": 0.09}
# The model's arguments, the same likelihood from scipy, and the data.
PROBLEMS = {
    "student-t": (
        SCALED | {"observation_distribution": "student-t", "observation_degrees": 3},
        lambda x, z: stats.t.logpdf(z, 3, x, 0.3),
        [0.4, 3.5, 0.8],
    ),
    "laplace": (
        SCALED | {"observation_distribution": "laplace"},
        lambda x, z: stats.laplace.logpdf(z, x, 0.3),
        [0.4, 1.8, 0.8],
    ),
    "poisson": (
        {"observation": lambda x, t: 3 * np.exp(x), "observation_distribution": "poisson"},
        lambda x, z: stats.poisson.logpmf(z, 3 * np.exp(x)),
        [4, 0, 9],
    ),
    "volatility": (
        {"observation_log_density": volatility, "observation_size": 1},
        lambda x, z: volatility(x[:, None], [z], 0),
        [0.3, -2.5, 0.01],
    ),
    "own noise": (
        SCALED | {"noise_factor": lambda x, t: own_noise(x)},
        lambda x, z: stats.norm.logpdf(z, x, 0.3),
        [0.4, 1.8, 0.8],
    ),
}


def model_of(name):
    common = {"noise_factor": 0.5, "initial_mean": 0, "initial_covariance": 1}
    return Model(step=lambda x, t: 0.8 * x, **common | PROBLEMS[name][0])


def on_a_grid(name):
    _, log_density, data = PROBLEMS[name]
    width, total = GRID[1] - GRID[0], 0.0
    deviation = own_noise(GRID) if name == "own noise" else 0.5
    kernel = stats.norm.pdf(GRID[:, None], 0.8 * GRID, deviation) * width
    mass = stats.norm.pdf(GRID) * width
    for value in data:
        mass = kernel @ kernel @ mass * np.exp(log_density(GRID, value))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return np.array([mass @ GRID, np.sqrt(mass @ (GRID - mass @ GRID) ** 2), total])


def outcome(name, filter, seed=0):
    stream = Stream(model_of(name), filter, seed)
    *_, last = stream.run(zip([2, 4, 6], PROBLEMS[name][2], strict=True))
    return np.hstack([last.belief.mean, last.belief.std, stream.log_likelihood])


@pytest.mark.statistical
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("kind", [SIR, Implicit, ImplicitSimplified])
def test_weights_are_exact(name, kind):
    filter = kind(particles=3000 if kind is SIR else 1000)
    found = [outcome(name, filter, seed) for seed in seeds(20)]
    assert_unbiased(found, on_a_grid(name), resolution=0.04)


@pytest.mark.statistical
def test_descent_is_exact_too_where_it_stops_early():
    found = [outcome("poisson", ImplicitDescent(particles=1000), seed) for seed in seeds(20)]
    assert_unbiased(found, on_a_grid("poisson"), resolution=0.04)


@pytest.mark.statistical
def test_implicit_needs_fewer_particles_for_precise_heavy_tailed_data():
    model = model_of("student-t").replace(observation_covariance=1e-4)

    def scatter(filter):
        return np.var([Stream(model, filter, s).assimilate(0.7).log_likelihood for s in seeds(60)])

    assert scatter(Implicit(particles=100)) < scatter(SIR(particles=100)) / 4


@pytest.mark.parametrize("name", PROBLEMS)
def test_mixture_is_near(name):
    """It fits Gaussians at modes, so it is no exact sampler."""
    found, exact = outcome(name, ImplicitMixture()), on_a_grid(name)
    np.testing.assert_allclose(found[:2], exact[:2], atol=exact[1] / 2)


@pytest.mark.parametrize(
    ("name", "filter"),
    [*((e, Kalman()) for e in ("student-t", "poisson", "volatility")), ("volatility", EnKF())],
)
def test_filters_that_need_gaussian_errors_name_one_that_does_not(name, filter):
    with pytest.raises(InputError, match="use implicit"):
        Stream(model_of(name), filter)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("name", "distribution"),
    [("student-t", stats.t(3, 0, 0.3)), ("laplace", stats.laplace(0, 0.3))],
)
def test_twins_draw_errors_from_the_distribution(name, distribution):
    twin = simulate_twin(model_of(name), SEED, 0, 3000, 1)
    assert stats.kstest((twin.data - twin.states).ravel(), distribution.cdf).pvalue > 1e-4


@pytest.mark.statistical
def test_twins_draw_counts():
    twin = simulate_twin(model_of("poisson"), SEED, 0, 1000, 1)
    rates, counts = 3 * np.exp(twin.states[:, 0]), twin.data[:, 0]
    jitter = np.random.default_rng(SEED).random(len(counts))
    ranks = stats.poisson.cdf(counts, rates) - jitter * stats.poisson.pmf(counts, rates)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["student-t", "laplace", "poisson"])
def test_expected_tails_raise_no_alarm_and_a_wrong_model_does(name):
    twin = simulate_twin(model_of(name), SEED, 0, 300, 1)
    wrong = twin.data + 40 * (np.arange(300) % 2)[:, None]
    right, misled = (
        np.mean([e.inconsistent for e in Stream(model_of(name), SIR()).run(enumerate(each, 1))])
        for each in (twin.data, wrong)
    )
    assert right < 0.03 < 0.5 < misled


def test_data_that_rule_particles_out_lose_none():
    def uniform(states, values, time):
        return np.where(np.abs(states[:, 0] - values[0]) < 0.5, 0.0, -np.inf)

    model = model_of("volatility").replace(observation_log_density=uniform)
    for filter in (SIR(), Implicit(particles=200)):
        estimate = Stream(model, filter).assimilate(0.5)
        assert estimate.lost == 0
        assert np.abs(estimate.belief.support.centres - 0.5).max() < 0.5


def test_fraction_is_no_count():
    with pytest.raises(InputError, match=r"whole count, and at time 1 one is 2\.5"):
        Stream(model_of("poisson"), SIR()).assimilate(2.5)
