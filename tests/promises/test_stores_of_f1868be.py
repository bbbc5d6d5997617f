"""What f1868be stored opens whole, and goes on as that release would have gone on.

`f1868be.tar.xz` was written by that commit. Its assimilations and streams have seen six of their
ten rows, and `expected/` holds what that commit computed from there.
"""

import json
import tarfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT, assimilate_here, run_here

from implicitda.models import lorenz63, lorenz96
from implicitda.pipeline import load_stream, open_results
from implicitda.pipeline.config.source import read_config

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def released(tmp_path):
    with tarfile.open(ROOT / "tests/fixtures/f1868be.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def assert_same_table(found, expected):
    expected = pd.read_csv(expected)
    pd.testing.assert_frame_equal(pd.read_csv(found)[list(expected)], expected, rtol=1e-5)


def test_study_grows(released):
    out, study = released / "study", read_config(released / "study.toml").values
    before = open_results(out).load()
    assert run_here(study | {"twins": 3}, out).runs == len(study["filters"])
    after = open_results(out)
    for name, array in before.data_vars.items():
        if "twin" in array.dims:
            xr.testing.assert_equal(array, after[name].sel(twin=before["twin"]).load())
    for name, expected in json.loads((released / "expected/three-twins.json").read_text()).items():
        np.testing.assert_allclose(after[name], expected, rtol=1e-5, err_msg=name)


def test_fit_draws_on(released):
    tables = read_config(released / "fit.toml").values
    tables["mcmc"]["draws"] = 350
    assert run_here(tables, released / "fit", kind="fit", data=released / "walk.csv").runs == 2
    assert_same_table(released / "fit/parameters.csv", released / "expected/350-draws.csv")


@pytest.mark.parametrize("name", ["mixture", "sir", "local", "program"])
def test_assimilation_goes_on_from_its_checkpoint(released, name):
    result = assimilate_here(released / f"{name}.toml", released / f"{name}.csv", released / name)
    assert result.attrs["resumed_rows"] == 6
    assert_same_table(released / name / "estimate.csv", released / f"expected/{name}.csv")


def test_saved_streams_go_on(released):
    streams = json.loads((released / "expected/streams.json").read_text())
    assert len(streams) == len(list(released.glob("streams/*.npz"))) > 10
    for name, expected in streams.items():
        is_local = name.startswith("local")
        model = lorenz96(size=12, noise=0.3) if is_local else lorenz63(noise=1.0)
        rows = pd.read_csv(released / ("local.csv" if is_local else "sir.csv")).to_numpy()[6:]
        stream = load_stream(released / f"streams/{name}.npz", model)
        belief = list(stream.run((int(row[0]), row[1:]) for row in rows))[-1].belief
        found = [*belief.mean, *belief.std, stream.log_likelihood]
        np.testing.assert_allclose(found, expected, rtol=1e-5, err_msg=name)
