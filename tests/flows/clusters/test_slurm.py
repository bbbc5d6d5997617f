"""A real one-node Slurm. It is opt-in, so that the tests never submit to a production queue."""

import os
import subprocess

import pytest
from support import (
    ROOT,
    assert_same_results,
    background,
    command,
    held_worker,
    steered_study,
    wait_for,
    write_toml,
)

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


def test_jobs_that_never_start_end_the_run_and_are_withdrawn(tmp_path):
    held = profile(tmp_path, directives=["--hold"], wait=5)
    result = command(
        "run", steered_study(tmp_path), "--out", tmp_path / "out", "--cluster", held, "--no-prefect"
    )
    assert (result.returncode, "no worker for 5 seconds" in result.stderr) == (1, True)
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
