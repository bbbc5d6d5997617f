"""`learn`: against the true sizes, and against filters that are told them."""

import numpy as np
import pandas as pd
import pytest
from reference import SEED, assert_few_lost, seeds, simulate

from implicitda.filters import LETKF, EnKF, ImplicitEnsemble, ImplicitMixture, Kalman, Stream
from implicitda.models import InputError, Model, linear, lorenz96
from implicitda.pipeline import (
    AmbiguityWarning,
    InconsistencyWarning,
    assimilate,
    load_stream,
    save_stream,
)
from implicitda.pipeline.twins.truth import simulate_twin

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LEARNERS = [ImplicitMixture, Kalman, EnKF, LETKF, ImplicitEnsemble]


def damped(memory=0.9, noise=0.5, error=1.0, size=1, **more):
    given = {"transition": memory * np.eye(size), "observation": np.eye(size)}
    given |= {"noise_covariance": noise**2, "observation_covariance": np.square(error)}
    return linear(initial_mean=np.zeros(size), initial_covariance=1, **given | more)


def run(truth, model, filter, steps, seed=SEED, **options):
    twin = simulate_twin(truth, 0, seed, steps, 1)
    found = assimilate(model, filter, twin.data, seed=seed, **options)
    errors = (found["mean"].values[:steps] - twin.states)[steps // 2 :]
    return found, np.sqrt((errors**2).mean())


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("memory", "noise", "error"), [(0.9, 5, 0.1), (0.9, 0.1, 3), (-0.8, 0.15, 3)], ids=str
)
def test_errors_and_noise_are_told_apart_within_their_uncertainty(memory, noise, error):
    filter, missed = Kalman(learn=["observation_error", "noise"]), []
    for seed in seeds(4):
        last = run(damped(memory), damped(memory, noise, error), filter, 800, seed)[0].isel(time=-1)
        for name, true in (("observation_error_scale", 1 / error), ("noise_scale", 0.5 / noise)):
            assert last[f"{name}_std"] < 0.35 * true
            missed.append(abs(last[name] - true).item() > 2 * last[f"{name}_std"].item())
    assert_few_lost(missed, 0.1)


@pytest.mark.statistical
def test_like_sensors_share_a_size_and_a_bad_one_stands_out():
    truth = damped(size=20, error=np.r_[6, np.full(19, 2)])
    found = run(truth, damped(size=20), Kalman(learn=["observation_error"]), 400)[0]
    scales, stds = (found[f"observation_error_scale{e}"][-1].values for e in ("", "_std"))
    assert (np.abs(scales - np.r_[6, np.full(19, 2)]) < 5 * stds).all()
    assert np.median(stds) < 0.05  # one sensor's own data would leave 0.1
    assert "but for component 0 " in found.attrs["learnt"][0]


@pytest.mark.statistical
@pytest.mark.parametrize("fields", [None, {"u": 5, "v": 5}], ids=["one kind", "two kinds"])
def test_two_groups_of_sensors_get_their_own_sizes(fields):
    true, model = np.repeat([0.5, 3], 5), damped(size=10).replace(fields=fields)
    last = run(damped(size=10, error=true), model, Kalman(learn="observation_error"), 500)[0].isel(
        time=-1
    )
    assert (
        abs(last["observation_error_scale"] - true) < 5 * last["observation_error_scale_std"]
    ).all()
    assert (last["observation_error_scale_std"] < 0.15 * true).all()


@pytest.mark.statistical
@pytest.mark.parametrize("distribution", ["laplace", "student-t"])
def test_size_of_heavy_tailed_errors_is_learnt(distribution):
    kind = {"observation_distribution": distribution, "size": 4}
    kind |= {"observation_degrees": 3} if distribution == "student-t" else {}
    last = run(damped(error=3, **kind), damped(**kind), EnKF(learn="observation_error"), 400)[
        0
    ].isel(time=-1)
    assert (
        abs(last["observation_error_scale"] - 3) < 5 * last["observation_error_scale_std"]
    ).all()
    assert last["observation_error_scale_std"].max() < 0.4


@pytest.mark.statistical
@pytest.mark.parametrize("kind", LEARNERS)
def test_bias_is_found_and_carried_into_the_forecast(kind):
    truth = damped().replace(step=lambda x, t: 0.9 * x + 1)
    found = run(truth, damped(), kind(learn=["bias"]), 300, forecast=40)[0].isel(time=-1)
    assert abs(found["bias"] - 1) < 4 * found["bias_std"] < 1
    assert abs(found["mean"] - 10) < 3 * found["std"] < 9
    assert "A step of x needs a bias" in found.attrs["learnt"][0]


@pytest.mark.statistical
@pytest.mark.parametrize("filter", [ImplicitMixture(), LETKF(radius=7)], ids=["mixture", "letkf"])
def test_wrong_forcing_and_errors_are_mostly_made_up_for(filter):
    truth, model = lorenz96(size=20, forcing=9), lorenz96(size=20, observation_variance=0.25)
    plain, plain_error = run(truth, model, filter, 700)
    found, error = run(truth, model, filter.model_copy(update={"learn": True}), 700)
    assert error < 0.55 * plain_error
    assert plain["inconsistent"][350:].any()
    assert not found["inconsistent"][350:].any()
    assert found["observation_error_scale"][-1].mean() == pytest.approx(2, rel=0.1)
    assert found["bias"][-1].mean() == pytest.approx(
        0.05, abs=3 * found["bias_std"][-1].mean().item()
    )


@pytest.mark.statistical
def test_relaxation_and_the_errors_do_not_drift_apart_on_a_large_ring():
    """Too much spread and too small errors explain the innovations' size just as well."""
    twin = simulate_twin(lorenz96(size=1000, forcing=9), SEED, 1, 100, 1)
    filter = LETKF(particles=20, radius=7.3, learn=True)
    *_, last = Stream(lorenz96(size=1000), filter, SEED + 1).run(
        zip(twin.steps, twin.data, strict=True)
    )
    assert abs(last.learnt["observation_error_scale"].mean() - 1) < 0.1


@pytest.mark.statistical
def test_right_model_is_left_nearly_alone():
    errors = [
        [run(damped(), damped(), Kalman(learn=each), 400, seed)[1] for each in (False, True)]
        for seed in seeds(5)
    ]
    assert np.divide(*np.mean(errors, axis=0)[::-1]) < 1.05


@pytest.mark.statistical
@pytest.mark.parametrize("kind", LEARNERS)
def test_constant_that_nothing_informs_gets_no_bias_and_no_noise(kind):
    model = Model(
        step=lambda x, t: x * [0.9, 1],
        initial_mean=[0, 0],
        initial_covariance=1,
        observation_indices=[0],
        observation_covariance=1,
    )
    values = 5 + np.random.default_rng(SEED).normal(0, 2, 300)
    last = assimilate(model, kind(learn=True), values, seed=SEED).isel(time=-1)
    assert last["bias_std"][0] > 0
    assert last["bias_std"][1] == last["added_noise"][1] == 0


def test_white_noise_cannot_be_told_from_errors_and_that_is_said():
    with pytest.warns(AmbiguityWarning, match="observation errors from the model's noise"):
        run(damped(0, 1, 2), damped(0, 1, 1), Kalman(learn=True), 200, seed=0)


def test_errors_that_hide_a_wrong_model_are_reported():
    with pytest.warns(InconsistencyWarning, match="correlation of 0.[5-9]"):
        run(damped(1, 1), damped(1, 0.01), Kalman(learn="observation_error"), 200, seed=0)


def test_one_wild_value_hardly_moves_the_size():
    values = np.random.default_rng(0).normal(0, 1, 300)
    values[250] = 1e3
    model = damped(0, 0.1)
    scales = assimilate(model, Kalman(learn="observation_error"), values)["observation_error_scale"]
    assert scales[-1] / scales[249] < 1.25


def test_readings_of_one_time_teach_the_size_of_their_errors():
    values = np.random.default_rng(0).normal(0, 3, 400)
    series = pd.Series(values, np.arange(1, 21).repeat(20))
    found = assimilate(damped(), Kalman(learn="observation_error"), series).isel(time=-1)
    assert abs(found["observation_error_scale"] - 3) < 3 * found["observation_error_scale_std"] < 1


def test_warning_of_inconsistency_names_learn():
    with pytest.warns(InconsistencyWarning, match="learn = true"):
        run(damped(error=3), damped(), Kalman(), 100, seed=0)


@pytest.mark.parametrize("kind", LEARNERS)
def test_saved_stream_goes_on_with_what_it_learnt(kind, tmp_path):
    model = lorenz96(size=8, parameters={"forcing": {"mean": 7, "std": 1, "lower": 6.5}})
    values = simulate(lorenz96(size=8, forcing=np.r_[5:13].tolist(), noise=1), 100, 1, 0)[1]
    stream = Stream(model, kind(learn=True))
    list(stream.run(values[:90]))
    save_stream(stream, tmp_path / "stream.npz")
    *_, found = load_stream(tmp_path / "stream.npz", model).run(values[90:])
    *_, expected = stream.run(values[90:])
    np.testing.assert_equal(dict(found.learnt), dict(expected.learnt))
    np.testing.assert_array_equal(found.belief.mean, expected.belief.mean)


def test_what_cannot_be_learnt_is_refused_or_noted():
    counts = damped(observation_distribution="poisson", observation_covariance=None)
    with pytest.raises(InputError, match="observation_error cannot be learnt"):
        Stream(counts, EnKF(learn=["observation_error"]))
    assert "observation_error is not learnt" in EnKF(learn=True).notes(counts)[-1]
    with pytest.raises(ValueError, match="observation_error"):
        Kalman(learn=["observation_errors"])
