import numpy as np
import pytest
from reference import SEED

from implicitda.filters import LETKF, Stream
from implicitda.filters.local.domains import Nearby
from implicitda.filters.tuning.radius import left_out_errors
from implicitda.models import Model, lorenz96
from implicitda.pipeline import assimilate, load_stream, save_stream


@pytest.mark.parametrize("values", [3, 12])
def test_closed_form_is_the_error_of_analyses_that_each_leave_a_member_out(values):
    rng, count = np.random.default_rng(0), 7
    both = rng.normal(size=(count, values + 1)) + rng.normal(size=(count, 1))
    both -= both.mean(axis=0)
    tapers, errors = rng.uniform(0.1, 1, values), []
    for member, truth in enumerate(both):
        others = np.delete(both, member, axis=0)
        covariance, miss = np.cov(others.T), truth - others.mean(axis=0)
        gain = np.linalg.solve(covariance[1:, 1:] + np.diag(1 / tapers), covariance[1:, 0])
        errors.append((miss[0] - gain @ miss[1:]) ** 2 + gain @ gain)
    nearby = Nearby(np.arange(values)[None], np.sqrt(tapers)[None])
    found = left_out_errors(both.T[:1], both.T[1:] / np.sqrt(count - 1), nearby)
    assert found == pytest.approx([np.mean(errors)])


def found_radius(length, particles, unit=1.0):
    places = np.arange(400.0)
    factor = np.exp(-(((places[:, None] - places + 200) % 400 - 200) ** 2) / length**2)
    model = Model(
        step=lambda x, t: x,
        initial_mean=np.zeros(400),
        initial_factor=factor / np.linalg.norm(factor[0]),
        observation_indices=range(0, 400, 3),
        observation_covariance=1.0,
        positions=unit * places,
        period=unit * 400,
    )
    filter = LETKF(particles=particles, radius="auto")
    return assimilate(model, filter, np.zeros((1, 134)), seed=SEED)["radius"].item() / unit


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_radius_follows_the_correlations_length_in_any_units():
    short, long = found_radius(3, 30), found_radius(15, 30)
    assert 3 < short < long / 2
    assert 15 < long < 150
    assert found_radius(15, 30, 1e-3) == pytest.approx(long, rel=0.3)


def test_saved_stream_goes_on_with_its_radius(tmp_path):
    model, values = lorenz96(), np.random.default_rng(0).normal(size=(3, 40))
    stream = Stream(model, LETKF(particles=10, radius="auto"))
    stream.assimilate(model.initial_mean + values[0])
    save_stream(stream, tmp_path / "a.npz")
    one, other = (e.assimilate(values[1]) for e in (stream, load_stream(tmp_path / "a.npz", model)))
    assert one.learnt["radius"] == other.learnt["radius"]
    np.testing.assert_array_equal(one.belief.centres, other.belief.centres)
