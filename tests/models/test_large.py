"""Models in forms that need no dense matrix, and where their variables are."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import multivariate_normal

from implicitda.filters import LETKF, ImplicitEnsemble, Kalman, Stream
from implicitda.filters.registry import FILTERS
from implicitda.models import InputError, Model, check_model, lorenz96, quasi_geostrophic
from implicitda.models.geometry import as_geometry
from implicitda.models.parts import unaware_of
from implicitda.models.uncertainty.factoring import as_rows, covariance_factor

SIZE = 240
BAND = sparse.diags_array([0.3, 1.0, 0.3], offsets=[-1, 0, 1], shape=(SIZE, SIZE)).tocsr()


def model_of(size=SIZE, **changes):
    given = {
        "step": lambda x, t: 0.8 * np.roll(x, 1, axis=-1),
        "initial_mean": np.ones(size),
        "initial_covariance": 2.0,
        "observation_indices": np.arange(size),
        "observation_covariance": 0.5,
    }
    return Model(**given | changes)


@pytest.mark.parametrize("threshold", [1e-12, 0.1])
@pytest.mark.parametrize("kind", ["number", "varied", "with zeros"])
def test_diagonal_is_factored_as_the_dense_one_was(kind, threshold):
    """Stored twins would otherwise lose their truths."""
    rng = np.random.default_rng(0)
    variances = np.full(SIZE, 0.001) if kind == "number" else rng.integers(1, 40, SIZE) / 7
    variances[rng.random(SIZE) < 0.3 * (kind == "with zeros")] = 0
    found = as_rows("noise", None, variances, SIZE, threshold)
    dense = covariance_factor("noise", np.diag(variances), SIZE, threshold)
    normals = rng.standard_normal((3, found.rank))
    np.testing.assert_array_equal(found.times(normals), normals @ dense.T)


@pytest.mark.parametrize(
    "changes",
    [
        {"noise_covariance": BAND},
        {"noise_covariance": BAND[:, :50] @ BAND[:50]},
        {"noise_factor": BAND.tocsc()[:, ::3], "initial_covariance": BAND},
        {"observation_covariance": BAND},
        {"observation_indices": None, "observation": BAND, "observation_offset": 2},
        {"observation_indices": None, "observation": BAND, "observation_covariance": BAND},
    ],
)
def test_sparse_form_gives_what_the_dense_one_does(changes):
    dense = {
        key: each.toarray() if sparse.issparse(each) else each for key, each in changes.items()
    }
    values, errors = np.random.default_rng(0).uniform(0.5, 2, (2, SIZE))
    values[::7] = np.nan
    found, expected = (
        Stream(model_of(**each), Kalman()).assimilate(values, 2, errors=errors)
        for each in (changes, dense)
    )
    np.testing.assert_allclose(found.belief.mean, expected.belief.mean, atol=1e-7)
    np.testing.assert_allclose(found.belief.std, expected.belief.std, atol=1e-7)
    np.testing.assert_allclose(
        found.innovation.standardised, expected.innovation.standardised, atol=1e-7
    )
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)


def test_sparse_errors_have_their_density_and_can_be_pickled():
    model = lorenz96(size=SIZE).replace(observation_covariance=BAND)
    sensor, moment = pickle.loads(pickle.dumps(model)).sensor, model.timeline.at(0)
    normals = np.random.default_rng(0).standard_normal(SIZE)
    values = sensor.simulate(np.zeros((1, SIZE)), moment, normals)
    found = sensor.likelihood(values, moment)
    np.testing.assert_allclose(found.residual(np.zeros((1, SIZE)))[0], -normals)
    assert found.log_density(np.zeros((1, SIZE))) == pytest.approx(
        multivariate_normal.logpdf(values, cov=BAND.toarray())
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"noise_covariance": 0.1},
        {"noise_covariance": lambda time: 0.1 + time},
        {"noise_covariance": lambda x, time: 0.1 * x**2},
        {"initial_mean": None, "initial_covariance": None, "initial_samples": np.eye(4, 12_000)},
        {
            "observation_indices": lambda time: np.arange(12_000)[::-1],
            "observation_covariance": lambda time: 2,
        },
    ],
)
def test_nothing_of_size_state_by_state_is_made(changes):
    size = 12_000
    tracemalloc.start()
    model = model_of(size, positions=np.arange(size), **changes)
    assert [each for each in check_model(model, 2) if each.level == "error"] == []
    for filter in (LETKF, ImplicitEnsemble):
        stream = Stream(model, filter(particles=4, radius=20, outlier_threshold=9))
        assert len(list(stream.smooth(enumerate(np.ones((2, size)), 1)))) == 2
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2


@pytest.mark.parametrize("name", ["kalman", "implicit-mixture", "implicit", "4dvar-weak"])
def test_dense_filter_refuses_a_large_model_and_names_one_that_fits(name):
    for model in (lorenz96(size=20_000), model_of(20_000), quasi_geostrophic()):
        with pytest.raises(InputError, match="use implicit-ensemble or letkf"):
            Stream(model, FILTERS[name]())


def test_samples_are_each_drawn_once_and_never_as_a_twin_s_truth():
    samples = np.random.default_rng(0).normal(size=(6, 3))
    model = model_of(3).replace(initial_samples=samples)
    rng = np.random.default_rng(1)
    np.testing.assert_array_equal(np.sort(model.sample_prior(rng, 6), 0), np.sort(samples, 0))
    assert len(np.unique(model.sample_prior(rng, 9), axis=0)) == 9
    assert samples[2, 0] not in unaware_of(model, samples[2]).sample_prior(rng, 6)
    np.testing.assert_allclose(Stream(model, Kalman()).belief.covariance(), np.cov(samples.T))
    np.testing.assert_allclose(model.replace(initial_covariance=1).initial_mean, samples.mean(0))


def on_a_sphere(first, second):
    (a, b), (c, d) = np.radians(first).T, np.radians(second).T
    return 2 * np.arcsin(
        np.sqrt(np.sin((a - c) / 2) ** 2 + np.cos(a) * np.cos(c) * np.sin((b - d) / 2) ** 2)
    )


def on_a_cylinder(first, second):
    apart = np.abs(first - second)
    return np.hypot(apart[..., 0], np.minimum(apart[..., 1] % 360, -apart[..., 1] % 360))


@pytest.mark.parametrize(
    ("period", "own", "distance", "reach"),
    [
        (None, None, lambda a, b: np.linalg.norm(a - b, axis=-1), 30),
        ([0, 360], None, on_a_cylinder, 30),
        (None, on_a_sphere, on_a_sphere, 0.5),
        (
            None,
            lambda a, b: float(np.abs(a - b).sum()),
            lambda a, b: np.abs(a - b).sum(axis=-1),
            30,
        ),
    ],
)
def test_tree_finds_the_neighbours_that_trying_all_does(period, own, distance, reach):
    rng = np.random.default_rng(0)
    points, centres = (rng.uniform([-90, -180], [90, 180], (count, 2)) for count in (301, 20))
    points[5:25] = points[4]
    geometry = as_geometry(points, period, own, len(points))
    rows, columns, distances = geometry.search_among(points)(centres, reach)
    found = np.full((20, 301), np.inf)
    found[rows, columns] = distances
    every = distance(np.repeat(centres, 301, axis=0), np.tile(points, (20, 1))).reshape(20, 301)
    np.testing.assert_allclose(found, np.where(every <= reach, every, np.inf))
    middles, owners = geometry.cells(reach)
    assert len(middles) < 200
    assert distance(points, middles[owners]).max() < 1.5 * reach


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"positions": [1, 2]}, "2 rows, for 240 variables"),
        ({"period": 3}, "need positions"),
        ({"positions": range(SIZE), "observation_positions": np.ones((SIZE, 2))}, "2 coordinates"),
        ({"positions": range(SIZE), "distance": lambda a: a}, "distance.* failed"),
        ({"observation_indices": [SIZE]}, "indices from 0 to 239"),
        ({"observation_indices": [0.5]}, "indices from 0 to 239"),
        ({"observation_covariance": BAND - 0.9 * sparse.eye_array(SIZE)}, "negative eigenvalue"),
        ({"noise_covariance": sparse.triu(BAND)}, "not symmetric"),
        ({"noise_covariance": -1}, "negative eigenvalue"),
        ({"initial_samples": np.ones((3, SIZE))}, "leave those out"),
    ],
)
def test_bad_large_model_is_refused_by_name(changes, words):
    with pytest.raises(InputError, match=words):
        model_of(**changes)
