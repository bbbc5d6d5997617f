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


def run_on_stand_ins(folder, monkeypatch, commands, **cluster):
    """Each command is a line of shell, and notes how it was called in `calls`."""
    for name, text in commands.items():
        (folder / name).write_text(f'#!/bin/sh\necho {name} "$@" >> {folder}/calls\n{text}\n')
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    cluster |= {"host": "127.0.0.1", "scratch": str(folder / "scratch"), "workers": 1}
    run_study(linear_study(), folder / "out", cluster=cluster)


def test_refusal_by_lsf_has_its_reason(tmp_path, monkeypatch):
    bsub = '[ "$1" = -V ] && echo LSF 10.1 && exit; echo "Bad queue name." >&2; exit 255'
    commands = {"bsub": bsub, "lsid": "echo LSF 10.1.0"}
    with pytest.raises(RunError, match=r"refused the job \(Bad queue name.\)"):
        run_on_stand_ins(tmp_path, monkeypatch, commands, kind="lsf")


@pytest.mark.parametrize(
    ("kind", "line", "said"),
    [
        ("sge", "71 0.5 implicitda me Eqw 01/02/2026 10:00:00 1", "says: cannot chdir to /gone"),
        ("sge", "71 0.5 implicitda me qw 01/02/2026 10:00:00 1", "no worker for 6 seconds"),
        ("pbs", "71.head me batch implicitda 9 1 1 2gb 01:00 C 00:00", "left no log"),
        ("pbs", "71.head me batch implicitda -- 1 1 2gb 01:00 Q --", "no worker for 6 seconds"),
    ],
)
def test_listed_job_that_will_never_run_is_dead(tmp_path, monkeypatch, kind, line, said):
    qstat = f'[ "$1" = -j ] && echo "error reason 1: cannot chdir to /gone" || echo "  {line}"'
    commands = {"qsub": "echo 71", "qstat": qstat, "qdel": ""}
    with pytest.raises(RunError, match=said):
        run_on_stand_ins(tmp_path, monkeypatch, commands, kind=kind, retries=0, wait=6)
    assert "qdel 71" in (tmp_path / "calls").read_text()


def test_job_on_another_cluster_is_looked_for_and_withdrawn_there(tmp_path, monkeypatch):
    commands = {
        "sbatch": "echo Submitted batch job 71 on cluster far",
        "squeue": 'case "$*" in *"-M far") printf "CLUSTER: far\\n71\\n";; esac',
        "scancel": "",
    }
    with pytest.raises(RunError, match="no worker for 6 seconds"):
        run_on_stand_ins(tmp_path, monkeypatch, commands, kind="slurm", retries=0, wait=6)
    assert "scancel -M far 71" in (tmp_path / "calls").read_text()


@pytest.mark.parametrize(
    ("directives", "asked"), [([], "-l mem_free=3G"), (["-l h_vmem=8G"], "-l h_vmem=8G")]
)
def test_sge_asks_for_memory_once(tmp_path, directives, asked):
    cluster = {"kind": "sge", "memory": "3GB", "directives": directives, "scratch": str(tmp_path)}
    header = [e[3:] for e in job_script(load_profile(cluster)).splitlines() if e[:5] == "#$ -l"]
    assert [each for each in header if "mem" in each] == [asked]
