"""Resuming, extending and repairing a stored study."""

import json
import pickle
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import (
    assert_same_results,
    draft,
    linear_study,
    run_here,
    status_of,
    steered_study,
    write_toml,
)

from implicitda.models import InputError
from implicitda.pipeline import RunError, open_results
from implicitda.pipeline.batches.campaign import open_campaign
from implicitda.pipeline.publish import publish
from implicitda.pipeline.store import metadata
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.layout import FORMAT_VERSION

LARGER = linear_study(
    twins=12,
    sweep={"gap": [2, 3, 1]},
    filters=[{"name": "sir"}, {"name": "kalman"}, {"name": "implicit", "particles": [4, 10]}],
)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    run_here(linear_study(), out)
    return out


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "copy")


def test_store_opens_in_plain_xarray(whole):
    with warnings.catch_warnings(action="error"):
        results = xr.open_zarr(whole / "results.zarr").load()
    assert results["error"].sel(cell="kalman particles=1 gap=3", twin=6, field="x") > 0
    assert results["gap"].dims == results["filter"].dims == ("cell",)
    assert results.attrs["format_version"] == FORMAT_VERSION
    assert results.attrs["config"]["filters"][0]["resample_below"] == 0.9
    assert results.attrs["versions"]["numpy"] == np.__version__


def test_resume_computes_only_what_is_missing(whole, tmp_path):
    first = run_here(linear_study(), tmp_path, batches=2)
    finished = sum(batch.runs for batch in first.batches[:2])
    counts = f"partial: {finished} done, 0 diverged, 0 failed, {28 - finished} pending"
    assert status_of(tmp_path).startswith(counts)
    assert pd.read_csv(tmp_path / "summary.csv")["partial"].any()
    assert run_here(linear_study(), tmp_path).runs == 28 - finished
    assert_same_results(whole, tmp_path)
    assert run_here(linear_study(), tmp_path).runs == 0


def test_extension_equals_a_fresh_run_and_touches_no_old_result(whole, copy, tmp_path):
    assert run_here(LARGER, copy).runs == 12 * 12 - 28
    run_here(LARGER, tmp_path / "fresh")
    assert_same_results(copy, tmp_path / "fresh")
    before = open_results(whole)[["error", "seconds", "error_history"]]
    after = open_results(copy)[list(before)].sel(cell=before["cell"], twin=before["twin"])
    xr.testing.assert_equal(before.load(), after.load())


def test_smaller_study_loses_nothing(whole, copy):
    campaign = run_here(linear_study(twins=3, filters=[{"name": "kalman"}]), copy)
    assert "keeps 22 runs" in campaign.notes[0]
    assert_same_results(whole, copy)


def test_fixed_parameter_can_become_swept(tmp_path):
    study = linear_study(twins=2, model={"name": "lorenz96", "size": 5}, sweep={"gap": 5})
    run_here(study, tmp_path)
    study |= {"model": {"name": "lorenz96"}, "sweep": {"gap": 5, "size": [6, 5]}}
    assert run_here(study, tmp_path).runs == 4
    results = open_results(tmp_path)
    assert results["size"].values.tolist() == [5, 5, 6, 6]
    assert np.isfinite(results["error"]).all()


@pytest.mark.parametrize("writes", [0, 3, 12, 25])
def test_interrupted_extension_leaves_a_whole_store(whole, copy, monkeypatch, writes):
    original, left = metadata.write_file, iter(range(writes))

    def dying(path, content):
        if next(left, None) is None:
            raise KeyboardInterrupt
        original(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(metadata, "write_file", dying)
        with pytest.raises(KeyboardInterrupt):
            run_here(LARGER, copy)
    assert_same_results(whole, copy)
    assert run_here(linear_study(), copy).runs == 0
    assert_same_results(whole, copy)


def test_interrupted_chunk_counts_for_nothing(whole, tmp_path, monkeypatch):
    original = zarr.Array.__setitem__

    def dying(array, selection, values):
        if "ess_history" in str(array.store):
            raise KeyboardInterrupt
        original(array, selection, values)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", dying)
        with pytest.raises(KeyboardInterrupt):
            run_here(linear_study(), tmp_path)
    assert run_here(linear_study(), tmp_path).runs == 28
    assert_same_results(whole, tmp_path)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 1}, "seed: 0 -> 1"),
        ({"steps": 12}, "steps: 10 -> 12"),
        ({"model": linear_study()["model"] | {"initial_mean": [0, 0, 0]}}, "model.initial_mean"),
        ({"model": {"name": "lorenz63"}}, "model.name: 'linear' -> 'lorenz63'"),
    ],
)
def test_changed_study_is_refused_with_the_difference(whole, copy, changes, words):
    with pytest.raises(InputError, match=words):
        run_here(linear_study(**changes), copy)
    assert_same_results(whole, copy)


def test_own_files_travel_as_text_and_may_not_change(tmp_path):
    (tmp_path / "constants.py").write_text("DECAY = 0.9\n")
    (tmp_path / "models.py").write_text(
        "from constants import DECAY\nfrom implicitda.models import Model\n"
        "from implicitda.filters import SIR\n"
        "class Mine(SIR):\n    particles: int = 9\n"
        "def build():\n    return Model(step=lambda x, t: DECAY * x, initial_mean=9, "
        "noise_covariance=1, observation=1, observation_covariance=1)\n"
    )
    study = linear_study(model={"name": "models.py:build"}, filters=[{"name": "models.py:Mine"}])
    file = write_toml(tmp_path / "study.toml", study)
    campaign = run_here(file, tmp_path / "out")
    assert open_results(tmp_path / "out")["cell"][0] == "Mine particles=9 gap=1"
    (tmp_path / "constants.py").write_text("DECAY = 0.5\n")
    with pytest.raises(InputError, match=r"-DECAY = 0.9\n  \+DECAY = 0.5"):
        run_here(file, tmp_path / "out")
    job = pickle.loads(pickle.dumps(campaign.batches[0].chunks[0].job))
    assert job.setting.model.build().advance(np.ones((1, 1)), 0) == 0.9


@pytest.mark.parametrize("file", ["error/c/1/1/0", "status/c/0/0", "truth/c/2/0/0", "cause/c/3/0"])
@pytest.mark.parametrize("harm", ["flip", "empty"])
def test_damaged_chunk_is_named_and_repaired(whole, copy, file, harm):
    chunk = copy / "results.zarr" / file
    data = chunk.read_bytes()
    chunk.write_bytes(b"" if harm == "empty" else data[:9] + bytes([data[9] ^ 1]) + data[10:])
    assert f"damaged: {chunk};" in status_of(copy)
    assert str(chunk) in publish(Folder.at(copy), locked=False, report=False).outcome.notice
    campaign = run_here(linear_study(), copy)
    assert str(chunk) in campaign.notes[0]
    assert campaign.runs <= 5
    assert_same_results(whole, copy)


def test_lost_chunk_and_damaged_metadata_are_repaired(whole, copy):
    (copy / "results.zarr/rmse/c/0/0/0").unlink()
    for file in ("zarr.json", "error/zarr.json", "cell/c/0", "error_mean/c/0/0"):
        (copy / "results.zarr" / file).write_text("{")
    assert run_here(linear_study(), copy).runs == 5
    assert_same_results(whole, copy)


def test_folder_with_other_contents_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(InputError, match=r"thesis\.tex"):
        run_here(linear_study(), tmp_path)
    assert [each.name for each in tmp_path.iterdir()] == ["thesis.tex"]


def test_workers_of_a_dead_run_cannot_write(tmp_path):
    old = run_here(linear_study(), tmp_path, batches=0)
    with open_campaign(draft(linear_study(), Folder.at(tmp_path)), Folder.at(tmp_path), 1):
        with pytest.raises(RunError, match="cannot see this run's"):
            old.writer.run(old.batches[0])
        with pytest.raises(InputError, match="in use by process"):
            run_here(linear_study(), tmp_path)


def test_run_that_raises_is_recorded_and_tried_again(tmp_path):
    study = steered_study(tmp_path)
    (tmp_path / "raise").touch()
    run_here(study, tmp_path / "out")
    shown = status_of(tmp_path / "out")
    assert shown.startswith("partial: 10 done")
    assert shown.endswith("failed 5 x KeyError: 'no such table' (steered.py, line 14)")
    (tmp_path / "raise").unlink()
    assert run_here(study, tmp_path / "out").runs == 5
    run_here(study, tmp_path / "unbroken")
    assert_same_results(tmp_path / "out", tmp_path / "unbroken")


def test_later_format_is_refused(copy):
    root = copy / "results.zarr/zarr.json"
    content = json.loads(root.read_text())
    content["attributes"]["format_version"] = FORMAT_VERSION + 1
    root.write_text(json.dumps(content))
    with pytest.raises(InputError, match="upgrade implicitda"):
        run_here(linear_study(), copy)
