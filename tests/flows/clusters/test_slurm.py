"""A real one-node Slurm. It is opt-in, so that the tests never submit to a production queue."""

import os
import signal
import subprocess
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import xarray as xr
from coast import example, members_in
from support import (
    ROOT,
    assert_same_results,
    assimilate_here,
    background,
    command,
    compiled_example,
    held_worker,
    steered_study,
    succeed,
    wait_for,
    write_toml,
)

from implicitda.flows.clusters import jobqueue
from implicitda.flows.clusters.profile import QueueProfile
from implicitda.flows.execute import Runner
from implicitda.flows.request import make_request
from implicitda.pipeline import open_results
from implicitda.pipeline.batches import planning

pytestmark = pytest.mark.skipif(
    not os.environ.get("IMPLICITDA_TEST_SLURM"),
    reason="no test Slurm is running; `bash .ci/slurm uv run pytest` starts one",
)


def queued():
    return subprocess.check_output(["squeue", "--noheader", "--format=%i"], text=True).split()


def profile(folder, **changes):
    values = {
        "kind": "slurm",
        "workers": 1,
        "host": "127.0.0.1",
        "scratch": str(folder / "scratch"),
    }
    return write_toml(folder / "slurm.toml", values | changes)


def test_study_finishes_although_its_job_is_cancelled(tmp_path, unbroken):
    arguments = (steered_study(tmp_path), "--out", tmp_path / "out", "--cluster", profile(tmp_path))
    (tmp_path / "hold").touch()
    with background(tmp_path / "log", "run", *arguments, "--no-report") as run:
        worker = held_worker(tmp_path)
        [job] = queued()
        assert worker.environ()["SLURM_JOB_ID"] == job
        subprocess.run(["scancel", job], check=True)
        wait_for(lambda: job not in queued())
        (tmp_path / "hold").unlink()
        assert run.wait(200) == 0
    assert len(list((tmp_path / "scratch/logs").glob("*.err"))) >= 2
    wait_for(lambda: not queued(), 60)
    assert_same_results(tmp_path / "out", unbroken)


def test_jobs_that_never_start_are_kept_until_the_wait_ends_and_then_withdrawn(tmp_path):
    """The user's own filters would hide them from squeue and scancel."""
    held = profile(tmp_path, directives=["--hold"], wait=8, retries=0)
    filters = {"SQUEUE_PARTITION": "other", "SQUEUE_STATES": "R", "SCANCEL_STATE": "RUNNING"}
    arguments = steered_study(tmp_path), "--out", tmp_path / "out", "--cluster", held
    result = command("run", *arguments, "--no-prefect", env=os.environ | filters)
    assert (result.returncode, "no worker for 8 seconds" in result.stderr) == (1, True)
    assert not queued()


def test_refused_job_is_reported_at_once(tmp_path):
    wrong = profile(tmp_path, queue="nowhere")
    result = command(
        "run",
        steered_study(tmp_path),
        "--out",
        tmp_path / "out",
        "--cluster",
        wrong,
        "--no-prefect",
    )
    assert result.returncode == 1
    assert "nvalid partition" in result.stderr
    assert "Traceback" not in result.stderr


def test_study_inside_one_allocation(tmp_path, unbroken):
    script = [
        ROOT / "deploy/allocation.sbatch",
        steered_study(tmp_path),
        tmp_path / "out",
        "--no-report",
    ]
    subprocess.run(["sbatch", "--cpus-per-task=2", *script], cwd=tmp_path, check=True)
    wait_for(lambda: not queued())
    assert "Results:" in next(tmp_path.glob("slurm-*.out")).read_text()
    assert_same_results(tmp_path / "out", unbroken)


@pytest.mark.parametrize(
    ("changes", "quoted"),
    [
        ({"python": "~/absent/python"}, f"{Path.home()}/absent/python: No such file"),
        ({"prologue": ["echo 'no such module' >&2; exit 1"]}, "| no such module"),
    ],
)
def test_dead_jobs_are_replaced_a_few_times_and_then_quoted(tmp_path, changes, quoted):
    cluster = profile(tmp_path, retries=1, **changes)
    out = "--out", tmp_path / "out"
    result = command("run", steered_study(tmp_path), *out, "--cluster", cluster, "--no-prefect")
    assert (result.returncode, "2 jobs were submitted" in result.stderr) == (1, True)
    assert quoted in result.stderr
    assert result.stderr.startswith("error: ")
    assert "Traceback" not in result.stderr


def test_batch_that_outlasts_three_walltimes_goes_on_while_it_stores_runs(tmp_path, monkeypatch):
    """A walltime is at least a minute, so only the coordinator is told a shorter one."""
    monkeypatch.setattr(jobqueue, "_job_options", partial(_given_options, jobqueue._job_options))
    monkeypatch.setattr(QueueProfile, "walltime_seconds", 3)
    monkeypatch.setattr(planning, "_BATCHES_PER_WORKER", 0.5)
    (tmp_path / "slow.py").write_text(
        "import time\nfrom implicitda.models import Model\ndef build():\n    return Model(step="
        "lambda x, t: x + (time.sleep(0.3 * t) or 0), batched=True, initial_mean=[1.0], "
        "observation=1, observation_covariance=1)"
    )
    study = {"twins": 22, "twins_per_chunk": 1, "steps": 2, "model": {"name": "slow.py:build"}}
    file = write_toml(tmp_path / "study.toml", study | {"filters": [{"name": "enkf"}]})
    cluster = QueueProfile(kind="slurm", workers=1, host="127.0.0.1", scratch=str(tmp_path / "s"))
    Runner().run(
        replace(make_request("study", file, tmp_path / "out", report=False), profile=cluster)
    )
    assert (open_results(tmp_path / "out")["status"] == 1).all()


def _given_options(original, cluster):
    return original(SimpleNamespace(**dict(cluster), logs=cluster.logs, walltime_seconds=3600))


def with_gates(config, program, folder):
    """A member waits, and says who it is, at any time that has a file named for it."""
    gate = f"while [ -e {folder}/$0 ]; do echo $$ > {folder}/holding; sleep 0.1; done"
    gated = f'''["sh", "-c", '{gate}; sleep 0.05; exec "$@"', "{{start}}", "{program}"'''
    config.write_text(config.read_text().replace(f'["{program}"', gated))


def after_three_kills(config, data, folder, times):
    """Of a member, a worker and the coordinator, at these times. What the next run then says."""
    cluster = profile(folder, scratch=str(folder / "my files"), walltime="1-00:00:00", memory="1G")
    arguments = (
        "assimilate",
        config,
        data,
        "--out",
        folder / "out",
        "--cluster",
        cluster,
        "--no-report",
    )
    gates = [folder / name for name in times]
    for each in gates:
        each.touch()

    def held(gate):
        def found():
            with suppress(psutil.Error, ValueError, FileNotFoundError):
                member = psutil.Process(int((folder / "holding").read_text()))
                return gate.name in member.cmdline() and member

        return wait_for(found)

    with background(folder / "log", *arguments) as run:
        member = held(gates[0])
        assert member.environ()["SLURM_JOB_ID"] in queued()
        member.kill()
        gates[0].unlink()
        held(gates[1]).parent().kill()
        gates[1].unlink()
        held(gates[2])
        run.kill()
    subprocess.run(["scancel", *queued(), "0"], capture_output=True)
    gates[2].unlink()
    return succeed(*arguments)


def test_program_survives_a_killed_member_worker_and_coordinator(tmp_path):
    config, data = compiled_example(tmp_path)
    data.write_text("\n".join(data.read_text().splitlines()[:7]))
    with_gates(config, "./lorenz96", tmp_path)
    assimilate_here(config, data, tmp_path / "unbroken")
    assert "Went on from row 4" in after_three_kills(config, data, tmp_path, ["0.1", "0.2", "0.4"])
    found, unbroken = ((tmp_path / e / "estimate.csv").read_text() for e in ("out", "unbroken"))
    assert found == unbroken
    assert not open_results(tmp_path / "out")["lost"].any()


def test_ensemble_on_disk_survives_the_same(tmp_path):
    config, data = (folder := example(tmp_path, 5)) / "config.toml", folder / "observations.csv"
    with_gates(config, "./coast", tmp_path)
    unbroken = assimilate_here(config, data, tmp_path / "unbroken")
    assert "Went on from row 3" in after_three_kills(config, data, tmp_path, ["0.0", "3.0", "9.0"])
    xr.testing.assert_equal(open_results(tmp_path / "out").load(), unbroken)
    xr.testing.assert_identical(
        *(members_in(tmp_path / e, "members/*/*.nc") for e in ("out", "unbroken"))
    )


def test_closed_terminal_leaves_no_key_and_no_job(tmp_path):
    held = profile(tmp_path, directives=["--hold"])
    arguments = steered_study(tmp_path), "--out", tmp_path / "out", "--cluster", held
    usual = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)}
    with background(tmp_path / "log", "run", *arguments, "--no-prefect", **usual) as run:
        wait_for(queued)
        assert list((tmp_path / "scratch").glob(".*key*"))
        run.send_signal(signal.SIGHUP)
        assert run.wait(100) == 1
    assert not list((tmp_path / "scratch").glob(".*key*"))
    wait_for(lambda: not queued(), 60)
