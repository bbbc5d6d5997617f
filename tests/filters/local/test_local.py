"""The local ensemble filters, against the Kalman filter, a plain LETKF and published scores."""

import numpy as np
import pytest
from filters.smoothing.test_smoothing import PROBLEMS, exact, smoothed
from reference import SEED, assert_few_lost, assert_unbiased, joint_gaussian, seeds, simulate
from scipy.linalg import sqrtm

from implicitda.filters import LETKF, Belief, ImplicitEnsemble, Stream
from implicitda.models import InputError, Model, lorenz63, lorenz96
from implicitda.models.uncertainty.tapering import gaspari_cohn
from implicitda.pipeline.config.source import read_config
from implicitda.pipeline.twins.study import load_study

BOTH = [LETKF, ImplicitEnsemble]


def errors(model, filter, gap, cycles, seed, truth_model=None):
    truth, rows = simulate(truth_model or model, gap * cycles, gap, seed)
    means = [each.belief.mean for each in Stream(model, filter, seed + 1000).run(rows)]
    return np.sqrt(((means - truth) ** 2).mean(axis=1))


@pytest.mark.statistical
@pytest.mark.parametrize("problem", ["partial", "continuous", "moving"])
@pytest.mark.parametrize("kind", BOTH)
def test_without_a_radius_it_converges_to_the_kalman_filter_and_smoother(problem, kind):
    model, rows, joint = PROBLEMS[problem]
    filter = kind(particles=2000)
    found = [smoothed(model, filter, rows, seed=seed) for seed in seeds(12)]
    assert_unbiased(found, exact(*joint), resolution=0.02)
    totals = [
        sum(e.log_likelihood for e in Stream(model, filter, seed).run(rows)) for seed in seeds(12)
    ]
    assert_unbiased(totals, joint_gaussian(*joint)[2], resolution=0.05)


def test_taper_is_that_of_gaspari_and_cohn():
    found = gaspari_cohn(np.array([0, 0.5, 1, 1.5, 2, 7]))
    np.testing.assert_allclose(found, [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0], atol=1e-15)


def test_letkf_is_the_textbook_one_where_each_variable_has_its_own_domain():
    model, rng = lorenz96(size=12, observe_every=2), np.random.default_rng(0)
    members, values = rng.normal(size=(5, 12)), np.array([1, np.nan, 0, 2, -1, 0.5])
    stream = Stream(model, LETKF(particles=5, radius=1.3, inflation=1.1))
    stream.belief = Belief.equally_weighted(members)
    found = stream.assimilate(values, step=0).belief
    anomalies = members - members.mean(axis=0)
    seen, innovation = anomalies[:, ::2], np.nan_to_num(values - members.mean(axis=0)[::2])
    for index in range(12):
        apart = np.abs(np.arange(0, 12, 2) - index)
        weighted = seen * gaspari_cohn(np.minimum(apart, 12 - apart) / 1.3) * ~np.isnan(values)
        covariance = np.linalg.inv(4 * np.eye(5) + weighted @ seen.T)
        shift = anomalies[:, index] @ covariance @ weighted @ innovation
        assert found.mean[index] == pytest.approx(members[:, index].mean() + shift)
        assert found.std[index] == pytest.approx(
            1.1 * (sqrtm(4 * covariance) @ anomalies[:, index]).std()
        )


def test_own_distance_does_what_a_period_does():
    def around(first, second):
        apart = np.abs(first - second)[:, 0]
        return np.minimum(apart, 40 - apart)

    ring = lorenz96()
    first, second = (
        errors(each, LETKF(particles=8, radius=1.2), 1, 10, 0)
        for each in (ring, ring.replace(period=None, distance=around))
    )
    np.testing.assert_allclose(first, second, rtol=1e-6)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("preset", "listed_as", "filter", "cycles"),
    [
        ("lorenz96", "LETKF, 7", LETKF(particles=7, radius=7.3, inflation=1.04), 700),
        ("lorenz96", "LETKF, 7", LETKF(particles=7, radius=7.3), 700),
        ("kuramoto-sivashinsky", "LETKF, 6", LETKF(particles=6, radius=25), 400),
        ("lorenz96-hard", "iEnKS, 40, lag 2", ImplicitEnsemble(particles=40, radius=14), 100),
    ],
)
def test_listed_score_is_reached(preset, listed_as, filter, cycles):
    """A twin's score scatters by about a tenth, so the median of three by 7%."""
    study = load_study(read_config(preset))
    model, [gap], listed = study.model.build(), study.sweep["gap"], study.published.rmse[listed_as]
    scores = np.array(
        [errors(model, filter, gap, cycles, seed)[cycles // 3 :].mean() for seed in seeds(3)]
    )
    assert 0.6 * listed < np.median(scores) < 1.25 * listed
    assert_few_lost(scores > 2 * listed, 0.03)


@pytest.mark.statistical
def test_cold_start_under_a_saturating_observation():
    model = lorenz96(
        size=100,
        time_step=0.025,
        observation="arctan",
        observation_variance=0.05**2,
        initial_variance=1,
    )
    start = simulate(model, 400, 400, SEED)[0][0]
    truth = model.replace(initial_mean=start, initial_covariance=0)
    found = errors(model, ImplicitEnsemble(particles=20, radius=8), 4, 90, SEED, truth)
    assert found[0] > 1
    assert np.median(found[60:]) < 0.06


@pytest.mark.statistical
@pytest.mark.parametrize(
    "filter", [kind(particles=20, radius=r) for kind in BOTH for r in (8, None)]
)
def test_truth_is_found_again_after_it_is_swapped(filter):
    model = lorenz96()
    _, before = simulate(model, 150, 1, SEED)
    truth, after = simulate(model, 400, 1, SEED + 500)
    estimates = list(Stream(model, filter, SEED).run(before + after[150:]))
    assert any(each.inconsistent for each in estimates[150:170])
    assert (
        np.median(
            [np.std(e.belief.mean - x) for e, x in zip(estimates[300:], truth[300:], strict=True)]
        )
        < 0.5  # the observations alone have 1, and a lost filter 5
    )


@pytest.mark.statistical
@pytest.mark.parametrize("kind", BOTH)
def test_local_smoother_gains_on_the_filter_and_stays_honest(kind):
    model, filter = lorenz96(size=80), kind(particles=12, radius=8)
    truth, rows = simulate(model, 400, 2, SEED)
    filtered = np.array([each.belief.mean for each in Stream(model, filter, SEED).run(rows)])
    found = smoothed(model, filter, rows, seed=SEED)
    before, after, spread = (
        np.median(np.linalg.norm(each[80:180], axis=1))
        for each in (filtered - truth, found[:, 0] - truth, found[:, 1])
    )
    assert after < 0.85 * before
    assert 0.5 < spread / after < 2


@pytest.mark.parametrize("kind", BOTH)
def test_unobserved_region_is_left_to_the_model(kind):
    model = Model(
        step=lambda x, t: x,
        initial_mean=np.zeros(60),
        initial_covariance=1,
        observation_indices=[0, 1],
        observation_covariance=0.01,
        positions=np.arange(60),
    )
    stream = Stream(model, kind(particles=10, radius=3))
    before = stream.belief
    *_, last = stream.run(enumerate(np.random.default_rng(0).normal(0, 3, (30, 2)), 1))
    np.testing.assert_allclose(last.belief.std[10:], before.std[10:])
    np.testing.assert_allclose(last.belief.mean[10:], before.mean[10:], atol=1e-12)


@pytest.mark.parametrize(
    ("model", "filter", "words"),
    [
        (lorenz63(), LETKF(radius=1), "give Model positions"),
        (
            lorenz63(observation="cubic").replace(positions=[0, 1, 2]),
            LETKF(radius=1),
            "observation_positions",
        ),
        (lorenz63().replace(step=lambda x, t, rng: rng.normal(x)), ImplicitEnsemble(), "letkf"),
    ],
)
def test_what_it_cannot_do_is_refused(model, filter, words):
    with pytest.raises(InputError, match=words):
        Stream(model, filter)


@pytest.mark.parametrize("kind", BOTH)
def test_member_that_runs_away_is_dropped_before_it_overflows(kind):
    model = Model(
        step=lambda x, t: np.where(x > 5, 1e30 * x, x),
        initial_samples=[*np.linspace(-1, 1, 9), 6.0],
        observation=1.0,
        observation_covariance=1.0,
    )
    estimate = Stream(model, kind(particles=10)).assimilate(0.0)
    assert estimate.lost == 1
    assert abs(estimate.belief.mean[0]) < 1
    assert 0.3 < estimate.belief.std[0] < 1
