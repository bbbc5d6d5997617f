"""Estimates, intervals and posteriors, against statsmodels, quadrature and ArviZ."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from reference import SEED, kalman, linear_observations, linear_parameters, seeds, simulate
from scipy.optimize import minimize, minimize_scalar
from scipy.signal import lfilter
from scipy.stats import binom, chi2, lognorm
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from implicitda.filters import SIR, Implicit
from implicitda.models import InputError, geomagnetic, linear
from implicitda.pipeline import FitWarning, fit
from implicitda.pipeline.fitting.numerics.box import Box
from implicitda.pipeline.fitting.numerics.mixing import effective_sizes, r_hat
from implicitda.pipeline.fitting.numerics.response_surface import settled
from implicitda.pipeline.fitting.numerics.scoring import Climb
from implicitda.pipeline.fitting.numerics.search import find_peak
from implicitda.pipeline.fitting.numerics.surface import Surface

POSITIVE = {"lower": 0}


def level(q=1.0, r=1.0, more=0.0, factor=1.0, unused=1.0, rows: int = 3):
    return linear(**walk(q * factor + more, r))


def walk(q, r):
    prior = {"initial_mean": [0.0], "initial_covariance": [[1.0]], "observation": [[1.0]]}
    return prior | {
        "transition": [[1.0]],
        "noise_covariance": [[q]],
        "observation_covariance": [[r]],
    }


def series(rows, seed=0, q=0.5, r=2.0):
    rng = np.random.default_rng(seed)
    return rng.normal() + rng.normal(0, q**0.5, rows).cumsum() + rng.normal(0, r**0.5, rows)


def test_singular_noise_and_missing_data_agree_with_statsmodels():
    p = linear_parameters() | {"noise_covariance": np.diag([0.0, 0.5, 0.0])}
    values = np.array([each for _, each in linear_observations(p, range(150))])
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    peer = KalmanFilter(2, 3, tolerance=0)
    peer.bind(values)
    peer["design"], peer["selection"] = p["observation"], np.eye(3)
    peer.initialize_known(p["initial_mean"], p["initial_covariance"])

    def depth(x):
        transition, errors = p["transition"].copy(), p["observation_covariance"].copy()
        transition[0, 1], errors[0, 1], errors[1, 0] = x[0], x[2], x[2]
        peer["transition"], peer["obs_cov"] = transition, errors
        peer["state_cov"] = np.diag([0, x[1], 0])
        return -peer.loglike()

    unknown = {
        "transition[0][1]": 0.0,
        "noise_covariance[1][1]": {"start": 3, "lower": 0},
        "observation_covariance[0][1]": {"start": 0, "lower": -0.44, "upper": 0.44},
    }
    found = fit(partial(linear, **p), "kalman", values, unknown, times=range(150), starts=1)
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "fatol": 1e-10}}
    best = minimize(depth, [0.3, 0.5, 0.2], **options)
    np.testing.assert_allclose(found["estimate"], best.x, atol=1e-5)
    assert found["log_likelihood"] == pytest.approx(-best.fun, abs=1e-7)
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess3(best.x, depth))))
    np.testing.assert_allclose(found["standard_error"], errors, rtol=1e-3)
    for index, side in np.ndindex(3, 2):
        end = found[("lower", "upper")[side]].values[index]
        held = minimize(
            lambda x, index=index, end=end: depth(np.insert(x, index, end)),
            np.delete(best.x, index),
            **options,
        )
        assert held.fun - best.fun == pytest.approx(chi2.ppf(0.95, 1) / 2, abs=5e-3)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::implicitda.pipeline.FitWarning")
def test_intervals_cover_the_truth():
    """The benchmark has 200 series and three parameters."""
    covered = []
    for seed in seeds(40):
        found = fit(partial(level, r=2.0), "kalman", series(80, seed), {"q": POSITIVE}, starts=1)
        covered.append(found["lower"].item() < 0.5 < found["upper"].item())
    assert sum(covered) >= binom.ppf(1e-3, 40, 0.95)


@pytest.mark.statistical
def test_particle_filter_finds_the_exact_estimate_and_interval_through_its_noise():
    values, builder = series(25), partial(level, q=0.5)
    exact, found = (
        fit(builder, each, values, {"r": POSITIVE}, starts=1, seed=SEED)
        for each in ("kalman", SIR(particles=200))
    )
    assert found["log_likelihood_noise"] > 0.05
    for name, allowed in (("estimate", 0.35), ("lower", 0.35), ("upper", 1.2)):
        assert abs(found[name] - exact[name]) < allowed * exact["standard_error"]


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::implicitda.pipeline.FitWarning")
def test_chains_match_the_posterior_by_quadrature_although_the_likelihood_is_noisy():
    values, grid = series(8), np.exp(np.linspace(-6, 5, 300))
    rows = list(enumerate(values[:, None], 1))
    heights = [kalman(walk(q, 2.0), rows)[2] for q in grid]
    weights = np.exp(heights) * lognorm.pdf(grid, 1.0, scale=np.exp(-0.5)) * grid
    weights /= weights.sum()
    unknown = {"q": POSITIVE | {"prior": {"kind": "log-normal", "mean": -0.5, "std": 1}}}
    mcmc = {"chains": 2, "draws": 1000, "warmup": 200}
    found = fit(
        partial(level, r=2.0),
        Implicit(particles=5),
        values,
        unknown,
        starts=1,
        mcmc=mcmc,
        seed=SEED,
    )
    assert found["log_likelihood_noise"] > 0.2
    logs, mean = np.log(found["samples"].values), weights @ np.log(grid)
    std, size = np.sqrt(weights @ (np.log(grid) - mean) ** 2), found["ess_bulk"].item()
    assert size > 100
    assert logs.mean() == pytest.approx(mean, abs=4 * std / size**0.5)
    assert logs.std() == pytest.approx(std, rel=4 / (2 * size) ** 0.5)


@pytest.mark.parametrize(("memory", "shift"), [(0.0, 0.0), (0.9, 0.0), (0.5, 0.6)])
def test_r_hat_and_effective_sizes_are_those_of_arviz(memory, shift):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    normals = np.random.default_rng(0).normal(size=(4, 1001))
    draws = np.exp(lfilter([1], [1, -memory], normals) + shift * np.arange(4)[:, None])
    assert r_hat(draws) == pytest.approx(arviz.rhat(draws))
    expected = [arviz.ess(draws, method=each) for each in ("bulk", "tail")]
    np.testing.assert_allclose(effective_sizes(draws), expected, rtol=0.03)


@pytest.mark.parametrize("other", ["factor", "more", "unused"])
def test_parameter_that_the_data_do_not_determine_is_named(other):
    unknown = {"q": POSITIVE, "r": POSITIVE, other: {"start": 1, "lower": 0}}
    with pytest.warns(FitWarning, match=f"do not determine (q|{other}):"):
        found = fit(level, "kalman", series(60), unknown, starts=1)
    assert found["determined"].values.tolist() == [other == "unused", True, False]
    assert (np.isfinite(found["standard_error"]) == found["determined"]).all()


def test_intervals_by_the_curvature_are_near_the_profiles_at_a_part_of_the_cost():
    calls, found = [], {}

    def counted(q=1.0, r=1.0):
        calls.append(intervals)
        return level(q, r)

    for intervals in ("profile", "curvature"):
        unknown = {"q": POSITIVE, "r": POSITIVE}
        found[intervals] = fit(
            counted, "kalman", series(400), unknown, starts=1, intervals=intervals
        )
    exact, quick = found.values()
    assert quick.attrs["intervals"] == "curvature"
    assert exact["log_likelihood"] - quick["log_likelihood"] < 0.05
    for end in ("lower", "upper"):
        assert (abs(quick[end] - exact[end]) < 0.5 * exact["standard_error"]).all()
    assert calls.count("curvature") < calls.count("profile") / 3


@pytest.mark.parametrize("other", ["factor", "more", "unused"])
def test_the_curvature_also_doubts_a_parameter_that_the_data_do_not_determine(other):
    unknown = {"q": POSITIVE, "r": POSITIVE, other: {"start": 1, "lower": 0}}
    with pytest.warns(FitWarning, match=f"(do not determine|far from quadratic in) (q|{other})"):
        fit(level, "kalman", series(400), unknown, starts=1, intervals="curvature")


def test_estimate_on_a_bound_has_an_interval_from_there():
    values = np.tile([1.0, -1.0], 20)
    with pytest.warns(FitWarning, match="do not rule out the bound 0 for q"):
        found = fit(level, "kalman", values, {"q": POSITIVE, "r": POSITIVE}, starts=1)
    q, rows = found.sel(parameter="q"), list(enumerate(values[:, None], 1))
    assert q["lower"] == 0 <= q["estimate"] < 1e-6 * q["upper"]
    held = minimize_scalar(lambda r: -kalman(walk(q["upper"].item(), r), rows)[2], bounds=(0.1, 9))
    assert found["log_likelihood"] + held.fun == pytest.approx(1.92, abs=0.01)


@pytest.mark.filterwarnings("ignore::implicitda.pipeline.FitWarning")
def test_model_that_the_data_contradict_is_not_fitted_in_silence():
    with pytest.warns(FitWarning, match="with these estimates, the data contradict"):
        fit(
            partial(level, r=0.01),
            "kalman",
            series(60),
            {"q": {"start": 0.01, "lower": 0.001, "upper": 0.02}},
            starts=1,
        )


@pytest.mark.statistical
def test_geomagnetic_parameters_are_recovered():
    """On a coarse grid, with few stations; the benchmark has the whole model."""
    builder = partial(geomagnetic, order=16, stations=10, noise_modes=2, observation_std=0.01)
    values = [each for _, each in simulate(builder(), 30, 2, SEED)[1]]
    unknown = {"noise_b": {"start": 0.4, "lower": 0}, "diffusivity": {"start": 2, "lower": 0}}
    found = fit(builder, "kalman", values, unknown, gap=2, starts=1)
    assert (abs(found["estimate"] - 1) < 4 * found["standard_error"]).all()
    assert (found["standard_error"] < 0.2).all()


@pytest.mark.parametrize(
    ("unknown", "words"),
    [
        ({}, "name the parameters"),
        ({"qq": 1}, "did you mean 'q'"),
        ({"rows": 3}, "not a count"),
        ({"q": {"start": -1, "lower": 0}}, "not between 0 and inf"),
        ({"q": {"lower": 2, "upper": 1}}, "must be less than"),
        ({"q": {"begin": 1}}, "unknown key 'begin'"),
        ({"q": "big"}, "must hold only numbers"),
        ({"q[0]": 1}, "no such entry"),
        ({"q": {"prior": "normal"}}, "takes a mean and a std"),
        ({"q": {"prior": "log-uniform"}}, "needs lower = 0"),
        ({"r": -1}, "negative eigenvalue"),
    ],
)
def test_bad_parameters_are_refused(unknown, words):
    with pytest.raises(InputError, match=words):
        fit(level, "kalman", [1.0, 2.0], unknown)


@pytest.mark.filterwarnings("ignore::implicitda.pipeline.FitWarning")
def test_improper_posterior_is_named():
    def fading(time=1.0):
        known = {"observation": 1, "observation_covariance": 1, "initial_mean": 0}
        decay = np.exp(-1 / time)
        return linear(transition=decay, noise_covariance=1, initial_covariance=1, **known)

    values = [3.0, 4.0, 0.5, 0.0, 3.0, 1.0, -2.0, 0.0, 2.0, -1.0, -3.0, 0.5]
    with pytest.warns(FitWarning, match="ran far away in time"):
        fit(
            fading, "kalman", values, {"time": POSITIVE}, starts=1, mcmc={"chains": 2, "draws": 300}
        )


@pytest.mark.parametrize(("bound", "far"), [(POSITIVE, 1e9), ({}, 1e-9)], ids=str)
def test_answer_does_not_depend_on_the_units(bound, far):
    def build(change=1.0, error=1.0, first=1.0):
        return linear(
            **walk(change**2, error**2) | {"initial_mean": first, "initial_covariance": 0}
        )

    values, unknown, found = 30 + series(60), {"change": bound, "error": bound, "first": {}}, []
    for unit in (1, far):
        with warnings.catch_warnings(action="error", category=FitWarning):
            result = fit(build, "kalman", unit * values, unknown, starts=1)
        found.append(result[["estimate", "lower", "upper", "standard_error"]].to_array() / unit)
    np.testing.assert_allclose(*found, 5e-3)
    assert found[0].min() > 0
    assert result["aic"] == 6 - 2 * result["log_likelihood"]


@pytest.mark.statistical
def test_many_parameters_of_a_noisy_likelihood_take_few_values():
    """A regression, whose rows are each known only up to noise."""
    rng = np.random.default_rng(SEED)
    design = rng.normal(size=(500, 12)) @ (np.eye(12) + 0.9) * np.logspace(-2, 2, 12)
    values, counts = design @ np.logspace(2, -2, 12) + rng.normal(size=500), []

    def terms(points):
        counts.append(len(points))
        return rng.normal(0, 0.05, (len(points), 500)) - (values - points @ design.T) ** 2 / 2

    start = np.logspace(2, -2, 12) * rng.uniform(0.5, 1.5, 12)
    surface = Surface(terms, Box(np.full(12, -np.inf), np.full(12, np.inf), start), rng)
    near = find_peak(surface, Climb.starting(surface, start), start)
    peak = settled(replace(surface, roughness=near.roughness), near.point, near.covariance, 4)
    assert sum(counts) < 900
    # The noise is 1.1, and the intervals reach to a fall of 1.92.
    assert np.sum((design @ (peak.point - np.linalg.lstsq(design, values)[0])) ** 2) / 2 < 1
    exact = np.linalg.inv(design.T @ design).diagonal()
    np.testing.assert_allclose(np.sqrt(peak.covariance.diagonal() / exact), 1, atol=0.35)
