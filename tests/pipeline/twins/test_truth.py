"""Twins whose truth is not the filter's model."""

import numpy as np
import pytest
from support import run_here

from implicitda.models import InputError, lorenz96_two_scale
from implicitda.pipeline import open_results
from implicitda.pipeline.twins.truth import simulate_twin

STUDY = {
    "twins": 3,
    "steps": 20,
    "model": {"name": "lorenz96", "size": 8},
    "filters": [{"name": "enkf", "particles": 20}],
}


def stored(folder, **changes):
    run_here(STUDY | changes, folder)
    return open_results(folder).load()


def test_truth_is_that_of_a_study_of_the_true_model_and_can_be_swept(tmp_path):
    right = stored(tmp_path / "right", model=STUDY["model"] | {"forcing": 9})
    wrong = stored(tmp_path / "wrong", truth={"forcing": 9})
    np.testing.assert_array_equal(wrong["truth"], right["truth"])
    assert (wrong["estimate"] != right["estimate"]).all()
    with pytest.raises(InputError, match=r"truth\.forcing: 9\.0 -> 10"):
        stored(tmp_path / "wrong", truth={"forcing": 10})
    swept = stored(tmp_path / "wrong", sweep={"truth": {"forcing": [7, 9]}})
    assert swept["truth.forcing"].values.tolist() == [9, 7]
    np.testing.assert_array_equal(swept["seconds"][0], wrong["seconds"][0])
    assert (swept["truth"][1] != swept["truth"][0]).all()


def test_truth_may_have_more_variables_and_shorter_steps(tmp_path):
    table = {"name": "lorenz96-two-scale", "time_step": 0.025}
    found = stored(tmp_path, truth=table, steps=4, divergence=1e6)
    whole = simulate_twin(lorenz96_two_scale(time_step=0.025), 0, 0, 8, 8)
    np.testing.assert_array_equal(found["truth"][0, 0], whole.states[-1, :8])


def test_parameters_are_drawn_unless_the_truth_names_them(tmp_path):
    model = STUDY["model"] | {"parameters": {"forcing": {"mean": 8, "std": 1}}}
    filters = [{"name": "kalman", "learn": [False, ["observation_error"]]}]
    drawn = stored(tmp_path / "drawn", model=model, filters=filters)
    assert len(np.unique(drawn["parameter_truth"])) == 3
    assert (
        abs(drawn["parameter_mean"] - drawn["parameter_truth"]) < 4 * drawn["parameter_std"]
    ).all()
    assert (drawn["parameter_std"] < 0.7).all()
    assert drawn["observation_error_scale"].notnull().values.tolist() == [[False] * 3, [True] * 3]
    run_here(STUDY | {"model": model, "truth": {"forcing": 9}}, tmp_path / "named", report=True)
    assert (open_results(tmp_path / "named")["parameter_truth"] == 9).all()
    assert "found forcing to within" in (tmp_path / "named/report.html").read_text()


def test_folder_takes_a_filter_that_learns_later(tmp_path):
    before = stored(tmp_path)
    after = stored(tmp_path, filters=[STUDY["filters"][0] | {"learn": [False, True]}])
    np.testing.assert_array_equal(after["seconds"][0], before["seconds"][0])
    assert after["bias"][1].notnull().all()


def test_two_scales_exchange_energy_and_make_none():
    """With b = c, the sum of all squares changes only by the forcing and the damping."""
    model = lorenz96_two_scale(time_step=1e-7)
    state = np.random.default_rng(0).normal(size=(1, model.size))
    x, y = state[0, :8], state[0, 8:]
    change = np.vdot(state, model.advance(state, 0) - state) / 1e-7
    assert change == pytest.approx(20 * x.sum() - x @ x - 10 * y @ y, 1e-3)


def test_closure_is_the_line_through_the_fast_variables_sums():
    states = simulate_twin(lorenz96_two_scale(), 0, 0, 600, 1).states[100:]
    sums = states[:, 8:].reshape(-1, 32).sum(axis=1)
    np.testing.assert_allclose(np.polyfit(states[:, :8].ravel(), sums, 1), [0.82, 0.74], atol=0.15)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"truth": {"forcng": 9}}, r"\[truth\].*forcing"),
        ({"truth": {"size": 9}}, "observes 9 values, and the model 8"),
        ({"truth": {"time_step": 0.03}}, "must divide the model's"),
        (
            {"truth": {"name": "kuramoto-sivashinsky", "size": 8, "time_step": 0.05, "spin_up": 0}},
            "no variable x0",
        ),
        ({"truth": {"forcing": 9}, "sweep": {"truth.forcing": [8]}}, "keep one of the two"),
    ],
)
def test_truth_that_does_not_fit_is_refused(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        stored(tmp_path, **changes)
