"""Profiles as people write them, and queues that cannot be submitted to."""

import os
import shlex

import pytest
from support import linear_study

from implicitda.flows import run_study
from implicitda.flows.clusters.jobqueue import job_script
from implicitda.flows.clusters.profile import load_profile
from implicitda.flows.execute import Runner
from implicitda.flows.request import make_request
from implicitda.models import InputError
from implicitda.pipeline import RunError


@pytest.mark.parametrize(
    ("key", "given", "meant"),
    [
        ("walltime", "1-00:00:00", "24:00:00"),
        ("walltime", "2-12", "60:00:00"),
        ("walltime", "0-01:30", "01:30:00"),
        ("memory", "2G", "2GiB"),
        ("memory", "500m", "500MiB"),
        ("memory", "4 gb", "4GB"),
    ],
)
def test_the_queues_own_forms_are_taken(key, given, meant):
    assert getattr(load_profile({"kind": "slurm", key: given}), key) == meant


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf"])
@pytest.mark.parametrize("scratch", [{}, {"scratch": "~/.cache/implicitda"}])
def test_home_folder_with_a_space(tmp_path, monkeypatch, kind, scratch):
    monkeypatch.setenv("HOME", home := str(tmp_path / "my home"))
    script = job_script(load_profile({"kind": kind, "python": "~/bin/python", **scratch}))
    words = [shlex.split(line) for line in script.splitlines() if line]
    logs = [each[2:] for each in words if each[1:2] in (["-e"], ["-o"])]
    assert [[e.startswith(f"{home}/.cache/implicitda/logs") for e in log] for log in logs] == [
        [True]
    ] * 2
    assert words[-1][0] == f"{home}/bin/python"


def test_flow_on_a_machine_with_no_sbatch_is_refused_at_once(tmp_path, monkeypatch):
    request = make_request("study", linear_study(), tmp_path / "out", cluster="slurm")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="sbatch is not on the PATH"):
        Runner().run(request)


def test_refusal_by_lsf_has_its_reason(tmp_path, monkeypatch):
    """With a stand-in for bsub, which refuses on standard error as LSF does."""
    stand_in = '[ "$1" = -V ] && echo LSF 10.1 && exit; echo "Bad queue name." >&2; exit 255'
    for name, text in (("bsub", stand_in), ("lsid", "echo LSF 10.1.0")):
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    cluster = {"kind": "lsf", "host": "127.0.0.1", "scratch": str(tmp_path / "scratch")}
    with pytest.raises(RunError, match=r"refused the job \(Bad queue name.\)"):
        run_study(linear_study(), tmp_path / "out", cluster=cluster)
