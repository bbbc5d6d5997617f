"""What the local filters may touch and what they must reach, against exact Kalman answers."""

import numpy as np
import pytest
from reference import SEED, assert_unbiased, kalman, seeds, simulate
from scipy.sparse import diags_array

from implicitda.filters import LETKF, ImplicitEnsemble, Stream
from implicitda.filters.local.domains import Domains
from implicitda.filters.local.ledger import beyond_chance
from implicitda.filters.numerics.members import sound_rows
from implicitda.models import InputError, Model, lorenz96
from implicitda.pipeline import assimilate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
both = pytest.mark.parametrize("kind", [LETKF, ImplicitEnsemble])
CELLS = np.arange(60)
SMOOTH = np.exp(-np.abs(CELLS[:, None] - CELLS) / 3)


def still(**given):
    return Model(step=lambda x, t: x, **given)


def field(**given):
    return still(initial_mean=np.zeros(60), initial_covariance=SMOOTH, positions=CELLS, **given)


@pytest.mark.statistical
@both
@pytest.mark.parametrize("options", [{}, {"radius": 4}, {"radius": 4, "inflation": 1.04}])
def test_constants_that_nothing_informs_stay_as_they_were(kind, options):
    ring = lorenz96(size=20)
    model = Model(
        step=lambda x, t: np.hstack([ring.advance(x[:, :20], 0), x[:, 20:]]),
        observation_indices=range(20),
        observation_covariance=1,
        initial_mean=np.r_[ring.initial_mean, np.zeros(4)],
        initial_covariance=[0.001] * 20 + [1] * 4,
        positions=[*range(20), 0, 5, 10, 15],
        period=20,
    )
    stream, (truth, rows) = Stream(model, kind(**options), SEED), simulate(ring, 300, 1, SEED)
    first = stream.belief
    *_, last = (each.belief for each in stream.run(rows))
    assert np.abs(last.mean[:20] - truth[-1]).mean() < 0.5
    assert (last.std[20:] <= first.std[20:] * (options.get("inflation", 1) + 1e-9)).all()
    assert (last.std[20:] > 0.7 * first.std[20:]).all()
    assert np.abs(last.mean - first.mean)[20:].max() < 1


@pytest.mark.statistical
@both
def test_bad_value_in_one_field_leaves_another_alone(kind):
    model = still(
        initial_mean=np.repeat([20, 0.5], 20),
        initial_covariance=np.repeat([1, 0.01], 20),
        observation_indices=[30],
        observation_covariance=0.0025,
        positions=np.tile(np.arange(20), 2),
    )
    stream = Stream(model, kind(radius=4), SEED)
    first = stream.belief
    *_, last = (each.belief for each in stream.run(enumerate([0.5, 0.5, 2, 0.5, 0.5], 1)))
    np.testing.assert_allclose(last.std[:20], first.std[:20], rtol=0.1)
    assert (np.abs(last.mean - first.mean) < first.std)[:20].all()


@both
def test_observed_variable_is_widened_past_a_prior_that_was_too_narrow(kind):
    given = {"observation_indices": CELLS, "observation_covariance": 1, "positions": CELLS}
    model = still(initial_mean=np.zeros(60), initial_covariance=1e-2, **given)
    result = assimilate(model, kind(radius=1), np.full((12, 60), 30.0))
    assert result["mean"][-1].min() > 25


@both
@pytest.mark.parametrize("inflation", ["auto", 1.1])
def test_variables_out_of_reach_are_left_member_by_member(kind, inflation):
    members = np.exp(np.random.default_rng(0).normal(size=(30, 60)))
    given = {"observation_indices": [0], "observation_covariance": 1, "positions": CELLS}
    stream = Stream(still(initial_samples=members, **given), kind(radius=3, inflation=inflation))
    *_, last = (each.belief.centres for each in stream.run([(1, 1.0), (2, 1.2)]))
    np.testing.assert_array_equal(last[:, 9:], members[:, 9:])
    assert np.corrcoef(last[:, 0], members[:, 0])[0, 1] > 0.999
    assert last[:, 0].std() < 0.8 * members[:, 0].std()


def driven():
    """A parameter with no position drives 100 noisy cells, of which half are seen."""
    step = np.diag([0.5] * 100 + [1.0])
    step[:100, 100] = 1
    parts = {"noise_covariance": np.diag([1.0] * 100 + [0]), "observation": np.eye(101)[:100:2]}
    parts |= {"observation_covariance": np.eye(50), "initial_covariance": np.eye(101)}
    parts |= {"initial_mean": np.zeros(101)}
    model = Model(step=lambda x, t: x @ step.T, positions=[*range(100), np.nan], **parts)
    return model, parts | {"transition": step}


@pytest.mark.statistical
@both
def test_parameter_with_no_position_listens_to_all_the_data(kind):
    model, parts = driven()
    rows = simulate(model, 12, 1, 0)[1]
    means, covariances, _ = kalman(parts, rows)
    exact, found = covariances[-1, -1, -1] ** 0.5, []
    for seed in seeds(8):
        first, *_, last = Stream(model, kind(particles=40, radius=3), seed).smooth(rows)
        assert last.std[-1] == pytest.approx(exact, rel=0.25)
        assert first.std[-1] < 2 * exact
        found.append(last.mean[-1])
    assert_unbiased(found, means[-1, -1], resolution=exact / 2)


def test_too_many_variables_with_no_position_are_refused():
    with pytest.raises(InputError, match=r"no position.*over 2 particles"):
        Stream(driven()[0], LETKF(particles=2, radius=3))


@pytest.mark.statistical
@both
@pytest.mark.parametrize("as_function", [False, True])
def test_wide_average_acts_over_its_whole_reach(kind, as_function):
    weights = (CELLS < 40) / 40
    seen = {"observation": lambda x, t: x @ weights, "observation_positions": [np.nan]}
    model = field(
        observation_covariance=1e-3, **(seen if as_function else {"observation": weights})
    )
    exact = SMOOTH @ weights / (weights @ SMOOTH @ weights + 1e-3) * 0.5
    filter = kind(particles=200, radius=3)
    found = [Stream(model, filter, seed).assimilate(0.5).belief.mean for seed in seeds(10)]
    assert_unbiased(np.reshape(found, (10, 6, 10)).mean(2), exact.reshape(6, 10).mean(1), 0.04)


@both
@pytest.mark.parametrize("is_sparse", [False, True])
def test_correlated_errors_give_the_same_answer_in_any_order(kind, is_sparse):
    size = 600 if is_sparse else 60
    banded = diags_array([0.4, 1, 0.4], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    errors, rng = banded if is_sparse else 0.05 * np.eye(size) + 0.45, np.random.default_rng(0)
    values, found = rng.normal(size=size), []
    for order in (np.arange(size), rng.permutation(size)):
        seen = {"observation_indices": order, "observation_covariance": errors[order][:, order]}
        model = still(
            initial_mean=np.zeros(size), initial_covariance=1, positions=np.arange(size), **seen
        )
        estimate = Stream(model, kind(particles=20, radius=4)).assimilate(values[order])
        found.append([*estimate.belief.mean, *estimate.belief.std, estimate.log_likelihood])
    np.testing.assert_allclose(*found, atol=1e-3)


@pytest.mark.statistical
def test_shared_offset_is_not_taken_for_the_field():
    errors = 0.05 * np.eye(60) + 0.45
    model = field(observation_indices=CELLS, observation_covariance=errors)
    values = 1 + np.sin(CELLS / 3)
    exact = SMOOTH @ np.linalg.solve(SMOOTH + errors, values)
    filter = LETKF(particles=400, radius=1000, inflation=1)
    found = [Stream(model, filter, seed).assimilate(values).belief.mean for seed in seeds(12)]
    assert_unbiased(found, exact, resolution=0.02)


def test_smooth_field_is_inflated_as_one_and_a_lone_constant_is_not():
    """Steps in a stream function are grid-scale vorticity, at which an ocean blows up."""
    rng, cells = np.random.default_rng(0), np.arange(200)
    field = rng.normal(size=(25, 200)) @ np.exp(-(((cells - cells[:, None]) / 10) ** 2))
    members = np.hstack([field, rng.normal(size=(25, 5))])
    response = (field - field.mean(axis=0))[:, :1].T
    assert abs(np.corrcoef(field[:, 0], field[:, 100])[0, 1]) < 0.6
    found = beyond_chance(members, response, Domains.of(205, None, None), [None])
    assert found.tolist() == [True] * 200 + [False] * 5


@pytest.mark.parametrize(("size", "lost"), [(1000, 1), (1, 0)])
def test_member_on_its_way_to_blowing_up_is_told_from_a_heavy_tail(size, lost):
    rng = np.random.default_rng(0)
    members = rng.normal(size=(25, size)) if size > 1 else rng.lognormal(size=(25, 1))
    usual = np.abs(members).max()
    members[3, 0] = 8 * usual if size > 1 else 3.5 * usual
    assert sound_rows(members, members, True, rng, usual, True)[1] == lost
