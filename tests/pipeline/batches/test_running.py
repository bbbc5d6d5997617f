"""Runs that exit, hang or take long."""

import pytest
from support import assert_same_results, draft, run_here, write_toml

from implicitda.pipeline import open_results
from implicitda.pipeline.batches import writer
from implicitda.pipeline.batches.campaign import open_campaign
from implicitda.pipeline.store.folder import Folder

# The first twin whose truth starts above 50 misbehaves, while the file `on` is there.
MODEL = """
import ctypes, os, sys
from pathlib import Path
from implicitda.models import Model

def build():
    def step(x, t):
        if t == 1 and len(x) == 1 and x[0, 0] > 50 and Path(__file__).with_name("on").exists():
            {fault}
        return x + 0.0
    return Model(step=step, batched=True, initial_samples=[1.0, 2.0, 3.0, 99.0], observation=1,
                 observation_covariance=1)
"""


def study(folder, fault, **changes):
    (folder / "faulty.py").write_text(MODEL.format(fault=fault))
    (folder / "on").touch()
    values = {"twins": 5, "steps": 3, "model": {"name": "faulty.py:build"}, "twins_per_chunk": 5}
    return write_toml(folder / "study.toml", values | {"filters": [{"name": "enkf"}]} | changes)


@pytest.mark.parametrize(
    ("fault", "limit", "cause"),
    [
        ("sys.exit('no')", {}, "SystemExit: no"),
        ("ctypes.PyDLL(None).sleep(600)", {"time_limit": 3}, "time_limit = 3 s"),
        ("os.abort()", {"time_limit": 600}, "process died"),
        ("os.write(1, b'chatter'); input()", {"time_limit": 600}, "EOFError"),
    ],
)
def test_only_the_twin_at_fault_fails_and_the_rest_keep_their_bits(tmp_path, fault, limit, cause):
    file, out = study(tmp_path, fault, **limit), tmp_path / "out"
    run_here(file, out)
    found = open_results(out).load()
    (tmp_path / "on").unlink()
    run_here(file, out)
    run_here(study(tmp_path, "pass"), tmp_path / "unbroken")
    assert_same_results(out, tmp_path / "unbroken")
    assert set(found["status"].values[0]) == {1, 3}
    assert [cause in each for each in found["cause"].values[0]] == list(found["status"][0] == 3)


def test_long_chunk_is_stored_as_it_goes_and_yields_to_a_later_start(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_STORE_SECONDS", -1)
    folder, real, seen = Folder.at(tmp_path / "out"), writer._some, []
    with open_campaign(draft(study(tmp_path, "pass"), folder), folder, 1) as campaign:
        [batch] = campaign.batches

        def watched(*arguments):
            seen.append(campaign.writer.news(batch)["runs"])
            if len(seen) == 3:
                campaign.writer.forget(batch)
            return real(*arguments)

        monkeypatch.setattr(writer, "_some", watched)
        campaign.writer.run(batch)
    assert seen == [0, 1, 2]
    assert open_results(folder.path)["status"].values.tolist() == [[1, 1, 0, 0, 0]]


def test_changed_twins_per_chunk_is_answered(tmp_path):
    assert not run_here(study(tmp_path, "pass"), tmp_path / "out").notes
    [note] = run_here(study(tmp_path, "pass", twins_per_chunk=1), tmp_path / "out").notes
    assert "keeps its twins_per_chunk = 5" in note
