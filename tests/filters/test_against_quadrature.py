"""Nonlinear problems small enough to integrate on a grid."""

import numpy as np
import pytest
from reference import assert_unbiased, seeds
from scipy.stats import norm

from implicitda.filters import (
    Implicit,
    ImplicitDescent,
    ImplicitMixture,
    ImplicitSimplified,
    Stream,
)
from implicitda.filters.numerics.curvature import Curvature
from implicitda.models import Model

pytestmark = pytest.mark.statistical

AXIS = np.linspace(-6, 6, 121)


def posterior(states, log_density):
    """Mean, standard deviation and log evidence, from values on a grid over standard normals."""
    weights = np.exp(log_density)
    mean = weights @ states / weights.sum()
    std = np.sqrt(weights @ (states - mean) ** 2 / weights.sum())
    return np.hstack([mean, std, np.log(weights.sum())])


def normal_grid(size):
    points = np.stack(np.meshgrid(*[AXIS] * size), axis=-1).reshape(-1, size)
    return points, (norm.logpdf(points) + np.log(AXIS[1] - AXIS[0])).sum(axis=1)


def replicates(model, filter, value, step, count=16):
    estimates = [Stream(model, filter, seed).assimilate(value, step) for seed in seeds(count)]
    return [np.hstack([e.belief.mean, e.belief.std, e.log_likelihood]) for e in estimates]


def bent(x, time):
    return x[:, 0] + 0.3 * x[:, 0] ** 3 + 0.5 * x[:, 1]


@pytest.mark.parametrize(
    "filter",
    [
        ImplicitDescent(particles=4000, tolerance=1e-10, map_tolerance=1e-8),
        ImplicitSimplified(particles=4000),
        Implicit(particles=4000),
        Implicit(particles=4000, map="linear"),
    ],
)
def test_weights_in_two_dimensions(filter):
    model = Model(
        step=lambda x, t: x,
        noise_covariance=1,
        initial_mean=[0, 0],
        observation=bent,
        observation_covariance=0.25,
    )
    points, log_prior = normal_grid(2)
    exact = posterior(points, log_prior + norm.logpdf(1, bent(points, 0), 0.5))
    np.testing.assert_allclose(exact[:4], [0.5224, 0.3493, 0.4502, 0.9348], atol=1e-4)
    assert_unbiased(replicates(model, filter, 1.0, 1), exact, resolution=0.01)


@pytest.fixture(scope="module")
def swing():
    """An uncertain start and two noisy steps, so that the curvature differs between parents."""

    def step(x, time):
        return np.column_stack([0.8 * x[:, 0] + 0.2 * np.sin(x[:, 0]), x[:, 1] + 0.3 * x[:, 0]])

    def observe(x, time):
        return np.exp(0.5 * x[:, 0] + 0.5 * x[:, 1])

    model = Model(
        step=step,
        noise_factor=[0.6, 0],
        initial_mean=[0.3, 0],
        initial_factor=[0, 1.5],
        observation=observe,
        observation_covariance=0.25,
    )
    points, log_prior = normal_grid(3)
    states = [0.3, 0] + points[:, :1] * [0, 1.5]
    for index in (1, 2):
        states = step(states, 0) + points[:, index, None] * [0.6, 0]
    return model, posterior(states, log_prior + norm.logpdf(1.5, observe(states, 0), 0.5))


# The observation is flat on one side, where the linear map's weights have no finite variance.
@pytest.mark.parametrize("options", [{}, {"minimiser": "lbfgs"}])
def test_nonlinear_model_and_observation_over_a_gap(swing, options):
    model, exact = swing
    found = replicates(model, Implicit(particles=4000, **options), 1.5, 2)
    assert_unbiased(found, exact, resolution=0.01)


def test_that_comparison_notices_a_missing_determinant(swing, monkeypatch):
    model, exact = swing
    monkeypatch.setattr(Curvature, "log_det_root", 0.0)
    found = np.array(replicates(model, Implicit(particles=4000), 1.5, 2))
    with pytest.raises(AssertionError, match="not strictly ordered"):
        assert_unbiased(found[:, :4], exact[:4], resolution=0.01)


def test_mixture_closes_in_on_a_skewed_posterior(swing):
    model, exact = swing
    errors = [
        np.abs(np.mean(replicates(model, ImplicitMixture(particles=n), 1.5, 2, 4), 0) - exact).max()
        for n in (1, 30, 1000)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < errors[0] / 10


def test_mixture_keeps_both_modes():
    model = Model(
        step=lambda x, t: x,
        noise_covariance=0.36,
        initial_mean=0.2,
        initial_covariance=0.64,
        observation=lambda x, t: x**2,
        observation_covariance=0.16,
    )
    points = np.linspace(-6, 6, 4001)[:, None]
    log_prior = norm.logpdf(points[:, 0], 0.2) + np.log(12 / 4000)
    exact = posterior(points, log_prior + norm.logpdf(1.5, points[:, 0] ** 2, 0.4))
    [found] = replicates(model, ImplicitMixture(particles=100), 1.5, 1, count=1)
    np.testing.assert_allclose(found, exact, atol=exact[1] / np.sqrt(100))
