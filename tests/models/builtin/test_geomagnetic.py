from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.interpolate import BarycentricInterpolator

from implicitda.filters import Window
from implicitda.filters.belief import Observation
from implicitda.filters.numerics.cost import Cost
from implicitda.models import InputError, geomagnetic
from implicitda.models.builtin.geomagnetic import induction, mirror
from implicitda.models.parts import fused_steps
from implicitda.models.runs import noisy_run


def dense_step(model, states, time_step=0.002, viscosity=1e-3, b_right=1.0):
    """The scheme as written down: Legendre series for the derivatives, dense solves."""
    nodes = np.concatenate([[-1], model.fields[0].coordinates, [1]])
    order = len(nodes) - 1
    to_series = np.linalg.inv(legendre.legvander(nodes, order))
    first = legendre.legvander(nodes, order - 1) @ legendre.legder(to_series)
    u, b = np.split(states, 2, axis=1)
    u = np.pad(u, ((0, 0), (1, 1)))
    b = np.pad(b, ((0, 0), (1, 1)), constant_values=((0, 0), (-1, b_right)))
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
    model, rng = geomagnetic(order=20), np.random.default_rng(0)
    states, along = model.sample_prior(rng, 2), rng.standard_normal((2, model.size))
    for _ in range(2):
        # The step is quadratic, so central differences are exact.
        expected = (dense_step(model, states + along) - dense_step(model, states - along)) / 2
        np.testing.assert_allclose(
            model.tangent(states, 0, along[:, None])[:, 0], expected, atol=1e-9
        )
        states[1] *= 2


def step_by_step(model, **changes):
    """The same model, with nothing that shows its step to be tuned."""
    return model.replace(
        step=lambda states, time: dense_step(model, states, **changes),
        tangent=lambda states, time, vectors: model.tangent(states, 0, vectors),
        adjoint=lambda states, time, vectors: model.adjoint(states, 0, vectors),
    )


@pytest.mark.parametrize("order", [20, 21])
@pytest.mark.parametrize(("perfect", "start_rank"), [(False, 0), (False, 3), (True, 3)])
@pytest.mark.parametrize(("count", "vectors"), [(1, 1), (3, 5), (2, 300)])
def test_sweeps_of_many_steps_equal_single_steps(order, perfect, start_rank, count, vectors):
    tuned = geomagnetic(order=order, noise_modes=2, stations=6, perfect=perfect, b_right=1.5)
    plain, rng = step_by_step(tuned, b_right=1.5), np.random.default_rng(0)
    assert fused_steps(tuned)
    assert not fused_steps(plain)
    starts = tuned.sample_prior(rng, count)
    factors = 0.01 * rng.standard_normal((count, start_rank, tuned.size))
    seen = [Observation(step, rng.standard_normal(6)) for step in (3, 4, 7)]
    fast, slow = (Cost(Window.covering(each, 0, seen), starts, factors) for each in (tuned, plain))
    unknowns = rng.standard_normal((count, fast.size))
    directions = rng.standard_normal((count, vectors, fast.size))
    covectors = rng.standard_normal((count, vectors, 18))

    def results(cost):
        at = cost.run(unknowns)
        return (
            at.path,
            cost.push(at, directions),
            cost.pull(at, covectors),
            *cost.outcomes(directions),
        )

    for found, expected in zip(results(fast), results(slow), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max())
    at = fast.run(unknowns)
    ahead, behind = (slow.run(unknowns + e * directions[:, 0]).residual for e in (1e-4, -1e-4))
    np.testing.assert_allclose(fast.push(at, directions)[:, 0], (ahead - behind) / 2e-4, atol=1e-4)


def test_a_tuned_ensemble_gets_the_noise_that_any_other_would():
    model = geomagnetic(order=40)
    states = model.sample_prior(np.random.default_rng(0), 700)
    found, expected = (
        noisy_run(each, states, range(4), np.random.default_rng(1))
        for each in (model, step_by_step(model))
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_threads_do_not_share_scratch_memory():
    model = geomagnetic()
    batches = np.split(model.sample_prior(np.random.default_rng(0), 8 * 30), 8)

    def run(states):
        return noisy_run(model, states, range(10), np.random.default_rng(1))

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(run, batches)), list(map(run, batches)), atol=1e-9)
