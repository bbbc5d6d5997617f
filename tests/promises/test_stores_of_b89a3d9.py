"""Folders that a release wrote open whole, resume and grow.

`b89a3d9.tar.xz` was written by that commit. Its `five-twins.json` holds what that commit computed
for `study.toml` with five twins.
"""

import json
import shutil
import tarfile
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT, assimilate_here, run_here, status_of

from implicitda.models import InputError
from implicitda.pipeline import open_results
from implicitda.pipeline.config.source import read_config
from implicitda.pipeline.publish import publish
from implicitda.pipeline.store import metadata
from implicitda.pipeline.store.folder import Folder


@pytest.fixture
def released(tmp_path):
    with tarfile.open(ROOT / "tests/fixtures/b89a3d9.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def assert_runs_are_kept(before, out):
    """Their CPU seconds too, which would change if they were computed again."""
    after = open_results(out).isel(cell=slice(before.sizes["cell"])).sel(twin=before["twin"])
    done = before["status"].values == 1
    for name, array in before.data_vars.items():
        if "twin" in array.dims:
            np.testing.assert_array_equal(array.values[done], after[name].values[done], name)


@pytest.mark.parametrize("folder", ["whole", "interrupted"])
def test_study_grows_as_the_release_would_have_grown_it(released, folder):
    out, study = released / folder, read_config(released / "study.toml").values
    before = open_results(out).load()
    done = int((before["status"] == 1).sum())
    assert done > 0
    assert f": {done} done" in status_of(out)
    assert run_here(study, out).runs == 30 - done
    assert run_here(study | {"twins": 5}, out).runs == 20
    assert_runs_are_kept(before, out)
    after = open_results(out)
    for name, expected in json.loads((released / "five-twins.json").read_text()).items():
        np.testing.assert_allclose(after[name], expected, rtol=1e-6, err_msg=name)
    assert after["cell"].values.tolist() == before["cell"].values.tolist()


def test_user_hears_that_the_mixture_goes_on_as_recorded_and_can_add_the_new_one(released):
    out, study = released / "whole", read_config(released / "study.toml").values
    notes = " ".join(run_here(study | {"twins": 4}, out).notes)
    assert "implicit-mixture goes on with what this folder recorded: inflation = 1.0" in notes
    assert "tuned goes on" not in notes
    summary = pd.read_csv(out / "summary.csv")
    assert (set(summary["unchecked"]), set(summary["twins"])) == ({3}, {4})
    newer = study | {"filters": [{"name": "implicit-mixture", "inflation": "auto"}]}
    assert run_here(newer, out).runs == 3
    cells = open_results(out)["cell"].values.tolist()
    assert len(set(cells)) == 11


def test_fresh_run_with_the_released_options_gives_the_released_results(released):
    study = read_config(released / "study.toml").values
    tables = [{"name": "implicit-mixture", "inflation": 1}, study["filters"][-1]]
    run_here(study | {"twins": 5, "filters": tables}, released / "fresh")
    expected = np.array(json.loads((released / "five-twins.json").read_text())["error"])[[3, 9]]
    np.testing.assert_allclose(open_results(released / "fresh")["error"], expected, rtol=1e-6)


@pytest.mark.parametrize("writes", [0, 20, 90])
def test_interrupted_upgrade_loses_nothing(released, monkeypatch, writes):
    out, original, left = released / "whole", metadata.write_file, iter(range(writes))
    before = open_results(out).load()

    def dying(path, content):
        if next(left, None) is None:
            raise KeyboardInterrupt
        original(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(metadata, "write_file", dying)
        with pytest.raises(KeyboardInterrupt):
            run_here(released / "study.toml", out)
    assert open_results(out).attrs["format_version"] == 1
    assert run_here(released / "study.toml", out).runs == 0
    assert_runs_are_kept(before, out)


def test_recorded_config_names_the_same_cells(released):
    out = released / "whole"
    assert run_here(open_results(out).attrs["config"], out).runs == 0
    assert run_here(open_results(out).attrs["config"], out).runs == 0


@pytest.mark.parametrize("folder", ["whole", "interrupted", "convergence"])
def test_report_has_the_released_summary(released, folder):
    expected = pd.read_csv(released / folder / "summary.csv")
    publish(Folder.at(released / folder), locked=True, report=folder == "whole")
    found = pd.read_csv(released / folder / "summary.csv")
    pd.testing.assert_frame_equal(found[list(expected)], expected)


def test_convergence_study_grows(released):
    out, study = released / "convergence", read_config(released / "convergence.toml").values
    before = open_results(out).load()
    assert run_here(study | {"repeats": 5}, out, kind="convergence").runs == 2
    assert_runs_are_kept(before, out)


def test_assimilation_is_repeated_without_overwrite(released):
    out, config = released / "estimates", released / "config.toml"
    expected = pd.read_csv(out / "estimate.csv")
    for _ in range(2):
        with warnings.catch_warnings(action="ignore"):
            assimilate_here(config, released / "data.csv", out)
        pd.testing.assert_frame_equal(pd.read_csv(out / "estimate.csv"), expected, rtol=1e-6)
    (released / "data.csv").write_text("t,x,z\n4,0.9,22.1\n")
    with pytest.raises(InputError, match="--overwrite"):
        assimilate_here(config, released / "data.csv", out)


def test_assimilation_gets_a_status_and_a_report(released):
    assert status_of(released / "estimates").startswith("complete: ")
    publish(Folder.at(released / "estimates"), locked=True, report=True)
    assert "estimate.pdf" in (released / "estimates/report.html").read_text()


def test_format_1_still_opens_reports_and_extends(tmp_path):
    out = shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path / "out")
    expected, before = pd.read_csv(out / "summary.csv"), open_results(out).load()
    publish(Folder.at(out), locked=False, report=False)
    pd.testing.assert_frame_equal(pd.read_csv(out / "summary.csv")[list(expected)], expected)
    assert run_here(before.attrs["config"] | {"twins": 4}, out).runs == 2
    after = open_results(out).sel(twin=before["twin"])
    for name, array in before.data_vars.items():
        if "twin" in array.dims or "kept_twin" in array.dims:
            xr.testing.assert_equal(array, after[name].load())
