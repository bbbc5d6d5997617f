"""Errors, operators, noise, inputs and times that change, against one dense joint Gaussian."""

import numpy as np
import pytest
from reference import assert_unbiased, joint_gaussian, seeds
from scipy.integrate import quad_vec
from scipy.linalg import expm

from implicitda.filters import LETKF, SIR, EnKF, Implicit, ImplicitSimplified, Stream
from implicitda.filters.registry import FILTERS
from implicitda.models import InputError, Model, linear

DRIFT = np.array([[0.0, 1.0, 0.0], [-1.0, -0.4, 0.3], [0.0, 0.0, -0.2]])
DIFFUSION, CONTROL = np.diag([0.0, 0.5, 0.0]), np.array([[0.0], [1.0], [0.5]])
PRIOR = {"initial_mean": [1.0, 0.0, 0.5], "initial_covariance": np.diag([0.5, 0.3, 0.2])}
SEEN, ERRORS = np.array([[1.0, 0.0, 0.5], [0.0, 1.0, 0.0]]), np.array([[0.5, 0.2], [0.2, 0.4]])
VALUES = np.array([[1.2, -0.3], [np.nan, 0.4], [np.nan, np.nan], [0.3, np.nan], [-0.2, 0.1]])
EXACT = [FILTERS[name]() for name in ("kalman", "implicit-mixture", "4dvar-weak")]
EXACT += [FILTERS["4dvar-weak"](window=3)]
SAMPLERS = [SIR(particles=3000), EnKF(particles=3000), Implicit(particles=3000)]
SAMPLERS += [ImplicitSimplified(particles=3000)]


def continuous():
    """Irregular times, inputs and error bars. The reference integrates by quadrature."""
    times, inputs = [0.3, 0.45, 1.9, 2.0, 9.7], [1.0, -2.0, 0.5, 0.0, 3.0]
    bars = np.array([[0.5, 0.9], [1, 0.4], [1, 1], [np.nan, 1], [0.6, 0.7]])
    model = linear(
        drift=DRIFT,
        diffusion=DIFFUSION,
        control=CONTROL,
        observation=SEEN,
        observation_covariance=ERRORS,
        **PRIOR,
    )
    rows, stages = [], []
    for row, dt in enumerate(np.diff([0, *times])):
        rows.append(
            {"values": VALUES[row], "time": times[row], "errors": bars[row], "inputs": inputs[row]}
        )
        noise = quad_vec(lambda s: expm(DRIFT * s) @ DIFFUSION @ expm(DRIFT * s).T, 0, dt)[0]
        push = (
            quad_vec(lambda s: expm(DRIFT * s) @ CONTROL[:, 0], 0, dt)[0] * inputs[max(row - 1, 0)]
        )
        ratios = np.nan_to_num(bars[row] / np.sqrt(np.diag(ERRORS)), nan=1)
        errors = ERRORS * np.outer(ratios, ratios)
        stages.append((expm(DRIFT * dt), push, noise, SEEN, errors, VALUES[row]))
    return model, rows, stages


def moving():
    """A sensor that turns, a second one that comes and goes, and noise that follows the season."""
    transition = expm(0.3 * DRIFT)

    def operator(t):
        return np.array([[np.cos(t), np.sin(t), 0.5], [0.0, 1.0, 0.0]])[: 1 + (t in (1, 2, 5))]

    def factor(t):
        return np.array([[0.0], [0.5 + 0.3 * np.sin(t)], [0.1 * t]])

    def errors(t):
        return (1 + t / 5) * ERRORS[: len(operator(t)), : len(operator(t))]

    model = Model(
        step=lambda x, t, inputs: x @ transition.T + CONTROL[:, 0] * inputs,
        inputs=np.cos,
        noise_factor=factor,
        observation=lambda x, t: x @ operator(t).T,
        observation_covariance=errors,
        observation_size=2,
        **PRIOR,
    )
    rows = [(t, VALUES[t - 1, : len(operator(t))]) for t in range(1, 6)]
    stages = []
    for t, values in rows:
        push, noise = CONTROL[:, 0] * np.cos(t - 1), factor(t - 1) @ factor(t - 1).T
        stages.append((transition, push, noise, operator(t), errors(t), values))
    return model, rows, stages


def outcome(model, filter, rows, seed=0):
    stream = Stream(model, filter, seed)
    *_, last = stream.run(rows)
    return np.hstack([last.belief.mean, last.belief.std, stream.log_likelihood])


def exact_outcome(stages):
    means, covariances, total = joint_gaussian(*PRIOR.values(), stages)
    return np.hstack([means[-1], np.sqrt(np.diag(covariances[-1])), total])


@pytest.mark.parametrize("problem", [continuous, moving])
@pytest.mark.parametrize("filter", EXACT)
def test_gaussian_filter_is_exact(problem, filter):
    model, rows, stages = problem()
    np.testing.assert_allclose(outcome(model, filter, rows), exact_outcome(stages), atol=1e-8)


@pytest.mark.statistical
@pytest.mark.parametrize("problem", [continuous, moving])
@pytest.mark.parametrize("filter", SAMPLERS)
def test_sampler_is_unbiased(problem, filter):
    model, rows, stages = problem()
    found = [outcome(model, filter, rows, seed) for seed in seeds(20)]
    assert_unbiased(found, exact_outcome(stages), resolution=0.03)


def test_step_that_takes_dt_is_cut_into_pieces_and_its_noise_follows():
    lengths = []

    def step(x, t, dt):
        lengths.append((t, dt))
        return x

    model = Model(
        step=step,
        time_step=0.5,
        noise_covariance=2,
        observation=1,
        observation_covariance=1,
        initial_mean=0,
        tangent=lambda x, t, directions: directions,
    )
    stream = Stream(model, FILTERS["kalman"]())
    lengths.clear()
    assert stream.forecast(time=1.2).belief.std[0] ** 2 == pytest.approx(2 * 1.2 / 0.5)
    assert stream.forecast().time == stream.time == pytest.approx(1.7)
    np.testing.assert_allclose(lengths, [(0, 0.4), (0.4, 0.4), (0.8, 0.4), (1.2, 0.5)])


def test_stiff_drift_reaches_its_stationary_variance_over_a_long_gap():
    model = linear(
        drift=-50,
        diffusion=3,
        observation=1,
        observation_covariance=1,
        initial_mean=9,
        initial_covariance=1,
    )
    belief = Stream(model, FILTERS["kalman"]()).forecast(time=1e4).belief
    assert (belief.mean[0], belief.std[0] ** 2) == pytest.approx((0, 3 / 100))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"time": 1.5}, "give its step a parameter dt"),
        ({"time": 1, "step": 1}, "not both"),
        ({"time": -1}, "too early"),
        ({"errors": [1, 0]}, "must be positive"),
        ({"inputs": [1, 2]}, "a flat list of 1 numbers"),
        ({"step": 3}, "the model observes 1 values, and the data have more"),
    ],
)
def test_bad_arrival_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        Stream(moving()[0], FILTERS["kalman"]()).assimilate([1, 1], **arguments)


@pytest.mark.parametrize("written", ["matrix", "function"])
@pytest.mark.parametrize("name", FILTERS)
def test_compass_near_north_stays_there(name, written):
    def compass(period):
        return Model(
            step=lambda x, t: x,
            noise_covariance=1,
            observation=1 if written == "matrix" or not period else lambda x, t: x % 360,
            observation_covariance=4,
            observation_period=period,
            initial_mean=0,
            initial_covariance=25,
        )

    found = outcome(compass(360), FILTERS[name](), enumerate([358, 359, 1, 359, 2], 1))
    unwrapped = outcome(compass(None), FILTERS[name](), enumerate([-2, -1, 1, -1, 2], 1))
    if written == "matrix" or name in ("sir", "enkf", "kalman", "implicit-mixture"):
        np.testing.assert_allclose(found, unwrapped, atol=1e-6)
    assert abs(found[0]) < 5


def simulator(step, **more):
    return Model(
        step=step,
        observation=1,
        observation_covariance=1,
        initial_mean=0,
        initial_covariance=1,
        **more,
    )


@pytest.mark.statistical
@pytest.mark.parametrize("filter", [*SAMPLERS[:2], LETKF(particles=2000, inflation=1)])
def test_step_that_draws_its_own_noise_is_run_repeatably(filter):
    model = simulator(lambda x, t, rng: x + rng.normal(size=x.shape), batched=True)
    stages = [(np.eye(1), 0, np.eye(1), np.eye(1), np.eye(1), np.array([z])) for z in (1.0, 3, 2)]
    means, covariances, total = joint_gaussian([0], np.eye(1), stages)
    rows = [(1, 1), (2, 3), (3, 2)]
    found = [outcome(model, filter, rows, seed) for seed in seeds(20)]
    assert_unbiased(found, [means[-1, 0], covariances[-1, 0, 0] ** 0.5, total], resolution=0.02)
    np.testing.assert_array_equal(outcome(model, filter, rows, seeds(20)[0]), found[0])


@pytest.mark.parametrize("name", sorted(set(FILTERS) - {"sir", "enkf", "letkf"}))
@pytest.mark.parametrize(
    "step",
    [
        lambda x, t, rng: x + rng.normal(),
        lambda x, t: x + np.random.default_rng().normal(),
        lambda x, t: x + 9 * (np.random.random() < 1e-9),  # noqa: NPY002
    ],
)
def test_other_filters_refuse_such_a_step(name, step):
    with pytest.raises(InputError, match="Use sir, enkf or letkf"):
        Stream(simulator(step), FILTERS[name]())
