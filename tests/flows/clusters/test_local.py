"""Real Dask clusters on loopback, and everything that can go wrong on them."""

import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest
from distributed import Client, LocalCluster
from support import (
    LOOPBACK,
    ROOT,
    all_gone,
    assert_same_results,
    background,
    command,
    descendants,
    fit_files,
    held_worker,
    linear_study,
    run_here,
    status_of,
    steered_study,
    succeed,
    wait_for,
    write_toml,
)

from implicitda.flows import run_fit, run_study
from implicitda.flows.clusters import dispatch
from implicitda.flows.clusters.mapping import map_on
from implicitda.flows.clusters.pool import open_pool
from implicitda.flows.clusters.profile import load_profile
from implicitda.models import InputError, lorenz63
from implicitda.pipeline import RunError, open_results
from implicitda.pipeline.store.folder import Folder

BARE = ("--no-prefect", "--no-report", "--workers", 1)


def test_results_do_not_depend_on_workers_or_prefect(tmp_path):
    names = [
        "implicit",
        "implicit-descent",
        "implicit-simplified",
        "implicit-mixture",
        "enkf",
        "sir",
    ]
    study = linear_study(
        twins=6,
        model={"name": "geomagnetic"},
        sweep={"gap": 7},
        filters=[{"name": name, "particles": 2 if "-" in name else 9} for name in names],
    )
    file = write_toml(tmp_path / "study.toml", study)
    succeed("run", file, "--out", tmp_path / "one", *BARE)
    result = command("run", file, "--out", tmp_path / "two", "--workers", 2, "--no-report")
    assert (result.returncode, result.stderr) == (0, "")
    assert "Prefect UI: http://127.0.0.1:" in result.stdout
    assert_same_results(tmp_path / "one", tmp_path / "two")


def test_running_study_can_be_watched_and_survives_a_killed_worker(tmp_path, unbroken):
    study, out, log = steered_study(tmp_path), tmp_path / "out", tmp_path / "log"
    (tmp_path / "hold").touch()
    with background(log, "run", study, "--out", out, *BARE) as run:
        worker = held_worker(tmp_path)
        assert "running: 10 done, 0 diverged, 0 failed, 5 pending" in succeed("status", out)
        second = command("run", study, "--out", out)
        assert (second.returncode, f"in use by process {run.pid}" in second.stderr) == (2, True)

        dashboard = re.search(r"Dask dashboard: (\S+)", log.read_text())[1]
        assert "Bokeh" in httpx.get(dashboard, trust_env=False, timeout=60).text
        sockets = [
            s for p in [psutil.Process(run.pid), *descendants(run)] for s in p.net_connections()
        ]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}

        worker.kill()
        (tmp_path / "hold").unlink()
        assert run.wait(200) == 0
    assert_same_results(out, unbroken)


@pytest.mark.parametrize(
    ("how", "options"),
    [(signal.SIGKILL, BARE), (signal.SIGINT, BARE), (signal.SIGINT, BARE[1:])],
    ids=["kill", "ctrl-c", "ctrl-c-prefect"],
)
def test_stopped_study_resumes_to_the_same_bits(tmp_path, unbroken, how, options):
    study, out, log = steered_study(tmp_path), tmp_path / "out", tmp_path / "log"
    (tmp_path / "hold").touch()
    with background(log, "run", study, "--out", out, *options) as run:
        held_worker(tmp_path)
        children = descendants(run)
        os.killpg(run.pid, how)
        assert run.wait(100) == (1 if how == signal.SIGINT else -how)
    wait_for(lambda: all_gone(children), 30)
    assert "Traceback" not in log.read_text()
    (tmp_path / "hold").unlink()
    assert "5 runs to do in 1 batches, 10 already stored" in succeed(
        "run", study, "--out", out, *BARE
    )
    assert_same_results(out, unbroken)


@pytest.mark.parametrize("options", [(), ("--spread-members",)])
def test_ctrl_c_while_workers_start_or_idle_prints_one_line(tmp_path, options):
    config, data = fit_files(tmp_path)
    slow = config.read_text().replace('name = "kalman"', 'name = "sir", particles = 200000')
    config.write_text(slow)
    arguments, log = (config, data, "--out", tmp_path / "out", "--workers", 2), tmp_path / "log"
    with background(log, "fit", *arguments, "--no-prefect", *options) as run:
        wait_for(lambda: "dashboard" in log.read_text() if options else len(descendants(run)) > 2)
        children = descendants(run)
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait(100) == 1
    wait_for(lambda: all_gone(children), 60)
    assert "Traceback" not in log.read_text()
    assert log.read_text().endswith("the same command resumes\n")


@pytest.mark.parametrize(("fault", "cause"), [("raise", "no such table"), ("die", "worker died")])
def test_failing_batch_is_bounded_recorded_and_tried_by_the_next_run(
    tmp_path, unbroken, fault, cause
):
    study, out = steered_study(tmp_path), tmp_path / "out"
    (tmp_path / fault).touch()
    result = command("run", study, "--out", out, *BARE)
    assert result.returncode == 1
    assert cause in result.stderr
    assert "Traceback" not in result.stderr
    assert "10 done, 0 diverged, 5 failed" in status_of(out)
    assert fault == "die" or (tmp_path / fault).read_text() == "x" * 5 * 3
    (tmp_path / fault).unlink()
    run_here(study, out)
    assert_same_results(out, unbroken)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=700k", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small disk cannot be mounted here")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_full_disk_is_named_and_resuming_repairs_it(tmp_path, small_disk):
    study, out = write_toml(tmp_path / "study.toml", linear_study()), small_disk / "out"
    result = command("run", study, "--out", out, *BARE)
    assert result.returncode == 1
    assert re.fullmatch(rf"error: cannot write {out}/\S+: No space left.*\n", result.stderr)
    assert re.match(r"partial: [1-9]", status_of(out))
    subprocess.run(["mount", "-o", "remount,size=9m", small_disk], check=True)
    run_here(study, out)
    run_here(study, tmp_path / "unbroken")
    assert_same_results(out, tmp_path / "unbroken")


def test_own_client_is_used_and_left_open(tmp_path, unbroken):
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        results = run_study(steered_study(tmp_path), tmp_path / "out", client=client, report=False)
        fitted = run_fit(*fit_files(tmp_path), tmp_path / "fit", client=client, report=False)
        assert client.submit(abs, -1).result() == 1
    assert fitted["lower"] < fitted["estimate"] < fitted["upper"]
    assert results["error"].shape == (3, 5, 1)
    assert_same_results(tmp_path / "out", unbroken)


def test_waiting_coordinator_leaves_the_cores_to_the_workers():
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        profile = load_profile(cluster.scheduler_address)
        with open_pool(profile, 1) as pool:
            future, polls = pool.client.submit(abs, -1), []
            future.done = lambda: polls.append(1)
            assert pool.finished([future]) == []
    assert len(polls) == 2


@pytest.mark.parametrize("edit", ["filters/baselines/sir.py", "flows/clusters/release.py"])
def test_worker_with_another_implicitda_is_refused(tmp_path, edit):
    """One is a checkout with the same version number, and the other is older than the check."""
    other = tmp_path / "other/implicitda"
    for layer in ("models", "filters", "pipeline", "flows"):
        shutil.copytree(ROOT / layer, other / layer)
    (other / edit).write_text("" if "release" in edit else (other / edit).read_text() + "\n")
    environment = os.environ | {"PYTHONPATH": str(other.parent)}
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        worker = ["worker", cluster.scheduler_address, "--host", "127.0.0.1", "--no-nanny"]
        worker += ["--dashboard-address", "127.0.0.1:0"]
        with (
            background(tmp_path / "log", *worker, program="dask", env=environment),
            pytest.raises(RunError, match=r"but a worker on .* restart the workers"),
        ):
            run_study(linear_study(), tmp_path / "out", cluster=cluster.scheduler_address)
    assert (open_results(tmp_path / "out")["status"] == 0).all()


def test_hanging_batch_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(dispatch, "_OVERDUE_SECONDS", 2)
    study, folder = steered_study(tmp_path), Folder.at(tmp_path / "out")
    (tmp_path / "hold").touch()

    def release():
        try:
            wait_for(lambda: "particles=7" in folder.note("progress").get("overdue", ""), 100)
            return succeed("status", folder.path)
        finally:
            (tmp_path / "hold").unlink()

    with ThreadPoolExecutor() as pool:
        status = pool.submit(release)
        run_study(study, folder.path, workers=1, report=False)
    assert "overdue: sir particles=7 gap=2 twins 0-4 has stored nothing for" in status.result()
    assert "time_limit stops such a run" in capsys.readouterr().out


def test_study_outlives_its_prefect_server(tmp_path, unbroken):
    study, out, log = steered_study(tmp_path), tmp_path / "out", tmp_path / "log"
    (tmp_path / "hold").touch()
    with background(log, "run", study, "--out", out, *BARE[1:]) as run:
        held_worker(tmp_path)
        next(e for e in descendants(run) if "server_process" in " ".join(e.cmdline())).kill()
        wait_for(lambda: "goes on as bare Dask futures" in log.read_text())
        (tmp_path / "hold").unlink()
        assert run.wait(200) == 0
    assert "Traceback" not in log.read_text()
    assert_same_results(out, unbroken)


def test_scheduler_with_no_worker_ends_with_a_message(tmp_path):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        profile = {"address": cluster.scheduler_address, "wait": 1}
        with pytest.raises(RunError, match="no worker for 1 seconds"):
            run_study(linear_study(), tmp_path, cluster=profile)


def test_folder_that_a_worker_cannot_see_is_found_before_any_work(tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"]).returncode:
        pytest.skip("a private mount cannot be made here")
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        worker = f"dask worker {cluster.scheduler_address} --host 127.0.0.1 --no-nanny"
        script = f"mount -t tmpfs tmpfs {out} && exec {worker} --dashboard-address 127.0.0.1:0"
        with (
            background(tmp_path / "log", "-m", "sh", "-c", script, program=shutil.which("unshare")),
            pytest.raises(RunError, match="file system that all workers share"),
        ):
            run_study(linear_study(), out, cluster=cluster.scheduler_address)
    assert (open_results(out)["status"] == 0).all()


def test_script_with_its_own_model_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "from implicitda.flows import run_study\nfrom implicitda.models import lorenz63\n"
        "def build(noise=1.0):\n    return lorenz63(noise=noise)\n"
        "study = dict(twins=2, steps=5, model={'name': build}, sweep={'noise': [1, 2]},\n"
        "             filters=[{'name': 'enkf'}])\n"
        "print(run_study(study, 'out', workers=1, report=False)['status'].values.tolist())\n"
    )
    shown = succeed("script.py", program=sys.executable, cwd=tmp_path)
    assert shown.endswith("[[1, 1], [1, 1]]\n")


def test_builder_that_cannot_be_sent_is_refused_before_a_cluster_starts(tmp_path):
    lock = threading.Lock()

    def build():
        with lock:
            return lorenz63()

    with pytest.raises(InputError, match="inside the builder"):
        run_study(linear_study(model={"name": build}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_forked_workers_draw_apart_and_import_nothing_from_the_folder(tmp_path):
    (tmp_path / "pandas.py").write_text("raise SystemExit('the wrong pandas')")
    (tmp_path / "drawing.py").write_text(
        "import os, time, numpy as np\nfrom pathlib import Path\n"
        "from implicitda.models import lorenz63\n"
        "def build():\n"
        "    if 'forkserver' in Path('/proc/self/cmdline').read_text():\n"
        "        Path(f'{os.getpid()}.state').write_text(str(np.random.get_state()[1][:4]))\n"
        "        while len(list(Path().glob('*.state'))) < 2:\n"
        "            time.sleep(0.1)\n"
        "    return lorenz63()\n"
    )
    filters = [{"name": "enkf", "particles": [5, 6]}]
    study = linear_study(twins=2, model={"name": "drawing.py:build"}, filters=filters)
    write_toml(tmp_path / "study.toml", study | {"sweep": {"gap": 2}})
    succeed("run", "study.toml", "--out", "out", "--workers", 2, cwd=tmp_path)
    assert len({each.read_text() for each in tmp_path.glob("*.state")}) == 2

    # The workers drew these figures, and now one process does.
    succeed("report", tmp_path / "out", "--out", tmp_path / "again")
    first, second = (sorted((tmp_path / e / "figures").glob("*.png")) for e in ("out", "again"))
    assert [each.read_bytes() for each in first] == [each.read_bytes() for each in second] != []


def test_what_workers_cannot_do_is_done_here_and_in_order():
    here = os.getpid()

    def work(item):
        if item == "fails" and os.getpid() != here:
            raise OSError
        if item == "dies" and os.getpid() != here:
            os._exit(1)
        return item, os.getpid() == here

    items = [1, "fails", threading.Lock(), bytes(9_000_000), 2, "dies"]
    with open_pool(load_profile(None, 1), 1) as pool:
        pool.finished([])
        found = list(map_on(pool, work, items))
    assert found == [(item, item not in (1, 2)) for item in items]
