"""Diffuse and very wide priors, against one least-squares solve over the start and all noise."""

import numpy as np
import pytest

from implicitda.filters import Kalman, Stream
from implicitda.models import InputError, Model, linear
from implicitda.pipeline import assimilate, load_stream, save_stream

# A level, its slope, and a season of four.
STEP = np.array(
    [[1.0, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, -1, -1, -1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]]
)
SEEN, NOISE, ERROR, ROWS = np.array([1.0, 0, 1, 0, 0]), np.eye(5, 3) * [0.3, 0.02, 0.1], 0.5, 24
DATA = 1000 + 2 * np.arange(ROWS) + np.resize([5, -3, 1, -3], ROWS) + np.sin(np.arange(ROWS) ** 2)


def seasonal(variance, built_in=False, unit=1.0):
    given = {"observation": [SEEN], "observation_covariance": (unit * ERROR) ** 2}
    given |= {"initial_mean": np.zeros(5), "initial_covariance": variance}
    given |= {"noise_covariance": unit**2 * NOISE @ NOISE.T}
    return linear(transition=STEP, **given) if built_in else Model(step=step, **given)


def step(states, time):
    return states @ STEP.T


def least_squares(precisions, data=DATA):
    """Every row's mean and deviation, and the log likelihood with a flat density of 1."""
    reach, reaches = np.eye(5, 5 + 3 * len(data)), []
    for row in range(len(data)):
        reach = STEP @ reach + NOISE @ np.eye(3, reach.shape[1], 5 + 3 * row)
        reaches.append(reach)
    seen = ~np.isnan(data)
    design, values = (SEEN @ np.array(reaches) / ERROR)[seen], data[seen] / ERROR
    prior = np.r_[np.broadcast_to(precisions, 5), np.ones(3 * len(data))]
    precision = design.T @ design + np.diag(prior)
    best = np.linalg.solve(precision, design.T @ values)
    variances = np.einsum("tia,ab,tib->ti", reaches, np.linalg.inv(precision), reaches)
    square = np.sum((values - design @ best) ** 2) + prior @ best**2
    logs = np.linalg.slogdet(precision)[1] - np.log(prior[prior > 0]).sum()
    total = -(square + logs + seen.sum() * np.log(2 * np.pi * ERROR**2)) / 2
    return np.array(reaches) @ best, np.sqrt(variances), total


def assert_smoothed(result, mean, std):
    np.testing.assert_allclose(result["smoothed_std"], std, rtol=1e-5)
    np.testing.assert_allclose((result["smoothed_mean"] - mean) / std, 0, atol=1e-4)


@pytest.mark.parametrize(("unit", "variance"), [(1, 1e10), (1e-3, 1e6), (1, 1e16)])
@pytest.mark.parametrize("filter", ["kalman", "implicit-mixture"])
@pytest.mark.parametrize("built_in", [False, True])
def test_smoother_keeps_its_digits_under_a_very_wide_prior(built_in, filter, unit, variance):
    mean, std, _ = least_squares(unit**2 / variance)
    result = assimilate(seasonal(variance, built_in, unit), filter, unit * DATA, smooth=True)
    assert_smoothed(result, unit * mean, unit * std)


@pytest.mark.parametrize(("diffuse", "precisions"), [(True, 0), ("x0, x1", [0, 0, 0.1, 0.1, 0.1])])
@pytest.mark.parametrize("built_in", [False, True])
def test_diffuse_prior_is_exact(built_in, diffuse, precisions):
    data = np.where(np.isin(np.arange(ROWS), [0, 3]), np.nan, DATA)
    result = assimilate(seasonal(10, built_in), Kalman(diffuse=diffuse), data, smooth=True)
    mean, std, total = least_squares(precisions, data)
    assert_smoothed(result, mean, std)
    assert result["log_likelihood"].sum() == pytest.approx(total, abs=1e-5)
    np.testing.assert_allclose(result["std"][11], least_squares(precisions, data[:12])[1][-1], 1e-6)
    assert np.isinf(result["std"][1, 1])


def test_what_the_data_never_fix_stays_infinite():
    model = Model(
        step=lambda x, t: x, observation=[1, 0], observation_covariance=4, initial_mean=[0, 0]
    )
    filter = Kalman(diffuse=True, outlier_threshold=3)
    result = assimilate(model, filter, [101.0, 103, 102, 98], smooth=True)
    np.testing.assert_allclose(result["smoothed_mean"][:, 0], 101)
    np.testing.assert_allclose(result["smoothed_std"], [[1, np.inf]] * 4)


def test_stream_is_saved_while_it_is_diffuse(tmp_path):
    stream, rows = Stream(seasonal(1), Kalman(diffuse=True)), list(enumerate(DATA, 1))
    list(stream.run(rows[:2]))
    save_stream(stream, tmp_path / "saved.npz")
    *_, last = load_stream(tmp_path / "saved.npz", seasonal(1)).run(rows[2:])
    np.testing.assert_allclose(last.belief.std, least_squares(0)[1][-1], 1e-6)


def test_unknown_variable_is_refused():
    with pytest.raises(InputError, match=r"diffuse: .*'x9'"):
        Stream(seasonal(1), Kalman(diffuse="x0, x9"))
