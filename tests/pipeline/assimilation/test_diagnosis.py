"""What `assimilate` says about its own result."""

import warnings

import numpy as np
import pandas as pd
import pytest
from reference import SEED, linear_observations, linear_parameters, simulate

from implicitda.filters import SIR, DivergenceError, EnKF, Kalman
from implicitda.filters.registry import FILTERS
from implicitda.models import Model, linear, lorenz96
from implicitda.pipeline import InconsistencyWarning, LostParticlesWarning, assimilate
from implicitda.pipeline.assimilation.innovations_plot import innovation_plate
from implicitda.pipeline.assimilation.plot import estimate_plate

MODEL = linear(**linear_parameters())


def honest(count, seed=SEED):
    observations = linear_observations(linear_parameters(), range(1, count + 1), seed)
    return np.array([values for _, values in observations])


def said(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = assimilate(*arguments, **options)
    return result, [str(each.message) for each in caught if each.category is InconsistencyWarning]


@pytest.mark.statistical
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_tells_a_sensor_that_goes_bad_from_one_that_does_not(name):
    values = honest(90)
    assert not said(MODEL, name, values)[0]["inconsistent"].any()
    values[50:] += 4 * np.random.default_rng(SEED).normal(size=(40, 2))
    result, (first, *_) = said(MODEL, name, values)
    flagged = result["time"].values[result["inconsistent"]]
    assert 35 < flagged[0] < 60 < 80 < flagged[-1]
    assert f"from {flagged[0]:g} to " in first
    assert "observation_covariance" in first


@pytest.mark.statistical
def test_filter_that_has_lost_the_truth_is_told_the_remedy():
    values = np.array([z for _, z in simulate(lorenz96(), 250, 1, SEED)[1]])
    assert 'inflation = "auto"' in said(lorenz96(), EnKF(particles=5), values)[1][0]


def test_wild_value_is_named_by_time_and_component_and_can_be_rejected():
    table = pd.DataFrame(honest(40, 0), pd.date_range("2024-01-02", periods=40), ["up", "down"])
    table.loc["2024-01-20", "down"] = 300
    calendar = {"start": "2024-01-01", "step": "1 day"}
    assert (
        "component 1 (down) at time 2024-01-20 is"
        in said(MODEL, "kalman", table, **calendar)[1][-1]
    )
    result, [message] = said(MODEL, Kalman(outlier_threshold=5), table, **calendar)
    assert "rejected 1 of 80 values" in message
    assert np.argwhere(result["rejected"].values).tolist() == [[18, 1]]
    assert result["observations"][18, 1] == 300


def fragile():
    return Model(
        step=lambda x, t: np.where(x > 3, np.inf, 0.9 * x),
        noise_covariance=0.1,
        initial_mean=0,
        initial_covariance=4,
        observation=1,
        observation_covariance=1,
    )


def test_lost_particles_are_counted_in_a_warning():
    with pytest.warns(LostParticlesWarning) as caught:
        result = assimilate(fragile(), SIR(), [0.0, 0.1])
    assert str(caught[0].message).startswith(f"{result['lost'].sum().item()} particles blew up")


def test_blow_up_after_a_wild_value_names_it():
    with pytest.raises(DivergenceError, match="Before that, component 0 at time 2 is"):
        assimilate(fragile(), "kalman", [0.0, 500.0, 0.0])


def test_inflation_is_recorded():
    result = assimilate(MODEL, Kalman(inflation=1.1), [[1, 0], [np.nan] * 2])
    assert result["inflation"].values.tolist() == [1.1, 1]


@pytest.mark.parametrize("values", [honest(1, 0), 3 * honest(60, 0), np.full((3, 2), np.nan)])
def test_figure_draws_any_series(values):
    result = said(MODEL, Kalman(outlier_threshold=6), values, forecast=2)[0]
    with warnings.catch_warnings(action="error"):
        figure = innovation_plate(result, ["$a", "b"], "t").figure
        figure.draw_without_rendering()
    assert [axes.has_data() for axes in figure.axes] == [True] * 4


@pytest.mark.parametrize(
    ("times", "breaks"), [([1], 0), ([1, 2, 4, 5], 0), ([1, 2, 3, 4, 60, 61], 1)]
)
def test_figure_draws_no_line_through_a_long_gap(times, breaks):
    unit = ("transition", "noise_covariance", "observation", "observation_covariance")
    model = linear(initial_mean=0, initial_covariance=1, **dict.fromkeys(unit, 1))
    result = assimilate(model, "kalman", np.zeros(len(times)), times=times, forecast=2)
    drawn = estimate_plate(result, "time").figure.axes[0].lines[0].get_ydata()
    assert (len(drawn), np.isnan(drawn).sum()) == (len(times) + 2 + breaks, breaks)
