"""Several readings at one time, against a model that observes them side by side."""

import numpy as np
import pytest
from pipeline.reading.helpers import read, saved
from pipeline.reading.records import YEARLY
from scipy import stats

from implicitda.filters import SIR, Kalman
from implicitda.models import InputError, Model, linear
from implicitda.pipeline import InconsistencyWarning, assimilate, fit

WALK = {"transition": 1, "noise_covariance": 1, "initial_mean": 0, "initial_covariance": 1}
ONE = linear(**WALK, observation=1, observation_covariance=1)


@pytest.mark.parametrize("options", [{}, {"round_times": True}, {"errors": [1, 1]}])
def test_two_readings_are_two_observations(options):
    result = assimilate(ONE, "kalman", [1.0, 2.0], times=[1, 1], **options)
    assert (result["mean"].item(), result["std"].item()) == pytest.approx((1.2, 0.4**0.5))
    exact = stats.multivariate_normal([0, 0], [[3, 2], [2, 3]]).logpdf([1, 2])
    assert result["log_likelihood"].item() == pytest.approx(exact)


@pytest.mark.parametrize("filter", [Kalman(), Kalman(outlier_threshold=50)])
@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_rows_of_one_time_are_as_one_longer_row(filter, correlation):
    errors = np.array([[1, correlation], [correlation, 2]])
    values = np.random.default_rng(0).normal(size=(5, 4))
    values[2, 1] = values[3, 2:] = np.nan
    short = linear(**WALK, observation=[[1], [2]], observation_covariance=errors)
    long = linear(
        **WALK, observation=[[1], [2]] * 2, observation_covariance=np.kron(np.eye(2), errors)
    )
    times = np.arange(1, 6).repeat(2)
    found = assimilate(short, filter, values.reshape(10, 2), times=times, smooth=True)
    exact = assimilate(long, "kalman", values, smooth=True)
    for name in ("mean", "std", "smoothed_mean", "smoothed_std", "log_likelihood"):
        np.testing.assert_allclose(found[name], exact[name], rtol=1e-9)


def test_counts_at_one_time_all_count():
    model = Model(
        step=lambda x, t: x,
        initial_mean=[1.0],
        initial_covariance=0.25,
        observation=lambda x, t: np.exp(x),
        observation_distribution="poisson",
    )
    grid = np.linspace(-2, 4, 2001)
    density = stats.norm(1, 0.5).pdf(grid) * stats.poisson(np.exp(grid)).pmf([[3], [6]]).prod(0)
    result = assimilate(model, SIR(particles=20_000), [3, 6], times=[1, 1]).squeeze()
    error = result["std"] / np.sqrt(result["ess"] / 3)  # one resampling lies between the two
    assert abs(result["mean"] - np.average(grid, weights=density)) < 4 * error


def test_scatter_within_a_time_tells_a_fit_the_size_of_the_errors():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(4, 1)).cumsum(0) + rng.normal(0, 0.5, (4, 200))).ravel()
    result = fit(
        lambda size: linear(**WALK, observation=1, observation_covariance=size),
        "kalman",
        values,
        {"size": {"start": 1, "lower": 0}},
        times=np.arange(1, 5).repeat(200),
    )
    pooled = values.reshape(4, 200).var(axis=1, ddof=1).mean()
    assert result["estimate"].item() == pytest.approx(pooled, rel=0.01)


def test_readings_that_cannot_be_of_one_thing_are_warned_of():
    with pytest.warns(InconsistencyWarning, match="readings of one time differ"):
        assimilate(ONE, "kalman", [-12.0, 12.0], times=[1, 1])


def test_file_s_repeated_time_is_warned_of_unless_it_is_meant(tmp_path):
    files = saved(tmp_path, "year,value\n2001,1\n2002,1\n2002,2\n")
    with pytest.warns(UserWarning, match="row 4: the time 2002 is a duplicate of row 3"):
        read(files, YEARLY)
    found = read(files, YEARLY | {"replicates": True})
    assert (found.values[1, 0], found.errors[1, 0]) == pytest.approx((1.5, 0.5**0.5))


@pytest.mark.parametrize("rounds", [False, True])
def test_rows_that_a_column_tells_apart_are_never_averaged(tmp_path, rounds):
    files = saved(tmp_path, "year,kind,value\n2001,t,10\n2001,s,35\n2002,t,11\n2002,s,36\n")
    with pytest.raises(InputError, match='column "kind"'):
        read(files, YEARLY | {"round_times": rounds})
