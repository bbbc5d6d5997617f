"""The filter over a whole series at once, against statsmodels and against the filter by rows."""

import numpy as np
import pytest
import xarray as xr
from filters.test_changing_models import CONTROL, DIFFUSION, DRIFT, ERRORS, PRIOR, SEEN
from reference import NOISE_FACTORS, linear_parameters
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from implicitda.filters import DivergenceError, Kalman
from implicitda.filters.alignment import Observed
from implicitda.filters.blocked_kalman.series import blocked_kalman
from implicitda.models import linear
from implicitda.pipeline import assimilate

pytestmark = pytest.mark.filterwarnings("ignore::implicitda.pipeline.InconsistencyWarning")


class ByRows(Kalman):
    """A subclass might change the update, so it takes no short cut."""


def gappy(rng, rows):
    return np.where(rng.random((rows, 2)) < 0.3, np.nan, rng.normal(size=(rows, 2)))


@pytest.mark.parametrize("filter", [Kalman(), ByRows()])
@pytest.mark.parametrize("noise", NOISE_FACTORS)
def test_agrees_with_statsmodels(noise, filter):
    rng, p = np.random.default_rng(0), linear_parameters(noise)
    values, errors, inputs = gappy(rng, 150), rng.uniform(0.2, 2, (150, 2)), rng.normal(size=150)
    model = linear(**p, control=CONTROL)
    given = {"times": range(150), "errors": errors, "inputs": inputs}
    found = assimilate(model, filter, values, **given, smooth=True)

    ratios = errors / np.sqrt(np.diag(p["observation_covariance"]))
    peer = KalmanSmoother(2, 3, tolerance=0)
    peer.bind(values)
    peer["design"], peer["transition"] = p["observation"], p["transition"]
    peer["selection"], peer["state_cov"] = np.eye(3), p["noise_covariance"]
    peer["obs_cov"] = np.einsum("ti,ij,tj->ijt", ratios, p["observation_covariance"], ratios)
    peer["state_intercept"] = CONTROL * inputs
    peer.initialize_known(p["initial_mean"], p["initial_covariance"])
    expected = peer.smooth()
    for ours, theirs in (
        (found["mean"], expected.filtered_state.T),
        (found["std"] ** 2, expected.filtered_state_cov.diagonal()),
        (found["smoothed_mean"], expected.smoothed_state.T),
        (found["log_likelihood"], expected.llf_obs),
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    # Without noise the covariance flattens. By rows, the smoother reads directions down to 1e-9 of
    # the widest, so their variance may be off by 2 eps / 1e-9.
    is_flattened = noise == "perfect" and isinstance(filter, ByRows)
    np.testing.assert_allclose(
        found["smoothed_std"] ** 2,
        expected.smoothed_state_cov.diagonal(),
        rtol=2 * np.finfo(float).eps / 1e-9 if is_flattened else 1e-7,
        atol=1e-9,
    )


@pytest.mark.parametrize("rows", [1, 2, 7, 50])
@pytest.mark.parametrize("is_continuous", [False, True])
def test_agrees_with_the_filter_by_rows(rows, is_continuous):
    rng = np.random.default_rng(rows)
    times = rng.integers(1, 12, rows).cumsum()
    model = linear(**linear_parameters(), control=CONTROL)
    if is_continuous:
        times = times / np.pi
        sensor = {"observation": SEEN, "observation_covariance": ERRORS}
        model = linear(drift=DRIFT, diffusion=DIFFUSION, control=CONTROL, **sensor, **PRIOR)
    values = gappy(rng, rows)
    assert blocked_kalman(model, Observed(times, values))
    options = {"times": times, "inputs": rng.normal(size=rows), "forecast": 2, "smooth": True}
    found, expected = (assimilate(model, each, values, **options) for each in (Kalman(), ByRows()))
    xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_wide_prior_and_precise_data_keep_their_digits():
    model = linear(
        transition=[[1, 1], [0, 1]],
        noise_covariance=[0, 1e-8],
        observation=[1, 0],
        observation_covariance=1e-6,
        initial_mean=[0, 0],
        initial_covariance=1e6,
    )
    values = 1e3 + 0.1 * np.arange(200) + 1e-3 * np.random.default_rng(0).normal(size=200)
    assert blocked_kalman(model, Observed(np.arange(1, 201), values[:, None]))
    found, expected = (
        assimilate(model, each, values, smooth=True) for each in (Kalman(), ByRows())
    )
    for name in ("std", "smoothed_std", "smoothed_mean"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4)


def test_result_that_rounding_has_spoilt_is_not_used():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    parameters = {"noise_covariance": 0, "observation": [1, 0.3], "observation_covariance": 1}
    prior = {"initial_mean": [1, 1], "initial_covariance": 1}
    model = linear(transition=turn @ np.diag([8, 0.99]) @ turn.T, **parameters, **prior)
    values = np.random.default_rng(0).normal(size=(400, 1))
    assert blocked_kalman(model, Observed(np.arange(1, 401), values)) is None
    xr.testing.assert_equal(
        assimilate(model, Kalman(), values), assimilate(model, ByRows(), values)
    )
    with pytest.raises(DivergenceError):
        assimilate(model, Kalman(), values[:3], forecast=400)
