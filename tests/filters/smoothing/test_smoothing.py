"""Smoothers, against one dense joint Gaussian and against a grid."""

import numpy as np
import pytest
from filters.test_changing_models import PRIOR, continuous, moving
from reference import (
    NOISE_FACTORS,
    SEED,
    assert_unbiased,
    joint_gaussian,
    linear_observations,
    linear_parameters,
    seeds,
    simulate,
)
from scipy.stats import norm

from implicitda.filters import (
    SIR,
    EnKF,
    Filter,
    Implicit,
    ImplicitMixture,
    Kalman,
    Stream,
    StrongVariational,
    WeakVariational,
)
from implicitda.models import InputError, Model, linear, lorenz63, lorenz96

EXACT = [Kalman(), ImplicitMixture(), WeakVariational(), WeakVariational(window=3)]


def stepwise(noise, steps=(0, 1, 2, 5, 6, 14, 15, 17, 40)):
    p = linear_parameters(noise)
    rows, stages = linear_observations(p, steps), []
    rows[2][1][0] = rows[4][1][:] = np.nan
    for gap, (_, values) in zip(np.diff([0, *steps]), rows, strict=True):
        powers = [np.linalg.matrix_power(p["transition"], n) for n in range(gap + 1)]
        noise = sum((a @ p["noise_covariance"] @ a.T for a in powers[:-1]), np.zeros((3, 3)))
        stages.append((powers[-1], 0, noise, p["observation"], p["observation_covariance"], values))
    return linear(**p), rows, (p["initial_mean"], p["initial_covariance"], stages)


def changing(problem):
    model, rows, stages = problem()
    return model, rows, (*PRIOR.values(), stages)


PROBLEMS = {name: stepwise(name) for name in NOISE_FACTORS}
PROBLEMS |= {each.__name__: changing(each) for each in (continuous, moving)}


def smoothed(model, filter, rows, lag=None, seed=0):
    return np.array([[e.mean, e.std] for e in Stream(model, filter, seed).smooth(rows, lag)])


def exact(mean, covariance, stages):
    means, covariances, _ = joint_gaussian(mean, covariance, stages)
    return np.stack([means, np.sqrt(covariances.diagonal(0, 1, 2))], axis=1)


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("filter", EXACT)
def test_gaussian_smoother_is_exact(problem, filter):
    model, rows, joint = PROBLEMS[problem]
    np.testing.assert_allclose(smoothed(model, filter, rows), exact(*joint), atol=1e-8)


def test_strong_constraint_is_exact_for_a_perfect_model():
    model, rows, joint = PROBLEMS["perfect"]
    found = smoothed(model, StrongVariational(window=2), rows)
    np.testing.assert_allclose(found, exact(*joint), atol=1e-8)


@pytest.mark.parametrize("lag", [0, 2, 50])
def test_lag_sees_just_so_many_later_rows(lag):
    model, rows, (*prior, stages) = PROBLEMS["partial"]
    expected = [exact(*prior, stages[: row + lag + 1])[row] for row in range(len(rows))]
    np.testing.assert_allclose(smoothed(model, Kalman(), rows, lag), expected, atol=1e-8)


def test_lagged_estimate_comes_as_soon_as_its_rows_have():
    model, rows, _ = PROBLEMS["partial"]
    stream = Stream(model, Kalman())
    assert (next(stream.smooth(rows, 2)).step, stream.step) == (rows[0][0], rows[2][0])


def test_direction_that_dies_out_leaves_the_early_estimates_exact():
    """A perfect model forgets it within ten steps, so its covariance cannot be inverted."""
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    transition, seen = turn @ np.diag([1.0, 0.05]) @ turn.T, np.array([[1.0, 0.3]])
    prior, values = ([1000.0, -300.0], np.eye(2)), np.cos(np.arange(40.0))[:, None] + 700
    model = linear(
        transition=transition,
        noise_covariance=0,
        observation=seen,
        observation_covariance=1e-4,
        initial_mean=prior[0],
        initial_covariance=prior[1],
    )
    # Without noise the smoother is a regression on the first state.
    reach = np.array([np.linalg.matrix_power(transition, n) for n in range(1, 41)])
    design = np.vstack([(seen @ reach)[:, 0] / 0.01, np.eye(2)])
    first = np.linalg.lstsq(design, np.hstack([values[:, 0] / 0.01, prior[0]]))[0]
    std = np.sqrt((reach @ np.linalg.inv(design.T @ design) @ reach.mT).diagonal(0, 1, 2))
    found = smoothed(model, Kalman(), enumerate(values, 1))
    np.testing.assert_allclose(found[:, 0], reach @ first, atol=1e-6)
    np.testing.assert_allclose(found[:, 1], std, rtol=1e-6)


@pytest.mark.statistical
@pytest.mark.parametrize("problem", ["partial", "continuous"])
@pytest.mark.parametrize(
    "filter",
    [
        SIR(particles=2000),
        Implicit(particles=2000, window=2),
        EnKF(particles=2000),
        EnKF(particles=2000, analysis="square-root", rotate=True),
    ],
)
def test_sampler_smooths_singular_noise(problem, filter):
    model, rows, joint = PROBLEMS[problem]
    found = [smoothed(model, filter, rows, seed=seed) for seed in seeds(16)]
    assert_unbiased(found, exact(*joint), resolution=0.02)


@pytest.mark.statistical
def test_particles_keep_their_spread_where_ancestors_would_not():
    p = linear_parameters()
    rows = linear_observations(p, range(1, 301), SEED)
    model = linear(**p)
    found, best = (
        smoothed(model, SIR(particles=200), rows, seed=SEED),
        smoothed(model, Kalman(), rows),
    )
    assert np.mean(found[:100, 1] / best[:100, 1]) == pytest.approx(1, abs=0.1)
    assert np.std((found[:100, 0] - best[:100, 0]) / best[:100, 1]) < 0.35


@pytest.mark.statistical
def test_particles_smooth_a_posterior_with_two_modes_as_a_grid_does():
    def step(x, t):
        return x / 2 + 5 * x / (1 + x**2) + 2 * np.cos(1.2 * t)

    model = Model(
        step=step,
        noise_covariance=1,
        observation=lambda x, t: x**2 / 5,
        observation_covariance=0.5,
        initial_mean=0,
        initial_covariance=2,
    )
    rows, x = simulate(model, 15, 1, 3)[1], np.linspace(-14, 14, 1001)
    moves = [norm.pdf(x, step(x, t)[:, None]) for t in range(15)]
    seen = [norm.pdf(values, x**2 / 5, 0.5**0.5) for _, values in rows]
    forward, backward = [norm.pdf(x, 0, 2**0.5)], [np.ones_like(x)]
    for t in range(15):
        forward.append(forward[-1] @ moves[t] * seen[t])
        backward.insert(0, moves[14 - t] @ (seen[14 - t] * backward[0]))

    def moments(densities):
        weights = densities / densities.sum(axis=1, keepdims=True)
        return np.c_[weights @ x, np.sqrt(weights @ x**2 - (weights @ x) ** 2)]

    expected = moments(np.multiply(forward, backward)[1:])
    assert np.abs(expected - moments(np.array(forward[1:]))).max() > 1
    found = [smoothed(model, SIR(particles=5000), rows, seed=seed)[..., 0] for seed in seeds(12)]
    assert_unbiased(found, expected, resolution=0.08)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "gap", "filter"),
    [
        (lorenz96(), 2, ImplicitMixture()),
        (lorenz96(), 1, Kalman(inflation="auto")),
        (lorenz96(), 1, EnKF(particles=30, analysis="square-root", inflation=1.04, rotate=True)),
        (lorenz63(noise=1.0), 15, ImplicitMixture()),
    ],
)
def test_later_data_help_on_a_chaotic_model_and_the_spread_stays_honest(model, gap, filter):
    truth, rows = simulate(model, 250 * gap, gap, SEED)
    filtered = np.array([each.belief.mean for each in Stream(model, filter, SEED).run(rows)])
    found = smoothed(model, filter, rows, seed=SEED)
    before, after, spread = (
        np.median(np.linalg.norm(each[80:230], axis=1))
        for each in (filtered - truth, found[:, 0] - truth, found[:, 1])
    )
    assert after < 0.85 * before
    assert 0.4 < spread / after < 3


@pytest.mark.parametrize(
    "filter", [Kalman(inflation="auto"), ImplicitMixture(), EnKF(), SIR(jitter=0.5), Implicit()]
)
def test_smoothing_leaves_the_filter_as_it_was(filter):
    model = lorenz63(noise=1.0)
    rows, plain, smoothing = simulate(model, 100, 20, 0)[1], *(Stream(model, filter) for _ in "ab")
    *_, filtered = plain.run(rows)
    *_, last = smoothing.smooth(rows)
    assert plain.log_likelihood == smoothing.log_likelihood
    np.testing.assert_allclose([last.mean, last.std], [filtered.belief.mean, filtered.belief.std])


def test_filter_that_cannot_smooth_says_which_can():
    class Own(Filter):
        start, update = EnKF.start, EnKF.update
        particles: int = 2

    model, rows, _ = PROBLEMS["partial"]
    with pytest.raises(InputError, match=r"Own .* cannot smooth; use kalman"):
        smoothed(model, Own(), rows)
    with pytest.raises(InputError, match="lag must be a whole number"):
        smoothed(model, Kalman(), rows, -1)


@pytest.mark.parametrize("particles", [10, "auto"])
def test_rounding_of_a_clock_in_the_state_is_not_magnified(particles):
    model = Model(
        step=lambda x, t: np.column_stack([np.sin(2 * x[:, 0]) + np.cos(x[:, 1]), x[:, 1] + 1]),
        noise_covariance=[0.3, 0],
        initial_mean=[0, 0],
        initial_covariance=[1, 0],
        observation_indices=[0],
        observation_covariance=1,
    )
    for seed in range(4):
        rows = simulate(model, 100, 1, seed)[1]
        found = smoothed(model, ImplicitMixture(particles=particles), rows)
        assert found[:, 1, 0].max() < 2  # the variable hardly ever leaves ±3
