import subprocess
import sys

import numpy as np
import pytest
from reference import linear_observations, linear_parameters

from implicitda.filters import SIR, DivergenceError, EnKF, Implicit, Stream
from implicitda.filters.registry import FILTERS
from implicitda.models import InputError, Model, linear


def fragile(step):
    return Model(
        step=step,
        time_step=0.5,
        noise_covariance=0.01,
        initial_mean=[0, 0],
        initial_covariance=1,
        observation=[1, 0],
        observation_covariance=1,
    )


@pytest.mark.parametrize("name", FILTERS)
def test_one_at_a_time_equals_the_whole_series(name):
    parameters = linear_parameters()
    observations = linear_observations(parameters, [1, 3, 4])
    whole, piecewise = (Stream(linear(**parameters), FILTERS[name](), 0) for _ in range(2))
    for estimate, (step, values) in zip(whole.run(observations), observations, strict=True):
        assert (estimate.belief.mean == piecewise.assimilate(values, step).belief.mean).all()
    assert piecewise.forecast(9).log_likelihood == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "name", ["sir", "enkf", "implicit", "implicit-descent", "implicit-simplified"]
)
@pytest.mark.parametrize("gap", [1, 2])
@pytest.mark.parametrize("ruin", [np.nan, np.inf, 1e200])
def test_particles_that_blow_up_unobserved_are_dropped_and_counted(name, gap, ruin):
    model = fragile(lambda x, t: np.where((x > 1) & [False, True], ruin, 0.5 * x))
    stream = Stream(model, FILTERS[name](particles=100), 3)
    doomed = (stream.belief.centres[:, 1] > 1).sum()
    estimate = stream.assimilate(0.0, gap)
    assert estimate.lost == doomed > 0
    assert np.isfinite(stream.assimilate(0.0).belief.std).all()


@pytest.mark.parametrize("name", FILTERS)
def test_model_with_nothing_random_gives_its_one_trajectory(name):
    model = Model(step=lambda x, t: 2 * x, initial_mean=1, observation=1, observation_covariance=1)
    *_, last = Stream(model, FILTERS[name]()).run([(0, 5), (1, 5), (3, 5)])
    assert (last.belief.mean[0], last.belief.std[0]) == pytest.approx((8, 0))


@pytest.mark.parametrize("name", FILTERS)
def test_total_blow_up_names_the_time(name):
    stream = Stream(fragile(lambda x, t: x * (np.nan if t >= 2 else 1)), FILTERS[name]())
    stream.assimilate(0.0, 3)
    with pytest.raises(DivergenceError, match=r"by time 3 \(step 6\)"):
        stream.assimilate(0.0, 6)


@pytest.mark.parametrize("name", FILTERS)
def test_outlier_of_a_thousand_deviations_leaves_finite_estimates(name):
    stream = Stream(fragile(lambda x, t: 0.9 * x), FILTERS[name]())
    estimates = list(stream.run([(2, 0.1), (4, 1000.0), (6, 0.0)]))
    assert all(np.isfinite([e.belief.mean, e.belief.std]).all() and not e.lost for e in estimates)


@pytest.mark.parametrize(
    ("values", "step", "words"),
    [([1, 2], 5, "observes 1"), (1, 2, "too early"), (np.inf, 5, "infinite"), ("a", 5, "numbers")],
)
def test_bad_observation_is_refused(values, step, words):
    stream = Stream(fragile(lambda x, t: x), Implicit())
    stream.assimilate(0, 4)
    with pytest.raises(InputError, match=words):
        stream.assimilate(values, step)


def test_oversized_ensemble_is_refused_before_it_is_made():
    with pytest.raises(InputError, match="fewer particles"):
        Stream(fragile(lambda x, t: x), SIR(particles=10**10))


def test_jitter_separates_duplicates_of_a_perfect_model():
    model = linear(**linear_parameters("perfect"))

    def distinct(jitter):
        *_, last = Stream(model, SIR(particles=200, jitter=jitter)).run([(1, [3, 1]), (2, [3, 1])])
        return len(np.unique(last.belief.centres, axis=0))

    assert distinct(0) < 100
    assert distinct(1) == 200


@pytest.mark.parametrize("members", [2, 6])
def test_enkf_analyses_share_the_mean_and_inflation_scales_the_spread(members):
    model = linear(**linear_parameters())

    def analysis(**options):
        return Stream(model, EnKF(particles=members, **options)).assimilate([1, 0])

    perturbed, root = analysis(), analysis(analysis="square-root")
    np.testing.assert_allclose(perturbed.belief.mean, root.belief.mean)
    assert perturbed.log_likelihood == pytest.approx(root.log_likelihood)
    inflated = analysis(analysis="square-root", inflation=1.5, rotate=True)
    np.testing.assert_allclose(inflated.belief.covariance(), 2.25 * root.belief.covariance())


@pytest.mark.parametrize(
    "name", ["enkf", "kalman", "implicit-mixture", "4dvar-weak", "4dvar-strong"]
)
def test_inflation_leaves_a_forecast_alone(name):
    model = linear(**linear_parameters())
    plain, inflated = (Stream(model, FILTERS[name](inflation=each)).forecast(3) for each in (1, 2))
    np.testing.assert_array_equal(plain.belief.std, inflated.belief.std)


def test_user_hears_when_rank_drops_part_of_the_prior():
    model = linear(**linear_parameters())
    assert FILTERS["implicit-mixture"](rank=3).notes(model) == []
    assert "raise rank" in FILTERS["implicit-mixture"](rank=2).notes(model)[0]


def test_importing_filters_loads_no_pipeline_library():
    code = "import sys, implicitda.models, implicitda.filters; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "implicitda.filters.baselines.sir" in loaded
    assert not {"prefect", "dask", "distributed", "xarray", "jax"} & set(loaded)
