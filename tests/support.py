"""Small studies, and ways to run them in this process or as a user would."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import tomli_w
import xarray as xr
from reference import linear_parameters

from implicitda.flows.console import Watcher
from implicitda.flows.series import run_series
from implicitda.models import program
from implicitda.pipeline import open_results
from implicitda.pipeline.batches.campaign import Draft, open_campaign
from implicitda.pipeline.batches.writer import BatchError
from implicitda.pipeline.config.source import read_config
from implicitda.pipeline.kinds import kind_of, load_work
from implicitda.pipeline.publish import publish
from implicitda.pipeline.store.folder import Folder

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}

# Files beside it steer this model from outside, without changing its source or its numbers.
STEERED_MODEL = """
import os, signal, time
from pathlib import Path
from implicitda.models import Model

HERE = Path(__file__).parent

def build(decay=0.9):
    def step(x, t):
        if t == 3 and len(x) == 7:
            if (HERE / "raise").exists():
                with (HERE / "raise").open("a") as attempts:
                    attempts.write("x")
                raise KeyError("no such table")
            if (HERE / "die").exists():
                os.kill(os.getpid(), signal.SIGKILL)
            while (HERE / "hold").exists():
                (HERE / "holding").write_text(str(os.getpid()))
                time.sleep(0.1)
        return decay * x
    return Model(step=step, noise_factor=[1, 0], initial_mean=[50, 50], initial_covariance=1,
                 observation=[1, 1], observation_covariance=1)
"""


def linear_study(**changes):
    parameters = {name: value.tolist() for name, value in linear_parameters().items()}
    return {
        "twins": 7,
        "steps": 10,
        "model": {"name": "linear", **parameters},
        "sweep": {"gap": [1, 3]},
        "filters": [{"name": "implicit", "particles": 10}, {"name": "kalman"}],
    } | changes


def write_toml(path, values):
    path.write_text(tomli_w.dumps(values), encoding="utf-8")
    return path


def steered_study(folder, **changes):
    """Only the cell with 7 particles is steered, and it is the cheapest, so it runs last."""
    (folder / "steered.py").write_text(STEERED_MODEL)
    study = {
        "twins": 5,
        "steps": 6,
        "model": {"name": "steered.py:build"},
        "sweep": {"gap": 2},
        "filters": [{"name": "sir", "particles": [300, 200, 7]}],
    }
    return write_toml(folder / "study.toml", study | changes)


def fit_files(folder):
    """A config that fits the noise of a random walk, and its data."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=30).cumsum() + rng.normal(size=30)
    pd.DataFrame({"t": range(1, 31), "z": values}).to_csv(folder / "data.csv", index=False)
    known = (
        "transition",
        "observation",
        "observation_covariance",
        "initial_mean",
        "initial_covariance",
    )
    config = {
        "model": {"name": "linear", **dict.fromkeys(known, 1)},
        "filters": [{"name": "kalman"}],
        "data": {"time": "t", "start": 0, "step": 1, "columns": ["z"]},
        "fit": {"noise_covariance": {"start": 1, "lower": 0}},
        "search": {"starts": 1},
    }
    return write_toml(folder / "fit.toml", config), folder / "data.csv"


def compiled_example(folder):
    """The config and the data of the example in C, in a copy of its folder."""
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    copy = shutil.copytree(ROOT / "examples/program", folder / "program")
    subprocess.run(
        ["cc", "-O2", "-Wall", "-Werror", "-o", "lorenz96", "lorenz96.c"], cwd=copy, check=True
    )
    return copy / "config.toml", copy / "observations.csv"


def storing_program(folder, has_template=True, **more):
    """level = level / 2 + store, where the store is in a file of its own and gains 1 in a step."""
    script = "echo $(($(cat store || echo 0) + 1)) > next; mv next store; paste {input} store | "
    script += "awk '{ printf \"%.17g\\n\", $1 / 2 + $2 }' > {output}"
    (folder / "member").mkdir()
    if has_template:
        (folder / "member/store").write_text("0")
    given = {"initial_mean": [0], "initial_covariance": 1, "observation_covariance": 1}
    return program(command=["sh", "-c", script], template="member", folder=folder, **given | more)


def draft(study, folder=None, kind="study", data=None, accept_edits=False):
    config = replace(read_config(study), data=[data] if data else ())
    return Draft.of(load_work(kind, config), folder, accept_edits)


def run_here(study, out, batches=None, report=False, **options):
    """The pipeline without Dask; only the first `batches` if given."""
    folder = Folder.at(out)
    with open_campaign(draft(study, folder, **options), folder, 2) as campaign:
        for batch in campaign.batches[:batches]:
            with suppress(BatchError):
                campaign.writer.run(batch)
        publish(folder, locked=True, report=report)
    return campaign


def assert_same_results(first, second):
    """Bit for bit, but for CPU time."""
    one, other = (open_results(each).drop_vars("seconds").load() for each in (first, second))
    assert (one["status"] == 1).all()
    xr.testing.assert_equal(one.sortby("cell"), other.sortby("cell"))


def command(*arguments, program="implicitda", **options):
    return subprocess.run(
        [BIN / program, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=400,
        **options,
    )


def succeed(*arguments, **options):
    result = command(*arguments, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@contextmanager
def background(log, *arguments, program="implicitda", **options):
    """A command in a process group of its own, which is killed at the end if it is still there."""
    # A shell's background job starts with Ctrl-C ignored, and would pass that on.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with log.open("w") as file:
        process = subprocess.Popen(
            [BIN / program, *map(str, arguments)],
            stdout=file,
            stderr=file,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            **options,
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            for child in descendants(process):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(log.read_text())


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def all_gone(processes):
    def is_gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_gone, processes))


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)
    return value


def held_worker(folder):
    """Wait until the steered cell is being held, and return its worker."""
    mark = folder / "holding"
    return psutil.Process(int(wait_for(lambda: mark.exists() and mark.read_text())))


def status_of(out):
    """What `implicitda status` prints."""
    return "\n".join(kind_of(Folder.at(out)).status(Folder.at(out)))


def assimilate_here(config, data, out, overwrite=False, report=False):
    """`implicitda assimilate` in this process."""
    run_series(
        Watcher(), config, data if isinstance(data, list) else [data], out, overwrite, report, False
    )
    return open_results(out).load()
