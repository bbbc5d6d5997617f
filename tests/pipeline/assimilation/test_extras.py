"""Forecasts of the observed values, quantiles, members and paths, against exact Gaussians."""

import warnings

import numpy as np
import pandas as pd
import pytest
from reference import SEED, kalman, linear_observations, linear_parameters, simulate
from scipy.stats import binom, norm
from support import succeed, write_toml

from implicitda.filters import LETKF, SIR, Belief, EnKF, ImplicitMixture, Kalman, Stream
from implicitda.models import InputError, linear, lorenz63, lorenz96
from implicitda.pipeline import assimilate, open_results

GIVEN = linear_parameters()
VALUES = np.array([each for _, each in linear_observations(GIVEN, range(1, 9))])
VALUES[3, 0] = VALUES[5] = np.nan
BY_ROWS = Kalman(outlier_threshold=1e9)


@pytest.mark.parametrize(
    "filter", [Kalman(), BY_ROWS, ImplicitMixture()], ids=["at once", "by rows", "mixture"]
)
def test_forecast_of_the_observed_values_is_exact(filter):
    found = assimilate(linear(**GIVEN), filter, VALUES, forecast=2, quantiles=0.9)
    values, matrix = np.pad(VALUES, ((0, 2), (0, 0)), constant_values=np.nan), GIVEN["observation"]
    for row, column in np.ndindex(values.shape):
        known = values[: row + 1].copy()
        known[-1] = known[-1] if np.isnan(known[-1, column]) else np.nan
        means, covariances, _ = kalman(GIVEN, enumerate(known, 1))
        spread = matrix @ covariances[-1] @ matrix.T + GIVEN["observation_covariance"]
        mean, std = matrix[column] @ means[-1], spread[column, column] ** 0.5
        ours = [found[f"predicted_{e}"][row, column] for e in ("mean", "std", "lower", "upper")]
        np.testing.assert_allclose(ours, [mean, std, *norm.interval(0.95, mean, std)], 1e-6)
    np.testing.assert_allclose(found["quantiles"][:, 0], norm.ppf(0.9, found["mean"], found["std"]))


@pytest.mark.statistical
@pytest.mark.parametrize("distribution", ["laplace", "student-t", "poisson"])
def test_interval_covers_values_whose_errors_are_not_gaussian(distribution):
    errors = {"poisson": {}, "laplace": {"observation_covariance": 1}}
    errors["student-t"] = errors["laplace"] | {"observation_degrees": 3}
    model = linear(
        transition=0.8,
        noise_covariance=0.5,
        observation=1,
        initial_mean=0,
        initial_covariance=1,
        observation_covariance=1,
    )
    model = model.replace(
        observation_offset=30,
        observation_distribution=distribution,
        **{"observation_covariance": None} | errors[distribution],
    )
    rng, state, values = np.random.default_rng(SEED), np.zeros((1, 1)), []
    for index in range(1000):
        state = model.noisy_step(state, index, rng)
        values.append(model.sensor.simulate(state, model.timeline.at(0), rng.normal(size=1)))
    found = assimilate(model, SIR(particles=300), np.array(values))
    outside = ((found["predicted_lower"] > values) | (found["predicted_upper"] < values)).sum()
    assert binom.ppf(1e-4, 1000, 0.03) <= outside <= binom.isf(1e-4, 1000, 0.055)


def test_quantiles_of_a_mixture_and_of_weighted_points():
    weights, levels = np.array([0.3, 0.7]), [0.05, 0.3, 0.8]
    mixture = Belief(np.array([[-3.0], [2.0]]), weights, np.array([[[1.0]], [[0.5]]]))
    np.testing.assert_allclose(
        norm.cdf(mixture.quantiles(levels), [-3, 2], [1, 0.5]) @ weights, levels, 1e-3
    )
    grid = np.random.default_rng(0).permutation(np.linspace(-6, 6, 2001))
    points = Belief(grid[:, None], norm.pdf(grid) / norm.pdf(grid).sum())
    np.testing.assert_allclose(points.quantiles(levels)[:, 0], norm.ppf(levels), atol=1e-4)


def test_members_are_the_ensemble_and_change_nothing():
    filter, model = EnKF(particles=7), linear(**GIVEN)
    found = assimilate(model, filter, VALUES[:3], members=True)
    stream = Stream(model, filter)
    np.testing.assert_array_equal(
        found["members"], [stream.assimilate(e).belief.centres for e in VALUES[:3]]
    )


@pytest.mark.statistical
@pytest.mark.parametrize(
    "filter", [Kalman(), SIR(particles=4000), EnKF(particles=4000)], ids=["kalman", "sir", "enkf"]
)
def test_paths_have_the_smoothed_covariance_across_time(filter):
    """A random walk's, by conditioning its whole path."""
    model = linear(
        transition=1,
        noise_covariance=0.3,
        observation=1,
        observation_covariance=1,
        initial_mean=0,
        initial_covariance=1,
    )
    values, times = np.array([0.5, 1.0, -0.2, 0.4, 0.9]), np.arange(1, 6)
    exact = np.linalg.inv(np.linalg.inv(1 + 0.3 * np.minimum.outer(times, times)) + np.eye(5))
    paths = assimilate(model, filter, values, paths=4000, seed=SEED)["paths"].values[..., 0]
    # Five standard errors, if a third of the paths count.
    np.testing.assert_allclose(
        paths.mean(axis=1), exact @ values, atol=5 * (exact.max() / 1300) ** 0.5
    )
    np.testing.assert_allclose(np.cov(paths), exact, atol=5 * exact.max() * (2 / 1300) ** 0.5)


def test_local_filters_paths_are_its_smoothed_members():
    model, filter = lorenz96(size=12), LETKF(particles=10, radius=3)
    values = [each for _, each in simulate(model, 8, 1, 0)[1]]
    found = assimilate(model, filter, values, paths=True)
    np.testing.assert_allclose(found["paths"].mean("path"), found["smoothed_mean"], atol=1e-9)
    with pytest.raises(InputError, match="its 10 members"):
        assimilate(model, filter, values, paths=11)


@pytest.mark.parametrize(
    "filter", [SIR(), ImplicitMixture(learn=True), LETKF()], ids=["sir", "mixture", "letkf"]
)
def test_stream_looks_ahead_and_goes_on_as_if_it_had_not(filter):
    model = lorenz63(noise=1, observation="quadratic", observation_variance=100)
    values = simulate(model, 30, 5, 0)[1]
    looking, plain = Stream(model, filter), Stream(model, filter)
    for step, each in values:
        ahead = looking.look_ahead(step + 3)
        np.testing.assert_array_equal(
            *(e.assimilate(each, step).belief.mean for e in (looking, plain))
        )
    ahead, moved = looking.look_ahead(40), plain.forecast(40).belief
    np.testing.assert_array_equal(ahead.belief.mean, moved.mean)
    assert looking.step == 30
    assert (
        abs(ahead.predicted.mean - moved.mean**2 - moved.std**2) < 0.2 * ahead.predicted.std
    ).all()


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"members": -1}, "how many"),
        ({"members": 10**9}, "ask for fewer"),
        ({"paths": 3, "lag": 2}, "leave out lag"),
    ],
)
def test_bad_requests_are_refused(asked, words):
    with pytest.raises(InputError, match=words):
        assimilate(linear(**GIVEN), "kalman", VALUES, **asked)


def test_command_stores_draws_and_sums_up_what_was_learnt_and_resumes(tmp_path):
    values = [each for _, each in simulate(lorenz96(size=6, forcing=9), 150, 1, 0)[1]]
    table = pd.DataFrame(values, np.arange(1, 151), list("abcdef")).rename_axis("t")
    config = {
        "model": {"name": "lorenz96", "size": 6, "observation_variance": 0.25},
        "filters": [{"name": "enkf", "learn": ["observation_error", "noise"]}],
        "data": {"time": "t", "start": 0, "step": 1, "columns": list("abcdef")},
    }
    config["model"]["parameters"] = {"forcing": {"mean": 7, "std": 2}}
    config["data"] |= {"quantiles": [0.1, 0.9], "members": 5}
    write_toml(tmp_path / "config.toml", config)
    for rows in (100, 150):
        table[:rows].to_csv(tmp_path / "data.csv")
        said = succeed(
            "assimilate", tmp_path / "config.toml", tmp_path / "data.csv", "--out", tmp_path / "out"
        )
    assert "forcing is " in said
    assert "times as large as stated" in (tmp_path / "out/report.html").read_text()
    assert (tmp_path / "out/learnt.png").exists()
    assert {"x0_quantile_0.9", "forcing_parameter_mean"} < {
        *pd.read_csv(tmp_path / "out/estimate.csv")
    }
    stored = open_results(tmp_path / "out")
    model = lorenz96(**{key: each for key, each in config["model"].items() if key != "name"})
    with warnings.catch_warnings(action="ignore"):
        whole = assimilate(model, EnKF(learn=["observation_error", "noise"]), values, members=5)
    assert stored.attrs["resumed_rows"] == 100
    for name in ("parameter_mean", "observation_error_scale", "members", "predicted_upper"):
        np.testing.assert_allclose(stored[name], whole[name], 1e-6)
