"""Textbook versions of what the package computes, sharing no code with it."""

import os

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import binom, multivariate_normal

# Tests that are marked `statistical` must pass with any seed.
SEED = int(os.environ.get("IMPLICITDA_TEST_SEED", "0"))
NOISE_FACTORS = {
    "perfect": np.zeros((3, 0)),
    "partial": np.array([[0.5], [0.0], [0.3]]),
    "full": np.array([[0.5, 0.0, 0.1], [0.1, 0.3, 0.0], [0.0, -0.2, 0.4]]),
}


def seeds(count):
    return range(count * SEED, count * (SEED + 1))


def linear_parameters(noise="partial"):
    factor = NOISE_FACTORS[noise]
    return {
        "transition": np.array([[0.9, 0.3, 0.0], [-0.3, 0.8, 0.2], [0.1, 0.0, 0.7]]),
        "noise_covariance": factor @ factor.T,
        "observation": np.array([[1.0, 0.0, 0.5], [0.0, 1.0, 0.0]]),
        "observation_covariance": np.array([[0.5, 0.2], [0.2, 0.4]]),
        "initial_mean": np.array([1.0, -0.5, 0.3]),
        "initial_covariance": np.array([[0.5, 0.1, 0.0], [0.1, 0.3, 0.0], [0.0, 0.0, 0.2]]),
    }


def linear_observations(parameters, steps, seed=0):
    rng = np.random.default_rng(seed)
    p = parameters
    state = rng.multivariate_normal(p["initial_mean"], p["initial_covariance"])
    observations = []
    for step in range(max(steps) + 1):
        if step in steps:
            seen = rng.multivariate_normal(p["observation"] @ state, p["observation_covariance"])
            observations.append((step, seen))
        state = rng.multivariate_normal(p["transition"] @ state, p["noise_covariance"])
    return observations


def kalman(parameters, observations):
    """Means and covariances at each observation, and the total log likelihood."""
    p = {name: np.asarray(value) for name, value in parameters.items()}
    mean, covariance, now = p["initial_mean"], p["initial_covariance"], 0
    means, covariances, total = [], [], 0.0
    for step, values in observations:
        for _ in range(step - now):
            mean = p["transition"] @ mean
            covariance = p["transition"] @ covariance @ p["transition"].T + p["noise_covariance"]
        now, seen = step, ~np.isnan(values)
        if seen.any():
            matrix = p["observation"][seen]
            spread = matrix @ covariance @ matrix.T + p["observation_covariance"][seen][:, seen]
            total += multivariate_normal.logpdf(values[seen], matrix @ mean, spread)
            gain = covariance @ matrix.T @ np.linalg.inv(spread)
            mean = mean + gain @ (values[seen] - matrix @ mean)
            covariance = covariance - gain @ spread @ gain.T
        means.append(mean)
        covariances.append(covariance)
    return np.array(means), np.array(covariances), total


def joint_gaussian(mean, covariance, stages):
    """Every stage's state given all the data, by conditioning one dense Gaussian.

    A stage is `(A, b, Q, H, R, z)`, for `x' = A x + b + N(0, Q)` and `z = H x' + N(0, R)`.
    """
    size, count = len(mean), len(stages)
    sources = block_diag(covariance, *(stage[2] for stage in stages))
    mean, reach, means, reaches = np.asarray(mean), np.eye(size, size * (count + 1)), [], []
    for index, (transition, shift, *_) in enumerate(stages, 1):
        mean = transition @ mean + shift
        reach = transition @ reach + np.eye(size, size * (count + 1), size * index)
        means.append(mean)
        reaches.append(reach)
    mean, joint = np.hstack(means), np.vstack(reaches) @ sources @ np.vstack(reaches).T
    operator, errors = (block_diag(*(stage[i] for stage in stages)) for i in (3, 4))
    values = np.hstack([stage[5] for stage in stages])
    seen = ~np.isnan(values)
    operator, values = operator[seen], values[seen]
    spread = operator @ joint @ operator.T + errors[seen][:, seen]
    gain = joint @ operator.T @ np.linalg.inv(spread)
    total = multivariate_normal.logpdf(values, operator @ mean, spread)
    mean, joint = mean + gain @ (values - operator @ mean), joint - gain @ spread @ gain.T
    blocks = joint.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]
    return mean.reshape(count, size), blocks, total


def assert_unbiased(replicates, exact, resolution):
    """The replicates' mean is within five standard errors of `exact`, and those errors are small.

    Without the second condition, a very noisy filter would pass.
    """
    replicates = np.asarray(replicates)
    error = replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates))
    assert error.max() < resolution
    np.testing.assert_array_less(np.abs(replicates.mean(axis=0) - exact), 5 * error + 1e-8)


def assert_few_lost(lost, chance):
    """No more of the runs are `lost` than a `chance` for each would give once in 1,000 tries."""
    assert np.sum(lost) <= binom.isf(1e-3, len(lost), chance)


def median_error(deviation, count):
    """The standard error of the median of `count` scores, if they scatter by `deviation`."""
    return np.sqrt(np.pi / 2) * deviation / np.sqrt(count)


def simulate(model, steps, gap, seed):
    """A true run: its states at the observation times, and the `(step, values)` pairs."""
    rng = np.random.default_rng(seed)
    state = model.sample_prior(rng, 1)
    states, observations = [], []
    for index in range(steps):
        state = model.advance(state, index, rng.standard_normal((1, model.rank)))
        if (index + 1) % gap == 0:
            exact = model.observe(state, (index + 1) * model.time_step)[0]
            states.append(state[0])
            observations.append(
                (index + 1, rng.multivariate_normal(exact, model.observation_covariance))
            )
    return np.array(states), observations
