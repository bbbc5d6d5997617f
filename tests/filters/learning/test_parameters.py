"""Uncertain constants, against a Kalman filter on the state that is augmented by hand."""

import numpy as np
import pytest
from reference import assert_few_lost, assert_unbiased, kalman, seeds, simulate
from scipy.stats import norm

from implicitda.filters import LETKF, SIR, EnKF, ImplicitMixture, Kalman, Stream
from implicitda.filters.registry import FILTERS
from implicitda.models import InputError, Model, check_model, jax_model, lorenz63, lorenz96, program
from implicitda.models.augmented import Augmentation
from implicitda.pipeline import AmbiguityWarning, assimilate

PRIOR = {"source": {"mean": 0.5, "std": 2.0}, "offset": {"mean": 0.0, "std": 0.5}}
VALUES = np.random.default_rng(0).normal([3.0, 3.5], 0.7, (12, 2))
USUAL = {"noise_covariance": 0.1, "initial_mean": 0, "initial_covariance": 1}


def driven(**changes):
    given = {
        "step": lambda x, t, parameters: 0.8 * x + parameters["source"][..., None],
        "observation": lambda x, t, parameters: x + [0, 1] * parameters["offset"][..., None],
        "observation_covariance": 0.5,
        "parameters": PRIOR,
    }
    return Model(**USUAL | given | changes)


def exact():
    by_hand = {
        "transition": [[0.8, 1, 0], [0, 1, 0], [0, 0, 1]],
        "noise_covariance": np.diag([0.1, 0, 0]),
        "observation": [[1, 0, 0], [1, 0, 1]],
        "observation_covariance": 0.5 * np.eye(2),
        "initial_mean": [0, 0.5, 0],
        "initial_covariance": np.diag([1, 4, 0.25]),
    }
    means, covariances, total = kalman(by_hand, enumerate(VALUES, 1))
    return means, np.sqrt(np.einsum("tii->ti", covariances)), total


@pytest.mark.parametrize("filter", ["kalman", "implicit-mixture", "4dvar-weak"])
def test_linear_model_is_exact(filter):
    found, (means, stds, total) = assimilate(driven(), filter, VALUES, smooth=True), exact()
    assert found["parameter"].values.tolist() == list(PRIOR)
    np.testing.assert_allclose(np.hstack([found["mean"], found["parameter_mean"]]), means, 1e-6)
    np.testing.assert_allclose(np.hstack([found["std"], found["parameter_std"]]), stds, 1e-6)
    np.testing.assert_allclose(found["parameter_upper"], (means + 1.959964 * stds)[:, 1:], 1e-5)
    assert found["log_likelihood"].sum() == pytest.approx(total)
    assert found["smoothed_mean"].shape == (12, 1)
    assert found.attrs["learnt"][0] == f"source is {means[-1, 1]:.3g} ± {stds[-1, 1]:.2g}."


@pytest.mark.statistical
@pytest.mark.parametrize("filter", [SIR(particles=8000), EnKF(particles=2000)], ids=["sir", "enkf"])
def test_draws_match_the_exact_answer(filter):
    found = []
    for seed in seeds(12):
        *_, last = Stream(driven(), filter, seed).run(enumerate(VALUES, 1))
        found.append([*last.learnt["parameter_mean"], *last.learnt["parameter_std"]])
    means, stds, _ = exact()
    assert_unbiased(found, [*means[-1, 1:], *stds[-1, 1:]], stds[-1].max() / 8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_takes_parameters_and_bounds(name):
    kind = FILTERS[name]
    filter = (
        kind(particles=200)
        if name.startswith("implicit") and name != "implicit-mixture"
        else kind()
    )
    bounded = {key: each | {"lower": -1} for key, each in PRIOR.items()}
    found = assimilate(driven(parameters=bounded, bounds=(0, None)), filter, VALUES)
    assert abs(found["parameter_mean"][-1, 0] - exact()[0][-1, 1]) < 0.35  # the prior's std is 2
    assert found["parameter_lower"].min() >= -1
    assert found["quantiles"].min() >= 0


@pytest.mark.statistical
@pytest.mark.parametrize("filter", [ImplicitMixture(), LETKF(radius=7)], ids=["mixture", "letkf"])
def test_forcing_is_found_from_a_poor_prior(filter):
    model, missed = lorenz96(size=20, parameters={"forcing": {"mean": 5, "std": 3}}), []
    for seed in seeds(8):
        *_, last = Stream(model, filter, seed).run(simulate(lorenz96(size=20), 120, 1, seed)[1])
        assert last.learnt["parameter_std"] < 0.1
        missed.append(not last.learnt["parameter_lower"] < 8 < last.learnt["parameter_upper"])
    assert_few_lost(missed, 0.15)


@pytest.mark.statistical
def test_chance_correlations_do_not_narrow_a_parameter_for_ever():
    model, missed = lorenz96(size=12, parameters={"forcing": {"mean": 7, "std": 1}}), []
    for seed in seeds(4):
        values = simulate(lorenz96(size=12), 700, 1, seed)[1]
        late = [
            each.learnt for each in Stream(model, LETKF(particles=10, radius=4), seed).run(values)
        ]
        missed += [abs(e["parameter_mean"] - 8) > 3 * e["parameter_std"] for e in late[399::150]]
    assert_few_lost(missed, 0.1)


@pytest.mark.statistical
def test_particles_find_the_size_of_the_noise():
    """It has no correlation with the state, so no Kalman update could."""
    values = np.random.default_rng(seeds(1)[0]).normal(0, np.hypot(2, 0.5), 60)
    model = Model(
        step=lambda x, t: 0 * x,
        noise_factor=lambda x, t, parameters: parameters["size"] + 0 * x[..., 0],
        observation=1,
        observation_covariance=0.25,
        initial_mean=0,
        parameters={"size": {"mean": 1, "std": 2, "lower": 0}},
    )
    grid = np.linspace(0, 8, 800)
    logs = norm.logpdf(values[:, None], 0, np.hypot(grid, 0.5)).sum(axis=0) + norm.logpdf(
        grid, 1, 2
    )
    mean = np.average(grid, weights=np.exp(logs - logs.max()))
    *_, last = Stream(model, SIR(particles=5000)).run(enumerate(values, 1))
    assert abs(last.learnt["parameter_mean"] - mean) < last.learnt["parameter_std"] < 0.3


@pytest.mark.parametrize("family", ["particles", "gaussians"])  # ensembles take no derivatives
def test_augmented_derivatives_agree_with_differences(family):
    prior = {"rho": {"mean": 24, "std": 3, "lower": 23}, "beta": {"mean": 2, "std": 1}}
    given = lorenz63(parameters=prior).replace(bounds=([1, None, None], None))
    model = Augmentation(given, True, family == "gaussians", family == "particles").model
    rng = np.random.default_rng(0)
    states = model.initial_mean + 2 * rng.normal(size=(20, model.size))
    directions, covectors = rng.normal(size=(2, 20, 1, model.size))
    ahead, behind = (model.advance(states + e * directions[:, 0], 0) for e in (1e-6, -1e-6))
    moved = model.tangent(states, 0, directions)
    np.testing.assert_allclose(moved[:, 0], (ahead - behind) / 2e-6, atol=1e-5)
    pulled = model.adjoint(states, 0, covectors)
    np.testing.assert_allclose(np.vecdot(pulled, directions), np.vecdot(covectors, moved))
    assert not [each for each in check_model(given) if each.level == "error"]


@pytest.mark.parametrize(
    "step",
    [
        lambda x, t, parameters: 0.8 * x + parameters["source"],
        lambda x, t, parameters=None: 0.8 * x + parameters["source"][:, None],
        lambda x, t, parameters: 0.8 * x + np.ravel(parameters["source"])[0],
    ],
    ids=["one state", "with a default", "only the first"],
)
def test_each_state_gets_its_own_values(step):
    found = assimilate(driven(step=step), "kalman", VALUES)
    np.testing.assert_allclose(found["parameter_mean"], exact()[0][:, 1:], 1e-6)


def test_model_in_jax_takes_parameters():
    model = jax_model(
        step=lambda x, t, parameters: 0.8 * x + parameters["source"],
        observation=lambda x, t, parameters: x + np.array([0, 1]) * parameters["offset"],
        observation_covariance=0.5,
        parameters=PRIOR,
        **USUAL,
    )
    found = assimilate(model, "implicit-mixture", VALUES)
    np.testing.assert_allclose(found["parameter_mean"], exact()[0][:, 1:], 1e-6)


def test_program_gets_each_members_values(tmp_path):
    prior, seen = (
        {"source": PRIOR["source"]},
        {"observation": [[1], [1]], "observation_covariance": 0.5},
    )
    script = (
        'awk \'BEGIN { getline x < "{input}"; printf "%.17g", 0.8 * x + {source} }\' > {output}'
    )
    outside = program(
        command=["sh", "-c", script], folder=tmp_path, parameters=prior, **USUAL | seen
    )
    filter = EnKF(particles=8)
    found, expected = (
        assimilate(e, filter, VALUES[:3]) for e in (outside, driven(parameters=prior, **seen))
    )
    np.testing.assert_allclose(found["parameter_mean"], expected["parameter_mean"])


def test_placeholders_and_attributes_of_these_names_keep_their_meaning(tmp_path):
    given = {"parameters": 2, "bounds": 3, "initial_mean": 0, "observation_covariance": 1}
    words = ["sh", "-c", "echo {parameters}{bounds} > {output}"]
    model = program(command=words, folder=tmp_path, **given)
    model.parameters = model.bounds = "a user's own"
    assert model.advance(np.zeros((1, 1)), 0) == 23
    assert model.parameters == "a user's own"


def test_parameters_that_only_count_together_are_named():
    model = driven(
        step=lambda x, t, parameters: 0.8 * x + parameters["source"] + 4 * parameters["offset"],
        observation=[[1], [1]],
    )
    with pytest.warns(AmbiguityWarning, match="source from offset"):
        assimilate(model, Kalman(), VALUES)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": None}, "give Model their priors"),
        ({"parameters": {"source": 1}}, "map each name to its prior"),
        ({"parameters": {"source": {"mean": 1}}}, "needs one number each for mean and std"),
        ({"parameters": {"source": {"mean": 1, "sd": 1}}}, "'sd'"),
        ({"parameters": {"source": {"mean": 1, "std": 0}}}, "std must be positive"),
        ({"parameters": {"source": {"mean": 1, "std": 1, "lower": 2}}}, "not between 2 and inf"),
        ({"step": lambda x, t: x, "observation": 1}, "no function of this model takes"),
        ({"observation_covariance": lambda t, parameters: 1}, "learn"),
        ({"noise_covariance": lambda t, parameters: 1}, r"\(states, time, parameters\)"),
    ],
)
def test_bad_parameters_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        driven(**changes)
