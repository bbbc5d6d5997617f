"""A program's hidden state: whatever it leaves for its next step, beside the state itself."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import storing_program

from implicitda.filters import LETKF, SIR, EnKF, ImplicitEnsemble, ImplicitMixture, Kalman, Stream
from implicitda.models import InputError, check_model, program
from implicitda.pipeline import Grid, assimilate, load_stream, save_stream
from implicitda.pipeline.twins.truth import simulate_twin

# Of level = level / 2 + store, where the store gains 1 in each step.
LEVELS = [1, 2.5, 4.25, 6.125]


def hidden_state(model):
    [finding] = (each for each in check_model(model, steps=2) if each.check == "hidden state")
    return finding.level, finding.message


@pytest.mark.parametrize("has_template", [True, False])
@pytest.mark.parametrize(
    "filter",
    [
        LETKF(particles=2),
        LETKF(particles=2, learn=True, outlier_threshold=50),
        ImplicitEnsemble(particles=2),
        EnKF(particles=2),
        SIR(particles=2),
        Kalman(),
        ImplicitMixture(),
    ],
    ids=lambda each: type(each).__name__,
)
def test_store_fills_under_every_filter(tmp_path, filter, has_template):
    model = storing_program(tmp_path, has_template, initial_covariance=1e-12)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = assimilate(model, filter, LEVELS[1::2], gap=2)
    np.testing.assert_allclose(result["mean"][:, 0], LEVELS[1::2], atol=1e-4)
    is_told = any("as a single member" in str(each.message) for each in said)
    assert is_told == isinstance(filter, Kalman | ImplicitMixture)


def test_truth_of_a_twin_has_its_own_store(tmp_path):
    model = storing_program(tmp_path, initial_covariance=1e-12)
    np.testing.assert_allclose(simulate_twin(model, 0, 0, 4, 1).states[:, 0], LEVELS, atol=1e-4)


def test_resampled_particle_takes_its_parents_files_along(tmp_path):
    """Each step gives the number of the member that made the first one."""
    script = "[ -e first ] || echo {member} > first; cp first {output}"
    given = {"initial_mean": [0], "initial_covariance": 1, "observation_covariance": 1e-4}
    model = program(command=["sh", "-c", script], keep=["first"], **given)
    stream = Stream(model, SIR(particles=5))
    assert stream.assimilate([4]).belief.centres[:, 0].tolist() == [1, 2, 3, 4, 5]
    assert stream.forecast().belief.centres[:, 0].tolist() == [4] * 5


@pytest.mark.parametrize("kind", [LETKF, EnKF])
def test_lost_member_gets_the_files_of_its_replacement(tmp_path, kind):
    script = (
        "[ -e first ] || echo {member} > first; [ {member}-{start} != 2-1.0 ] && cp first {output}"
    )
    given = {"initial_mean": [0], "initial_covariance": 1, "observation_covariance": 1}
    stream = Stream(
        program(command=["sh", "-c", script], retries=0, keep=True, scratch=str(tmp_path), **given),
        kind(particles=3),
    )
    with pytest.warns(UserWarning, match="a member is lost"):
        replaced = stream.forecast(2).belief.centres[:, 0].tolist()
    assert replaced in ([1, 1, 3], [1, 3, 3])
    assert stream.forecast(3).belief.centres[:, 0].tolist() == replaced


def test_files_are_saved_with_a_stream_and_left_alone_by_a_look_ahead(tmp_path):
    model = storing_program(tmp_path)
    stream = Stream(model, ImplicitEnsemble(particles=3))
    stream.assimilate(LEVELS[:1])
    stream.look_ahead(3)
    save_stream(stream, tmp_path / "saved.npz")
    straight = list(Stream(model, stream.filter).run([(1, LEVELS[:1]), (2, LEVELS[1:2])]))[-1]
    for each in (stream, load_stream(tmp_path / "saved.npz", model)):
        np.testing.assert_array_equal(
            each.assimilate(LEVELS[1:2]).belief.centres, straight.belief.centres
        )


@pytest.mark.parametrize(
    ("has_template", "keep", "level"),
    [
        (True, None, "ok"),
        (False, None, "ok"),
        (False, ["st*"], "ok"),
        (True, False, "error"),
        (False, False, "error"),
        (False, ["*.rst"], "error"),
    ],
)
def test_check_finds_what_would_be_lost(tmp_path, has_template, keep, level):
    found, message = hidden_state(storing_program(tmp_path, has_template, keep=keep))
    assert (found, "store" in message) == (level, True)


def test_new_file_that_does_not_matter_is_not_kept(tmp_path):
    script = "set -C; echo done > history && cp {input} {output}"
    given = {"initial_mean": [1], "initial_covariance": 1e-12, "observation_covariance": 1}
    model = program(command=["sh", "-c", script], scratch=str(tmp_path), **given)
    assert hidden_state(model) == ("ok", "the program's next step depends on the state alone")
    assert not assimilate(model, LETKF(particles=2), [1.0, 1.0])["lost"].any()


def test_hidden_state_that_begins_late_is_reported(tmp_path):
    (tmp_path / "member").mkdir()
    (tmp_path / "member/snow").write_text("0")
    script = "[ {start} = 1.0 ] && echo 1 > snow; cp {input} {output}"
    given = {"initial_mean": [1], "initial_covariance": 1, "observation_covariance": 1}
    model = program(command=["sh", "-c", script], template="member", folder=tmp_path, **given)
    with pytest.warns(UserWarning, match="begun to change snow, which is put back"):
        assimilate(model, LETKF(particles=2), [1.0, 1.0])


def sea(folder, values=(10, 11, np.nan, 12)):
    (folder / "member").mkdir()
    field = xr.DataArray(np.reshape(values, (2, 2)), {"lat": [0.0, 1], "lon": [0.0, 1]}, name="x")
    field.to_netcdf(path := folder / "member/sea.nc", encoding={"x": {"_FillValue": 1e20}})
    return path


@pytest.mark.parametrize("form", ["file", "cells", "grid"])
def test_land_is_no_part_of_the_state(tmp_path, form):
    path = sea(tmp_path)
    given = {
        "file": {"initial_mean": path},
        "cells": {"initial_mean": [10, 11, 12]},
        "grid": {"grid": Grid(path)},
    }
    model = program(
        command=["sh", "-c", f"cp sea.nc output.nc; cp sea.nc {tmp_path}/seen.nc"],
        template="member",
        input="sea.nc",
        folder=tmp_path,
        observation_indices=[0],
        observation_covariance=1,
        **given[form],
    )
    assert model.initial_mean.tolist() == [10, 11, 12]
    assert model.step(np.array([[1.0, 2, 3]]), 0).tolist() == [[1, 2, 3]]
    with netCDF4.Dataset(tmp_path / "seen.nc") as file:
        assert file["x"][:].data.tolist() == [[1, 2], [1e20, 3]]


def test_new_keywords_may_still_name_placeholders():
    given = {"initial_mean": [0, 0, 0, 0], "observation_covariance": 1}
    script = "echo {grid} {ensemble} {keep} {member} > {output}"
    model = program(command=["sh", "-c", script], grid=1, ensemble=2, keep=3, member=4, **given)
    assert model.step(np.zeros((1, 4)), 0).tolist() == [[1, 2, 3, 4]]


def test_grid_must_be_that_of_the_programs_file(tmp_path):
    grid = Grid(xr.load_dataset(sea(tmp_path)).transpose())
    model = program(command=["true"], template="member", input="sea.nc", folder=tmp_path, grid=grid)
    with pytest.raises(InputError, match="the grid's has"):
        model.step(model.initial_mean[None], 0)
