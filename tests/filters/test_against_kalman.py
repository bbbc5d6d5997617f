"""On a linear model every filter has one right answer."""

import numpy as np
import pytest
from reference import (
    NOISE_FACTORS,
    SEED,
    assert_unbiased,
    kalman,
    linear_observations,
    linear_parameters,
    seeds,
)

from implicitda.filters import (
    SIR,
    EnKF,
    Implicit,
    ImplicitDescent,
    ImplicitMixture,
    ImplicitSimplified,
    Kalman,
    Stream,
    StrongVariational,
    WeakVariational,
)
from implicitda.models import Model, linear

REPLICATES = 16
SAMPLERS = {
    "sir": SIR(particles=4000),
    "enkf": EnKF(particles=4000),
    "enkf-root": EnKF(particles=4000, analysis="square-root", rotate=True),
    "simplified": ImplicitSimplified(particles=2000),
    "descent": ImplicitDescent(particles=2000, tolerance=1e-9, map_tolerance=1e-8),
    "implicit": Implicit(particles=2000),
    "implicit-linear": Implicit(particles=2000, map="linear"),
    "implicit-lbfgs": Implicit(particles=2000, minimiser="lbfgs", memory=2),
    "implicit-window": Implicit(particles=2000, window=2),
}
EXACT = {
    "kalman": Kalman(),
    "kalman-auto": Kalman(inflation="auto"),
    "mixture": ImplicitMixture(),
    "mixture-by-hand": ImplicitMixture(particles=1, inflation=1),
    "weak-auto": WeakVariational(inflation="auto", rank="auto"),
    "weak": WeakVariational(),
    "weak-window": WeakVariational(window=3),
    "weak-lbfgs": WeakVariational(minimiser="lbfgs"),
}


def observations_for(parameters, times):
    if times != "ragged":
        return linear_observations(parameters, range(times, 4 * times + 1, times))
    observations = linear_observations(parameters, [0, 1, 4, 6, 7, 11])
    observations[1][1][0] = observations[3][1][:] = observations[4][1][1] = np.nan
    return observations


def outcome(model, filter, observations, seed=SEED):
    stream = Stream(model, filter, seed)
    belief = list(stream.run(observations))[-1].belief
    return np.hstack([belief.mean, belief.covariance().ravel(), stream.log_likelihood])


def exact_outcome(parameters, observations):
    means, covariances, log_likelihood = kalman(parameters, observations)
    return np.hstack([means[-1], covariances[-1].ravel(), log_likelihood])


def check_sampler(filter, noise, times):
    parameters = linear_parameters(noise)
    model, observations = linear(**parameters), observations_for(parameters, times)
    replicates = [outcome(model, filter, observations, seed) for seed in seeds(REPLICATES)]
    assert_unbiased(replicates, exact_outcome(parameters, observations), resolution=0.025)


@pytest.mark.statistical
@pytest.mark.parametrize("times", [1, 3, "ragged"])
@pytest.mark.parametrize("name", SAMPLERS)
def test_sampler_with_singular_noise(name, times):
    check_sampler(SAMPLERS[name], "partial", times)


@pytest.mark.statistical
@pytest.mark.parametrize("noise", ["perfect", "full"])
@pytest.mark.parametrize("name", ["implicit", "implicit-linear", "implicit-lbfgs", "simplified"])
def test_implicit_with_no_noise_and_full_noise(name, noise):
    check_sampler(SAMPLERS[name], noise, 3)


@pytest.mark.statistical
@pytest.mark.parametrize("times", [1, 3, "ragged"])
def test_mixture_stays_near_the_gaussian_that_it_splits(times):
    parameters = linear_parameters()
    observations = observations_for(parameters, times)
    found = outcome(
        linear(**parameters), ImplicitMixture(particles=400, split="always"), observations
    )
    exact = exact_outcome(parameters, observations)
    # Splitting is not random sampling, but must do as well as 400 independent draws would.
    np.testing.assert_allclose(found[:3], exact[:3], atol=np.sqrt(exact[3:12:4].min() / 400))
    np.testing.assert_allclose(found[3:12], exact[3:12], atol=exact[3:12].max() * np.sqrt(2 / 400))
    assert found[12] == pytest.approx(exact[12], abs=np.sqrt(len(observations) / 400))


@pytest.mark.parametrize("times", [1, 3, "ragged"])
@pytest.mark.parametrize("noise", NOISE_FACTORS)
@pytest.mark.parametrize("name", EXACT)
def test_gaussian_filter_is_exact(name, noise, times):
    parameters = linear_parameters(noise)
    observations = observations_for(parameters, times)
    found = outcome(linear(**parameters), EXACT[name], observations)
    np.testing.assert_allclose(found, exact_outcome(parameters, observations), atol=1e-9)


def test_strong_constraint_is_exact_for_a_perfect_model():
    parameters = linear_parameters("perfect")
    observations = observations_for(parameters, "ragged")
    found = outcome(linear(**parameters), StrongVariational(window=4), observations)
    np.testing.assert_allclose(found, exact_outcome(parameters, observations), atol=1e-9)


@pytest.mark.parametrize(
    "filter",
    [
        Implicit(particles=50),
        Implicit(particles=50, minimiser="lbfgs"),
        ImplicitDescent(particles=50),
        ImplicitSimplified(particles=50),
        ImplicitMixture(particles=1),
        Kalman(),
    ],
)
def test_differences_stand_in_for_derivatives(filter):
    p = linear_parameters()
    plain = Model(
        step=lambda x, t: p["transition"] @ x,
        observation=lambda x, t: p["observation"] @ x,
        **{name: p[name] for name in p if name not in ("transition", "observation")},
    )
    observations = observations_for(p, 3)
    expected = outcome(linear(**p), filter, observations)
    np.testing.assert_allclose(outcome(plain, filter, observations), expected, atol=1e-5)


@pytest.mark.statistical
def test_window_smooths_its_earlier_observation():
    p = linear_parameters()
    first, second = linear_observations(p, [2, 3])
    means, covariances, _ = kalman(p, [first, second])
    ahead = p["transition"] @ covariances[0] @ p["transition"].T + p["noise_covariance"]
    gain = covariances[0] @ p["transition"].T @ np.linalg.inv(ahead)
    smoothed = means[0] + gain @ (means[1] - p["transition"] @ means[0])

    def earlier_mean(filter, seed=SEED):
        return next(Stream(linear(**p), filter, seed).run([first, second])).belief.mean

    np.testing.assert_allclose(earlier_mean(WeakVariational(window=2)), smoothed, atol=1e-10)
    sampled = [earlier_mean(Implicit(particles=2000, window=2), seed) for seed in seeds(REPLICATES)]
    assert_unbiased(sampled, smoothed, resolution=0.01)


@pytest.mark.statistical
@pytest.mark.parametrize("filter", [Kalman(), ImplicitMixture(particles=1), EnKF(particles=4000)])
def test_diffuse_prior_and_precise_observation(filter):
    model = linear(
        transition=1,
        noise_covariance=1,
        observation=1,
        observation_covariance=1e-8,
        initial_mean=0,
        initial_covariance=1e10,
    )
    belief = Stream(model, filter, SEED).assimilate(1234.5).belief
    assert belief.mean[0] == pytest.approx(1234.5, abs=1e-6)
    assert belief.std[0] == pytest.approx(1e-4, rel=5 / np.sqrt(2 * 4000))
