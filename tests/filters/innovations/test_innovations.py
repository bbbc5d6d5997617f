"""Every filter's innovations, against those of an independent Kalman filter."""

import numpy as np
import pytest
from reference import SEED, kalman, linear_observations, linear_parameters

from implicitda.filters import ParticleFilter, Proposal, Stream
from implicitda.filters.registry import FILTERS
from implicitda.models import linear

P = linear_parameters()


class Silent(ParticleFilter):
    """A user's filter, which knows nothing of innovations."""

    def propose(self, window, parents, lineage, rng):
        states = window.free_run(parents[lineage], 0, window.length, rng)
        return Proposal([states], window.likelihoods[0].log_density(states))


def exact_innovation(earlier, step, values):
    means, covariances, _ = kalman(P, [*earlier, (step, np.full(2, np.nan))])
    seen = ~np.isnan(values)
    spread = P["observation"] @ covariances[-1] @ P["observation"].T + P["observation_covariance"]
    difference = values - P["observation"] @ means[-1]
    square = difference[seen] @ np.linalg.solve(spread[seen][:, seen], difference[seen])
    return difference / np.sqrt(np.diag(spread)), square / seen.sum()


@pytest.mark.parametrize("values", [[3.0, -2.0], [np.nan, -2.0]])
@pytest.mark.parametrize("name", ["kalman", "implicit-mixture", "4dvar-weak"])
def test_gaussian_filters_give_the_exact_innovation(name, values):
    earlier = linear_observations(P, [1, 3])
    *_, last = Stream(linear(**P), FILTERS[name]()).run([*earlier, (5, values)])
    standardised, statistic = exact_innovation(earlier, 5, np.array(values))
    np.testing.assert_allclose(last.innovation.standardised, standardised)
    assert last.innovation.statistic == pytest.approx(statistic)


@pytest.mark.statistical
@pytest.mark.parametrize("gap", [1, 2])
@pytest.mark.parametrize("name", ["sir", "enkf", "implicit", "implicit-simplified", "silent"])
def test_sampling_filters_have_innovations_of_the_expected_size(name, gap):
    count = 300
    filter = (FILTERS.get(name) or Silent)(particles=100)
    data = linear_observations(P, range(gap, gap * count + 1, gap), SEED)
    found, exact = (
        np.array([e.innovation.standardised for e in Stream(linear(**P), each, SEED).run(data)])
        for each in (filter, FILTERS["kalman"]())
    )
    # A forecast from n draws has its mean off by 1/sqrt(n) and its deviation by 1/sqrt(2 n).
    assert np.sqrt(np.mean((found - exact) ** 2)) < 2 * np.sqrt(1.5 / 40)
    assert np.mean(found**2) == pytest.approx(np.mean(exact**2), abs=0.15)


@pytest.mark.parametrize("name", FILTERS)
def test_rejected_value_is_treated_exactly_as_missing(name):
    def run(value, **options):
        data = [(1, [1.0, -0.5]), (3, [0.5, value]), (4, [0.3, -0.8])]
        return list(Stream(linear(**P), FILTERS[name](**options)).run(data))

    screened, missing = run(1e6, outlier_threshold=5), run(np.nan)
    assert [each.rejected.tolist() for each in screened] == [[0, 0], [0, 1], [0, 0]]
    assert screened[1].innovation.standardised[1] > 1e5
    np.testing.assert_array_equal(screened[-1].belief.mean, missing[-1].belief.mean)


def test_filter_that_rejects_everything_is_inconsistent():
    stream = Stream(linear(**P), FILTERS["kalman"](outlier_threshold=4))
    flags = [stream.assimilate([100, 100]).inconsistent for _ in range(5)]
    assert flags == [False, False, False, True, True]
