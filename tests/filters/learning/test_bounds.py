"""Bounded variables, against scipy's truncated normal and a filter on a grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import SEED, assert_unbiased, seeds, simulate
from scipy.stats import norm, truncnorm

from implicitda.filters import SIR, Stream
from implicitda.filters.learning.bounded import members_within
from implicitda.filters.registry import FILTERS
from implicitda.models import InputError, Model
from implicitda.models.uncertainty.bounds import Bounds, TruncatedNormal
from implicitda.pipeline import InconsistencyWarning, assimilate


def tracer(**changes):
    def step(x, t):
        assert (x >= 0).all()
        return 0.8 * x

    usual = {"step": step, "noise_covariance": 0.04, "initial_mean": 0.2, "initial_covariance": 0.1}
    seen = {"observation": 1, "observation_covariance": 0.09, "bounds": (0, None)}
    return Model(**usual | seen | changes)


@pytest.mark.parametrize("mean", [-20.0, -1.0, 0.3, 2.5, 25.0])
@pytest.mark.parametrize("ends", [(0, np.inf), (-np.inf, 1), (0, 1)])
def test_truncated_normal_agrees_with_scipy(mean, ends):
    ours = TruncatedNormal(np.array([mean]), np.ones(1), Bounds(*np.array(ends, float)[:, None]))
    peer, levels = truncnorm(*np.subtract(ends, mean), mean), np.array([0.01, 0.4, 0.9])
    np.testing.assert_allclose(np.ravel(ours.moments()), [peer.mean(), peer.std()], 1e-5)
    np.testing.assert_allclose(ours.like(norm.ppf(levels)), peer.ppf(levels), 1e-7)
    np.testing.assert_allclose(ours.cdf(peer.ppf(levels)), levels, 1e-7)


def test_constant_has_the_exact_truncated_posterior_however_long_no_data_come():
    model = tracer(step=lambda x, t: x, noise_covariance=None)
    found = assimilate(model, "kalman", [-0.2, 0.1], forecast=50, smooth=True, members=2000)
    variance = 1 / (1 / 0.1 + 2 / 0.09)
    mean = variance * (0.2 / 0.1 - 0.1 / 0.09)
    exact = truncnorm(-mean / variance**0.5, np.inf, mean, variance**0.5)
    np.testing.assert_allclose([found["mean"][-1], found["smoothed_mean"][0]], exact.mean(), 1e-6)
    np.testing.assert_allclose(found["std"][-1], exact.std(), 1e-6)
    np.testing.assert_allclose(found["quantiles"][-1, :, 0], exact.ppf([0.025, 0.975]), 1e-6)
    assert_unbiased(found["members"][-1], exact.mean(), 0.01)


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["enkf", "letkf", "implicit-ensemble"])
def test_ensembles_forecast_follows_the_reflected_model(name):
    """That of a symmetric step settles on a half-normal."""
    found = assimilate(
        tracer(), FILTERS[name](particles=400), [0.1], forecast=30, members=True, seed=SEED
    )
    assert_unbiased(found["members"][-1], np.sqrt(2 / np.pi * 0.04 / (1 - 0.8**2)), 0.02)


def on_a_grid(values):
    grid = np.arange(0.002, 3, 0.004)
    moves = norm.pdf(grid[:, None], 0.8 * grid, 0.2) + norm.pdf(-grid[:, None], 0.8 * grid, 0.2)
    belief, means = norm.pdf(grid, 0.2, 0.1**0.5), []
    for _, value in values:
        belief = moves @ belief * norm.pdf(value, grid, 0.3)
        belief /= belief.sum()
        means.append(belief @ grid)
    return np.array(means)


@pytest.mark.statistical
def test_particles_follow_the_reflected_model_exactly():
    values = simulate(tracer(), 10, 1, SEED)[1]
    runs = [Stream(tracer(), SIR(particles=2000), seed).run(values) for seed in seeds(12)]
    assert_unbiased([[e.belief.mean[0] for e in each] for each in runs], on_a_grid(values), 0.01)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", FILTERS)
def test_all_that_a_result_holds_is_inside_and_near_the_exact_mean(name):
    values = simulate(tracer(), 150, 1, SEED)[1]
    found = assimilate(tracer(), name, [e for _, e in values], members=True, paths=10, forecast=3)
    for each in ("mean", "smoothed_mean", "quantiles", "smoothed_quantiles", "members", "paths"):
        assert found[each].min() >= 0
    # The posterior's own deviation is 0.15.
    assert abs(np.mean(found["mean"].values[:150, 0] - on_a_grid(values))) < 0.05


@pytest.mark.parametrize("name", ["kalman", "implicit-mixture", "enkf", "letkf", "sir"])
def test_bounds_that_are_far_away_change_nothing(name):
    changes, values = {"step": lambda x, t: 0.8 * x}, np.sin(np.arange(10)) / 2
    free, far = (assimilate(tracer(**changes, bounds=e), name, values) for e in (None, (-50, 50)))
    np.testing.assert_allclose(far["mean"], free["mean"], atol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(-5, 5), st.integers(0, 1000))
def test_members_keep_their_order_and_their_mean(mean, seed):
    members = np.random.default_rng(seed).normal(mean, 1, (30, 1))
    found = members_within(members, Bounds(np.zeros(1), np.full(1, np.inf)))
    assert (found > 0).all()
    assert (found.argsort(axis=0) == members.argsort(axis=0)).all()
    if members.mean() > np.maximum(-members, 0).mean():
        assert found.mean() == pytest.approx(members.mean())


@pytest.mark.parametrize("name", ["kalman", "enkf"])
def test_data_that_contradict_the_bounds_are_reported(name):
    with pytest.warns(InconsistencyWarning) as said:
        assimilate(tracer(), name, np.full(20, -3.0))
    assert any("outside its bounds" in str(each.message) for each in said)


@pytest.mark.parametrize(
    "bounds",
    [
        ([0, 0, None], [None, None, 1]),
        ({"salt": 0}, {"ice": 1}),
        {"salt": (0, None), "ice0": [-np.inf, 1]},
        np.array([[0, 0, -np.inf], [np.inf, np.inf, 1]]),
    ],
)
def test_forms_of_bounds_mean_the_same(bounds):
    given = {"initial_mean": [0.1, 0.1, 0.9], "fields": {"salt": 2, "ice": 1}, "bounds": bounds}
    model = tracer(step=lambda x, t: x, observation=np.eye(3), **given)
    assert model.advance(np.array([[-1.0, 2, 3]]), 0).tolist() == [[1, 2, -1]]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bounds": 0}, "must be a pair"),
        ({"bounds": (1, 0)}, "lower one of x0"),
        ({"bounds": (np.nan, 1)}, "lower one of x0"),
        ({"bounds": ({"y": 0}, None)}, "unknown field 'y'"),
        ({"bounds": ([0, 0], None)}, "give one number, or 1"),
        ({"initial_mean": -1}, "initial_mean is outside the bounds in x0"),
    ],
)
def test_bad_bounds_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        tracer(**changes)
