"""The ensemble filters under errors that are not Gaussian, and a response that is huge."""

import numpy as np
import pytest
from reference import SEED, assert_unbiased, seeds
from scipy import stats

from implicitda.filters import LETKF, EnKF, ImplicitEnsemble, Stream
from implicitda.models import Model
from implicitda.pipeline import LostParticlesWarning, assimilate
from implicitda.pipeline.twins.truth import simulate_twin

ERRORS = {
    "student-t": ({"observation_degrees": 3, "observation_covariance": 0.25}, stats.t(3, 0, 0.5)),
    "laplace": ({"observation_covariance": 0.25}, stats.laplace(0, 0.5)),
}
KINDS = [EnKF, LETKF, ImplicitEnsemble]


def still(**given):
    return Model(step=lambda x, t: x, **{"observation": 1} | given)


@pytest.mark.statistical
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ERRORS)
@pytest.mark.parametrize("value", [1.0, 12.0])
def test_mean_and_likelihood_under_heavy_tails_match_quadrature(kind, name, value):
    given, errors = ERRORS[name]
    model = still(initial_mean=0, initial_covariance=1, observation_distribution=name, **given)
    grid = np.linspace(-10, 15, 25001)
    joint = stats.norm.pdf(grid) * errors.pdf(value - grid)
    exact = np.average(grid, weights=joint), np.log(np.trapezoid(joint, grid))
    runs = [Stream(model, kind(particles=400, inflation=1), e).assimilate(value) for e in seeds(30)]
    assert_unbiased([(each.belief.mean[0], each.log_likelihood) for each in runs], exact, 0.05)


@pytest.mark.statistical
@pytest.mark.parametrize("kind", KINDS)
def test_counts_give_the_mean_and_likelihood_of_the_conjugate_gamma(kind):
    model = still(
        initial_mean=6,
        initial_samples=lambda rng, count: rng.gamma(3, 2, (count, 1)),
        observation_distribution="poisson",
    )
    exact = (3 + 10) / (1 / 2 + 1), stats.nbinom.logpmf(10, 3, 1 / 3)
    runs = [Stream(model, kind(particles=400, inflation=1), e).assimilate(10) for e in seeds(30)]
    assert_unbiased([(each.belief.mean[0], each.log_likelihood) for each in runs], exact, 0.03)


@pytest.mark.statistical
@pytest.mark.parametrize("kind", [LETKF, ImplicitEnsemble])
@pytest.mark.parametrize("name", ERRORS)
def test_local_spread_matches_the_error_under_heavy_tails(kind, name):
    """Over 4,000 independent errors of kurtosis under 8, the ratio's deviation is under 4%."""
    cells = np.arange(400)
    model = Model(
        step=lambda x, t: 0.5 * x,
        noise_covariance=0.3,
        initial_mean=np.zeros(400),
        initial_covariance=0.4,
        observation_indices=cells,
        observation_distribution=name,
        positions=cells,
        **ERRORS[name][0],
    )
    twin = simulate_twin(model, SEED, 0, 10, 1)
    result = assimilate(model, kind(particles=100, radius=0.4, inflation=1), twin.data)
    ratio = ((result["mean"] - twin.states) ** 2).mean() / (result["std"] ** 2).mean()
    assert ratio == pytest.approx(1, abs=0.16)


@pytest.mark.parametrize("kind", KINDS)
def test_one_huge_response_does_not_switch_the_observation_off(kind):
    members = np.r_[np.linspace(-1, 1, 29), 15]
    model = still(
        initial_samples=members, observation=lambda x, t: np.exp(x), observation_covariance=0.01
    )
    with pytest.warns(LostParticlesWarning, match="1 particles.*huge"):
        result = assimilate(model, kind(particles=30), [2.0])
    assert result["mean"].item() == pytest.approx(np.log(2), abs=0.15)
    assert result["std"].item() < 0.3
