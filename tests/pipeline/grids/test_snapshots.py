import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import SEED

from implicitda.filters import LETKF
from implicitda.models import InputError, check_model
from implicitda.pipeline import Grid, Points, assimilate, snapshots
from implicitda.pipeline.grids import snapshots as module

AXES = {"lat": np.arange(0.0, 25, 5), "lon": np.arange(100.0, 140, 5)}
WAVE = np.exp(1j * np.pi * np.arange(8) / 4) * np.ones((5, 1))
TURN = 0.9 * np.exp(0.6j)


def season(times):
    return 15 + 4 * np.cos(2 * np.pi * (times.month.to_numpy() - 8) / 12)[:, None, None]


def record(months=600):
    """A wave that travels and decays, on a seasonal cycle, with white noise."""
    rng, times = np.random.default_rng(SEED), pd.date_range("1950-01-01", periods=months, freq="MS")
    amplitudes = [0j]
    for _ in range(months - 1):
        amplitudes.append(TURN * amplitudes[-1] + 0.5 * complex(*rng.normal(size=2)))
    values = np.real(np.multiply.outer(amplitudes, WAVE)) + 0.1 * rng.normal(size=(months, 5, 8))
    return xr.DataArray(values + season(times), {"time": times, **AXES}, name="sst")


@pytest.mark.statistical
def test_step_learns_the_season_and_the_travelling_wave():
    field = record()
    model, times = snapshots(field), field.indexes["time"]
    assert [each for each in check_model(model) if each.level == "error"] == []
    start = (season(times)[0] + WAVE.real).reshape(1, -1)
    moved = model.advance(start, 0) - model.advance(start - WAVE.real.ravel(), 0)
    # The error of an autoregression's coefficient is sqrt((1 - |a|²) / 2n), here 0.013.
    assert abs(moved[0] - (TURN * WAVE).real.ravel()).max() < 0.08
    assert (
        abs(snapshots(field, modes=0).tangent(start, 0, WAVE.real.reshape(1, 1, -1)) - moved).max()
        > 0.3
    )
    assert abs(model.initial_mean - season(times)[0].item()).max() < 0.35


@pytest.mark.statistical
@pytest.mark.parametrize("is_large", [False, True])
def test_reconstruction_keeps_the_season_and_an_honest_spread(is_large, monkeypatch):
    monkeypatch.setattr(module, "MOST_FOR_DENSE", 0 if is_large else 100)
    field = record(400)
    later, model = field[283:], snapshots(field, until="1973-07-31")
    table = later[:, 2, [1, 3]].to_dataframe("value").assign(variable="sst", error=0.01)
    filter = LETKF(particles=200, inflation=1.0) if is_large else "kalman"
    result = assimilate(model, filter, Points(table))
    np.testing.assert_array_equal(result["time"], later["time"])
    misses = np.sqrt(((result["sst_mean"] - later) ** 2).mean()).item()
    # Two stations fix the wave, and their own noise counts once more: 0.1 √2.
    assert misses < 0.17
    assert 0.8 < np.sqrt((result["sst_std"] ** 2).mean()) / misses < 1.4


def test_factor_of_a_large_record_has_the_covariance_of_a_small_one(monkeypatch):
    dense = snapshots(record(30), radius=800).noise_factor
    monkeypatch.setattr(module, "MOST_FOR_DENSE", 0)
    model = snapshots(record(30), radius=800)
    rows = model.add_noise(np.zeros(model.size), np.eye(model.rank))
    np.testing.assert_allclose(rows.T @ rows, dense @ dense.T, atol=1e-10)


def test_cells_that_are_ever_missing_are_left_out():
    field = record(20)
    field[7, 0, 0] = np.nan
    assert snapshots(field).size == Grid(field).size - 1


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda field: snapshots(field[:5]), "give at least 10"),
        (lambda field: snapshots(field[0]), "no time axis"),
        (lambda field: snapshots(0 * field + 1), "never changes"),
        (lambda field: snapshots(field, until=3), "must be a date"),
    ],
)
def test_bad_records_get_their_cause(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt(record(20))
