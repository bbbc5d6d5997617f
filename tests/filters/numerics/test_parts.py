"""The cost, the minimisers, resampling and mixture components, each alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import simulate
from scipy.optimize import least_squares

from implicitda.filters import Belief, DivergenceError, Window
from implicitda.filters.belief import Observation
from implicitda.filters.numerics.components import ChildCost, merge, split
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.curvature import Curvature
from implicitda.filters.numerics.factors import compress, compress_by_spectrum
from implicitda.filters.numerics.minimise import gauss_newton, lbfgs, steepest_descent
from implicitda.filters.numerics.resampling import reweigh, systematic
from implicitda.models import geomagnetic, lorenz63


def problem(model, steps, gap, kind="fixed"):
    rng = np.random.default_rng(1)
    observations = [Observation(*each) for each in simulate(model, steps, gap, 0)[1]]
    window, starts = Window.covering(model, 0, observations), model.sample_prior(rng, 2)
    if kind == "fixed":
        return Cost(window, starts)
    factors = np.stack([model.initial_factor.T] * 2)
    if kind == "child":
        size = Cost(window, starts, factors).size
        families = [split(rng.normal(size=(size, 3)), n, 0.6, rng) for n in (1, 5)]
        return ChildCost(window, Belief.equally_weighted(starts, factors), families)
    return Cost(window, starts, factors, lumped=None if kind == "weak" else starts[:0])


@pytest.mark.parametrize("kind", ["fixed", "weak", "strong", "child"])
@pytest.mark.parametrize(
    "model",
    [
        geomagnetic(order=60, stations=9),
        lorenz63(noise=1, forced=[1], observation="quadratic"),
        lorenz63().replace(noise_factor=lambda x, t: [[0.1 * x[1], 0], [0, np.sin(x[0])], [0, 0]]),
    ],
)
def test_gradient_and_jacobian_match_differences(model, kind):
    cost, rng = problem(model, 6, 3, kind), np.random.default_rng(2)
    point, direction = rng.normal(size=(2, len(cost.starts), cost.size))
    at, ahead, behind = (cost.run(point + h * direction) for h in (0, 1e-5, -1e-5))
    slope = np.vecdot(cost.gradient(at), direction)
    np.testing.assert_allclose(slope, (ahead.value - behind.value) / 2e-5, rtol=1e-6)
    change = (ahead.residual - behind.residual) / 2e-5
    pushed = cost.push(at, direction[:, None])[:, 0]
    np.testing.assert_allclose(pushed, change, atol=1e-6 * np.abs(change).max())
    jacobian = cost.linearise(at)[0]
    np.testing.assert_allclose(
        np.vecdot(jacobian, direction[:, None]),
        pushed,
        atol=1e-9 + 1e-8 * model.noise_depends_on_state,
    )


@pytest.mark.parametrize("stations", [200, 20])
@pytest.mark.parametrize(
    "minimise", [lambda c: gauss_newton(c, 1e-6, 100), lambda c: lbfgs(c, 1e-6, 200, 30)]
)
def test_minimiser_reaches_the_minimum_of_a_stiff_problem(minimise, stations):
    cost = problem(geomagnetic(order=100, stations=stations), 10, 10).take(np.arange(1))

    def residuals(v):
        return np.hstack([v, cost.run(v[None]).residual[0]])

    def jacobian(v):
        return np.vstack([np.eye(cost.size), cost.linearise(cost.run(v[None]))[0][0]])

    expected = least_squares(residuals, np.zeros(cost.size), jacobian, method="lm", ftol=1e-13)
    found = minimise(cost)
    assert found.at.value[0] == pytest.approx(expected.cost, abs=1e-4)
    log_det = -np.linalg.slogdet(expected.jac.T @ expected.jac)[1] / 2
    assert found.curvature.log_det_root[0] == pytest.approx(log_det, rel=0.01)


def test_descent_stops_at_the_first_small_change():
    cost = problem(geomagnetic(order=60), 10, 10).take(np.arange(1))
    stopped = int(steepest_descent(cost, 0.1, 200).iterations[0])
    values = np.array([steepest_descent(cost, 0, n).at.value[0] for n in range(stopped + 1)])
    changes = -np.diff(values) / values[:-1]
    assert changes[:-1].min() > 0.1 >= changes[-1] > 0


@given(st.integers(1, 6), st.integers(1, 6), st.sampled_from([0, 1e-3, 1, 1e5]), st.integers(0, 99))
def test_curvature_is_the_gauss_newton_hessian(residuals, unknowns, scale, seed):
    jacobian = scale * np.random.default_rng(seed).normal(size=(residuals, unknowns))
    curvature, axes = Curvature.of(jacobian[None]), np.eye(unknowns)
    stacked = np.vstack([axes, jacobian]) @ curvature.root(axes[None])[0]
    np.testing.assert_allclose(stacked.T @ stacked, axes, atol=1e-5)
    log_det = -np.log(np.linalg.svd(np.vstack([axes, jacobian]), compute_uv=False)).sum()
    assert curvature.log_det_root[0] == pytest.approx(log_det, abs=1e-5)


@given(
    st.lists(st.sampled_from([0, 1e-300, 0.1, 1 / 3, 1]), min_size=1, max_size=30).filter(any),
    st.sampled_from([0.0, 0.37, np.nextafter(1, 0)]),
)
def test_systematic_resampling_is_even_and_never_picks_the_dead(raw, offset):
    weights = np.array(raw) / sum(raw) * (1 - 1e-15)
    counts = np.bincount(systematic(weights, 50, offset), minlength=len(weights))
    assert counts.sum() == 50
    assert (counts[weights == 0] == 0).all()
    assert np.abs(counts - 50 * weights).max() <= 1 + 1e-9


def test_reweighing_survives_tiny_likelihoods_and_counts_the_lost():
    increments = np.array([-1e6, -1e6 + np.log(3), np.nan, np.inf, np.nan])
    weights, log_mean, lost = reweigh(np.array([0.25, 0.25, 0.25, 0.25, 0]), increments)
    np.testing.assert_allclose(weights, [0.25, 0.75, 0, 0, 0])
    assert (log_mean, lost) == (pytest.approx(-1e6, abs=1e-6), 2)
    with pytest.raises(DivergenceError):
        reweigh(np.ones(1), np.array([np.nan]))


@given(st.integers(1, 60), st.integers(0, 99))
def test_split_keeps_mean_and_covariance(count, seed):
    rng = np.random.default_rng(seed)
    children = split(rng.normal(size=(7, 5)), count, 0.6, rng)
    narrowing = children.axes.T * (1 - children.widths**2) @ children.axes
    np.testing.assert_allclose(children.shares @ children.shifts, 0, atol=1e-10)
    between = children.shifts.T * children.shares @ children.shifts
    np.testing.assert_allclose(between, narrowing, atol=1e-8)


@given(st.integers(1, 9), st.integers(0, 99))
def test_merge_keeps_mean_and_covariance(count, seed):
    rng = np.random.default_rng(seed)
    belief = Belief(rng.normal(size=(8, 3)), rng.dirichlet(np.ones(8)), rng.normal(size=(8, 2, 3)))
    merged = merge(belief, count, lambda rows: compress(rows, 3), rng)
    assert len(merged.weights) == min(count, 8)
    np.testing.assert_allclose(merged.mean, belief.mean, atol=1e-10)
    np.testing.assert_allclose(merged.covariance(), belief.covariance(), atol=1e-10)


@pytest.mark.parametrize("count", [60, 300])
def test_spectrum_drops_no_more_than_it_may_and_no_less(count):
    rng = np.random.default_rng(count)
    axes = np.linalg.qr(rng.normal(size=(400, count))).Q.T
    rows = rng.normal(size=(count, count)) @ (0.8 ** np.arange(count)[:, None] * axes)
    rows /= np.linalg.norm(rows, axis=0)
    [kept] = compress_by_spectrum(rows[None], 1e-6, 400)
    tails = np.linalg.svd(rows, compute_uv=False)[::-1] ** 2
    assert abs(len(kept) - (tails.cumsum() > 1e-6 * 400).sum()) <= 1
    lost = np.linalg.eigvalsh(rows.T @ rows - kept.T @ kept)
    assert lost.min() > -1e-9
    assert lost.sum() < 1.1e-6 * 400


def test_a_large_triangle_has_the_signs_that_the_smoother_expects():
    rows = np.random.default_rng(0).standard_normal((1, 500, 420))
    before = rows.copy()
    np.testing.assert_allclose(compress(rows, 420), np.linalg.qr(rows).R, atol=1e-11)
    np.testing.assert_array_equal(rows, before)
