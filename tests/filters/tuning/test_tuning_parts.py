"""The parts as options, and a filter of a user's own that smooths and is saved."""

from typing import NamedTuple

import numpy as np
import pytest
from filters.smoothing.test_smoothing import PROBLEMS, exact, smoothed
from pydantic import ValidationError
from reference import assert_unbiased, seeds, simulate

import implicitda.filters as public
from implicitda.filters import (
    LETKF,
    Belief,
    Filter,
    ImplicitEnsemble,
    ImplicitMixture,
    Kalman,
    Link,
    Localisation,
    Restart,
    Stream,
    saveable,
)
from implicitda.filters.tuning.part import PARTS, part_options
from implicitda.models import Model, lorenz63, lorenz96
from implicitda.pipeline import load_stream, save_stream


def means(filter):
    """On data whose truth is swapped, so that every part has work to do."""
    is_local = hasattr(filter, "radius")
    model, gap = (lorenz96(size=20), 4) if is_local else (lorenz63(), 20)
    rows = simulate(model, 6 * gap, gap, 0)[1]
    rows += [(step, -values) for step, values in simulate(model, 20 * gap, gap, 1)[1][6:]]
    return np.array([each.belief.mean for each in Stream(model, filter).run(rows)])


@pytest.mark.parametrize(
    ("kind", "short"),
    [(ImplicitMixture, {"particles": 10}), (ImplicitEnsemble, {"particles": 8, "radius": 4})],
)
def test_short_options_are_the_default_parts_and_each_can_be_switched_off(kind, short):
    usual, names = means(kind(**short)), set(part_options(kind)) - {"sampling"}
    spelt_out = {name: getattr(public, PARTS[name].__name__)() for name in names}
    np.testing.assert_array_equal(means(kind(**short, **spelt_out)), usual)
    for name in names - {"truncation"}:  # so few variables are never truncated
        assert np.abs(means(kind(**short, **{name: False})) - usual).max() > 1e-3, name


def test_sampling_follows_particles():
    usual, ten = means(ImplicitMixture()), means(ImplicitMixture(particles=10))
    np.testing.assert_array_equal(means(ImplicitMixture(particles=10, sampling=True)), usual)
    np.testing.assert_array_equal(means(ImplicitMixture(sampling=False)), ten)
    assert np.abs(usual - ten).max() > 1e-3


def test_part_acts_without_auto_and_takes_its_constants():
    off = {"adaptive_inflation": False, "second_order": False}
    alone = means(Kalman(restart=True))
    np.testing.assert_array_equal(alone, means(Kalman(inflation="auto", **off)))
    np.testing.assert_array_equal(
        means(Kalman(restart={"threshold": 1e9, "ratio": 1e9})), means(Kalman())
    )
    assert np.abs(alone - means(Kalman())).max() > 1
    by_part = LETKF(localisation=Localisation(radius=3))
    np.testing.assert_array_equal(means(by_part), means(LETKF(radius=3)))


def test_copy_with_other_options_has_other_parts():
    used = ImplicitMixture()
    means(used)
    change = {"second_order": False, "restart": Restart(threshold=3), "splitting": False}
    np.testing.assert_array_equal(
        means(used.model_copy(update=change)), means(ImplicitMixture(**change))
    )
    assert (used, hash(used)) == (ImplicitMixture(), hash(ImplicitMixture()))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"relaxation": {"rat": 1}}, "did you mean 'rate'"),
        ({"relaxation": {"rate": -1}}, "rate should be greater than or equal to 0"),
        ({"relaxation": Restart()}, "true, false, or the constants of Relaxation"),
        ({"radius": 1, "localisation": {"radius": 2}}, "not both"),
    ],
)
def test_bad_part_is_refused_in_one_message(options, words):
    with pytest.raises(ValidationError, match=words) as refusal:
        LETKF(**options)
    assert refusal.value.error_count() == 1


@pytest.mark.parametrize(
    "filter", [Kalman(restart={"threshold": 3}), LETKF(relaxation={"rate": 1})]
)
def test_saved_stream_keeps_its_parts(tmp_path, filter):
    stream = Stream(lorenz63(), filter)
    stream.assimilate([1, 2, 30], 10)
    save_stream(stream, tmp_path / "saved.npz")
    later = load_stream(tmp_path / "saved.npz", lorenz63())
    assert later.filter == filter
    first, second = (each.assimilate([3, 2, 20], 20).belief.mean for each in (stream, later))
    np.testing.assert_array_equal(first, second)


@pytest.mark.statistical
@pytest.mark.parametrize("speed", [1, -2])
def test_advection_learns_how_fast_a_field_travels(speed):
    """A smooth field on a ring moves by `speed` cells a step, and is seen too poorly to matter."""
    cells = np.arange(80)
    apart = np.abs((cells[:, None] - cells + 40) % 80 - 40)
    model = Model(
        step=lambda x, t: np.roll(x, speed, axis=-1),
        initial_mean=np.zeros(80),
        initial_covariance=np.exp(-(apart**2) / 2),
        observation_indices=cells,
        observation_covariance=1e4,
        positions=cells,
        period=80,
    )
    found = []
    for seed in seeds(6):
        stream = Stream(model, ImplicitEnsemble(particles=60, radius=18), seed)
        list(stream.run(simulate(model, 5, 1, seed)[1]))
        travel = stream.belief.carried.travel
        found.append(travel.offsets.item() / travel.steps)
    assert_unbiased(found, speed, resolution=0.05)


@saveable
class Count(NamedTuple):
    windows: int


class Own(Filter):
    """An EnKF with perturbed observations, from public names alone."""

    smooths = True

    def start(self, model, rng):
        return Belief(model.sample_prior(rng, 2000), np.full(2000, 1 / 2000), carried=Count(0))

    def update(self, window, belief, rng):
        members = window.free_run(belief.centres, 0, window.length, rng)
        residuals = window.likelihoods[0].residual(members)
        perturbed, spread = (
            residuals + rng.normal(size=residuals.shape),
            residuals - residuals.mean(0),
        )
        both = np.hstack([belief.centres, members])
        gram = spread.T @ spread + 1999 * np.eye(spread.shape[1])
        both -= perturbed @ np.linalg.solve(gram, spread.T @ both)
        earlier, later = np.split(both, 2, axis=1)
        after = Belief(later, belief.weights, carried=Count(belief.carried.windows + 1))
        return window.estimates([after], 0.0, links=[Link.of_members(earlier - belief.mean, later)])


@pytest.mark.statistical
def test_own_filter_smooths_as_the_exact_smoother_does():
    model, rows, joint = PROBLEMS["partial"]
    found = [smoothed(model, Own(), rows, seed=seed) for seed in seeds(12)]
    assert_unbiased(found, exact(*joint), resolution=0.02)


def test_own_filters_state_is_saved(tmp_path):
    stream = Stream(lorenz63(), Own())
    stream.assimilate([1, 2, 30])
    save_stream(stream, tmp_path / "saved.npz")
    later = load_stream(tmp_path / "saved.npz", lorenz63(), Own())
    assert later.assimilate([1, 2, 30]).belief.carried == Count(2)
