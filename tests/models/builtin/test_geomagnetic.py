import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.interpolate import BarycentricInterpolator

from implicitda.models import InputError, geomagnetic
from implicitda.models.builtin.geomagnetic import induction, mirror
from implicitda.models.runs import noisy_run


def dense_step(model, states, time_step=0.002, viscosity=1e-3):
    """The scheme as written down: Legendre series for the derivatives, dense solves."""
    nodes = np.concatenate([[-1], model.fields[0].coordinates, [1]])
    order = len(nodes) - 1
    to_series = np.linalg.inv(legendre.legvander(nodes, order))
    first = legendre.legvander(nodes, order - 1) @ legendre.legder(to_series)
    u, b = np.split(states, 2, axis=1)
    u = np.pad(u, ((0, 0), (1, 1)))
    b = np.pad(b, ((0, 0), (1, 1)), constant_values=((0, 0), (-1, 1)))
    u_slope, b_slope = u @ first.T, b @ first.T
    results = []
    for field, rate, diffusion in (
        (u, b * b_slope - u * u_slope, viscosity),
        (b, b * u_slope - u * b_slope, 1.0),
    ):
        matrix = np.eye(order + 1) - time_step * diffusion * first @ first
        known = field + time_step * rate
        matrix[[0, -1]], known[:, [0, -1]] = np.eye(order + 1)[[0, -1]], field[:, [0, -1]]
        results.append(np.linalg.solve(matrix, known.T).T[:, 1:-1])
    return np.hstack(results)


def test_noise_free_run_matches_independent_values():
    model = geomagnetic()
    state = model.initial_mean[None]
    for index in range(100):
        state = model.advance(state, index)
    points = np.array([-0.5, -0.25, 0, 0.25, 0.5, 0.75])
    expected = {
        "u": [-0.201304, 0.278067, 0.302560, 0.462135, 0.337724, 0.033111],
        "b": [0.903501, 1.420351, 1.759928, 1.799515, 1.696289, 1.350194],
    }
    for field in model.fields:
        values = field.evaluate(state[:, model.field_slices[field.name]], points)[0]
        np.testing.assert_allclose(values, expected[field.name], atol=1e-5, rtol=0)


@pytest.mark.parametrize(("order", "count"), [(300, 1), (300, 93), (31, 41), (4, 2)])
def test_fast_step_equals_dense_step(order, count):
    model = geomagnetic(order=order, noise_modes=2)
    states = model.sample_prior(np.random.default_rng(0), count)
    np.testing.assert_allclose(model.advance(states, 0), dense_step(model, states), atol=1e-8)


def test_size_rank_and_stations():
    model = geomagnetic(stations=7)
    assert (model.size, model.rank, model.observation_size) == (598, 20, 7)
    state = model.sample_prior(np.random.default_rng(1), 1)
    nodes = np.concatenate([[-1], model.fields[1].coordinates, [1]])
    b = BarycentricInterpolator(nodes, np.concatenate([[-1], state[0, 299:], [1]]), rng=0)
    np.testing.assert_allclose(model.observe(state, 0)[0], b(np.arange(-3, 4) / 4), atol=1e-10)


def test_perfect_model_keeps_its_prior():
    model = geomagnetic(order=20, perfect=True)
    assert (model.rank, model.initial_factor.shape[1]) == (0, 20)


@pytest.mark.parametrize("bad", [{"order": 2}, {"stations": 0}, {"time_step": 0.0}])
def test_bad_parameter_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        geomagnetic(**bad)


def test_blocks_change_neither_the_noise_nor_the_result(monkeypatch):
    model, found = geomagnetic(), []
    states = model.sample_prior(np.random.default_rng(0), 130)
    for in_place in (True, False):
        for module in (induction, mirror):
            monkeypatch.setattr(module, "multiplies_in_place", lambda known=in_place: known)
        found.append(noisy_run(model, states, range(3), np.random.default_rng(1)))
    np.testing.assert_allclose(*found, atol=1e-10)


def test_states_that_begin_alike_are_not_taken_for_each_other():
    model = geomagnetic(order=20)
    states = model.sample_prior(np.random.default_rng(0), 2)
    for _ in range(2):
        np.testing.assert_allclose(model.advance(states, 0), dense_step(model, states), atol=1e-9)
        states[1] *= 2
