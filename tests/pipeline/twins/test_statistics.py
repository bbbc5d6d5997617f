"""Truths, scores and summaries."""

import numpy as np
import pandas as pd
import pytest
from reference import SEED, kalman, linear_parameters
from scipy.integrate import quad
from scipy.stats import chisquare, norm, ttest_rel
from support import linear_study, run_here

from implicitda.filters import Belief
from implicitda.models import Model, geomagnetic, linear
from implicitda.pipeline import open_results
from implicitda.pipeline.twins.marginals import marginal_scores
from implicitda.pipeline.twins.report.results import paired
from implicitda.pipeline.twins.truth import simulate_twin


def test_twin_has_one_truth_for_every_gap_and_station_count():
    dense = simulate_twin(geomagnetic(order=20, stations=9), 0, 7, 12, 1)
    sparse = simulate_twin(geomagnetic(order=20, stations=9), 0, 7, 12, 4)
    few = simulate_twin(geomagnetic(order=20, stations=2), 0, 7, 12, 4)
    assert (dense.states[3::4] == sparse.states).all()
    assert (dense.data[3::4] == sparse.data).all()
    assert (few.states == sparse.states).all()
    for seed, twin in ((1, 7), (0, 8)):
        other = simulate_twin(geomagnetic(order=20, stations=9), seed, twin, 12, 4)
        assert (other.states != sparse.states).all()


def test_stored_scores_are_those_of_an_independent_kalman_filter(tmp_path):
    run_here(linear_study(burn_in=3, sweep={"gap": 3}, filters=[{"name": "kalman"}]), tmp_path)
    run = open_results(tmp_path).isel(cell=0, field=0).sel(twin=6)
    twin = simulate_twin(linear(**linear_parameters()), 0, 6, 10, 3)
    assert twin.steps == [3, 6, 9, 10]
    means, covariances, total = kalman(linear_parameters(), zip(twin.steps, twin.data, strict=True))
    misses = np.linalg.norm(means - twin.states, axis=1)
    errors = misses / np.linalg.norm(twin.states, axis=1)
    assert run["error"].item() == pytest.approx(errors[-1])
    np.testing.assert_allclose(run["error_history"].dropna("step"), errors)
    assert run["rmse"].item() == pytest.approx(misses[1:3].mean() / np.sqrt(3))
    assert run["spread"].item() == pytest.approx(
        np.sqrt(covariances[1:3].trace(0, 1, 2) / 3).mean()
    )
    assert run["log_likelihood"].item() == pytest.approx(total)


def explosive(danger=1.0):
    """The truth blows up where it starts above `danger`."""
    return Model(
        step=lambda x, t: np.where(x > 10 + danger, np.inf, x),
        initial_mean=10,
        initial_covariance=1,
        observation=1,
        observation_covariance=1,
    )


@pytest.mark.statistical
def test_summary_leaves_out_and_counts_diverged_runs(tmp_path):
    study = linear_study(
        seed=SEED,
        twins=40,
        divergence=0.05,
        model={"name": explosive},
        sweep={"gap": 5},
        filters=[{"name": "sir", "particles": 50}],
    )
    run_here(study, tmp_path)
    results = open_results(tmp_path).isel(cell=0, field=0).load()
    causes = [cause[:14] for cause in results["cause"].values.tolist()]
    assert set(causes) == {"", "the truth blew", "relative error"}
    errors = results["error"].values[results["status"] == 1]
    assert errors.max() <= 0.05
    row = pd.read_csv(tmp_path / "summary.csv").iloc[0]
    assert (row["twins"], row["diverged"]) == (40, 40 - causes.count(""))
    assert row["lost"] > 0
    expected = [errors.mean(), errors.var(ddof=1), np.median(errors), pd.Series(errors).sem()]
    names = ["mean", "variance", "median", "standard_error"]
    np.testing.assert_allclose(row[names].astype(float), expected)
    np.testing.assert_allclose([results[f"error_{name}"] for name in names], expected)
    assert (results["error_histogram"] == np.histogram(errors, results["error_bin_edges"])[0]).all()


@pytest.mark.parametrize("widths", [None, np.array([0.3, 1.0, 0.5])])
def test_crps_is_the_integral_that_defines_it(widths):
    centres, weights = np.array([1.0, -1.0, 0.5]), np.array([0.2, 0.5, 0.3])

    def cdf(x):
        return weights @ (centres <= x if widths is None else norm.cdf(x, centres, widths))

    exact = quad(lambda x: (cdf(x) - (x >= 0.7)) ** 2, -9, 9, points=[*centres, 0.7])[0]
    belief = Belief(centres[:, None], weights, None if widths is None else widths[:, None, None])
    crps, _ = marginal_scores(belief, np.arange(1), np.array([0.7]), np.random.default_rng(0))
    assert crps[0] == pytest.approx(exact)


@pytest.mark.statistical
@pytest.mark.parametrize(("spread", "flat"), [(1.0, True), (0.7, False)])
@pytest.mark.parametrize("kind", ["particles", "gaussian"])
def test_rank_histogram_is_flat_only_when_calibrated(kind, spread, flat):
    rng, size = np.random.default_rng(SEED), 4000
    belief = Belief.equally_weighted(spread * rng.normal(size=(7, size)))
    if kind == "gaussian":
        belief = Belief.equally_weighted(np.zeros((1, size)), np.full((1, 1, size), spread))
    _, quantiles = marginal_scores(belief, np.arange(size), rng.normal(size=size), rng)
    assert (chisquare(np.histogram(quantiles, 10, (0, 1))[0]).pvalue > 1e-4) == flat


def test_paired_interval_is_students():
    first, second = np.random.default_rng(0).normal(size=(2, 9))
    found, interval = paired(first, second), ttest_rel(first, second).confidence_interval()
    np.testing.assert_allclose(found.mean + np.array([-1, 1]) * found.half_width, interval)
