"""Real programs as steps: the example in C, and shell scripts that misbehave."""

import os
import signal
import sys
import tomllib
from contextlib import suppress

import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
from support import (
    all_gone,
    background,
    command,
    compiled_example,
    run_here,
    succeed,
    wait_for,
    write_toml,
)

from implicitda.filters import LETKF, DivergenceError, EnKF, Stream
from implicitda.models import InputError, Model, check_model, lorenz96, program
from implicitda.pipeline import assimilate

STATES = np.array([[0.1, -2e-200, 1 / 3], [4.0, 5.0, 6.0]])


def shell(script, folder, **more):
    given = {"initial_mean": [0, 0, 0], "initial_covariance": 1, "observation_covariance": 1}
    words = ["sh", "-c", script]
    return program(command=words, folder=folder, scratch="scratch", **given | more)


def test_example_in_c_matches_the_same_model_in_python(tmp_path):
    config, data = compiled_example(tmp_path)
    assert "error" not in succeed("check", config, "--steps", 3)
    succeed("assimilate", config, data, "--out", tmp_path / "out")
    table, inner = tomllib.loads(config.read_text())["model"], lorenz96(size=12)
    same = Model(
        step=lambda x, t: inner.advance(inner.advance(x, 0), 0),
        time_step=0.1,
        initial_mean=np.loadtxt(config.with_name("start.txt")),
        **{key: table[key] for key in table if key.endswith(("covariance", "indices"))},
    )
    expected = assimilate(same, LETKF(particles=12), pd.read_csv(data, index_col=0))
    found = pd.read_csv(tmp_path / "out/estimate.csv").filter(like="_mean")
    np.testing.assert_allclose(found, expected["mean"], atol=1e-8)

    (config.parent / "member/settings.txt.template").write_text("force = {forcing}")
    refusal = command("assimilate", config, data, "--out", tmp_path / "out")
    assert (refusal.returncode, "member (now)" in refusal.stderr) == (2, True)
    failed = command("check", config)
    assert (failed.returncode, "| lorenz96: finds no forcing" in failed.stdout) == (2, True)


@pytest.mark.parametrize("name", ["in.txt", "in.npy", "in.nc"])
def test_states_come_back_bit_for_bit_and_leave_nothing_behind(tmp_path, name):
    model = shell("cp {input} {output}", tmp_path, input=name, fields={"u": 1, "v": 2})
    assert (model.advance(STATES, 0) == STATES).all()
    assert not list((tmp_path / "scratch").iterdir())


def test_restart_file_keeps_its_shapes_and_other_variables(tmp_path):
    (tmp_path / "run").mkdir()
    with netCDF4.Dataset(tmp_path / "restart.nc", "w") as file:
        axes = file.createDimension("y", 2), file.createDimension("x", 3)
        file.createVariable("h", "f8", axes)[:] = 0
        file.createVariable("gain", "f8")[...] = 2
    (tmp_path / "run/restart.nc").symlink_to(tmp_path / "restart.nc")
    script = "import netCDF4; f = netCDF4.Dataset('restart.nc', 'r+'); f['h'][1] *= f['gain'][...]"
    files = dict.fromkeys(("input", "output", "initial_mean"), "restart.nc")
    model = program(
        command=[sys.executable, "-c", script + "; f.close()"],
        template="run",
        fields={"h": 6},
        observation_covariance=1,
        folder=tmp_path,
        **files,
    )
    assert model.advance(np.arange(6.0)[None], 0).tolist() == [[0, 1, 2, 6, 8, 10]]
    with netCDF4.Dataset(tmp_path / "restart.nc") as file:
        assert not file["h"][:].any()


def test_times_inputs_and_parameters_reach_the_program_in_fortran_forms(tmp_path):
    model = shell(
        "echo {end}D0, {inputs} '1*{depth}' > {output}",
        tmp_path,
        depth=7,
        inputs=[0],
        longest_step=9,
    )
    stream = Stream(model, EnKF(particles=2))
    stream.assimilate(None, time=0.5, inputs=[3.0])
    assert stream.forecast(time=2.75).belief.mean.tolist() == [2.75, 3, 7]


def test_program_with_a_seed_is_random_and_repeatable(tmp_path):
    model = shell("echo {seed} 0 0 > {output}", tmp_path)
    first, second = (Stream(model, EnKF(particles=3)).forecast().belief for _ in range(2))
    assert len(set(first.centres[:, 0])) == 3
    assert (first.centres == second.centres).all()


def test_failed_member_is_retried_alone(tmp_path):
    script = (
        f"echo >> {tmp_path}/runs; mkdir {tmp_path}/once && kill -9 $$; cp {{input}} {{output}}"
    )
    assert (shell(script, tmp_path).advance(STATES, 0) == STATES).all()
    assert len((tmp_path / "runs").read_text()) == 3


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("exit 3", "exited with 3"),
        ("exit 0", "wrote no output.txt"),
        ("echo 1 2 > {output}", "has 2 values, and the state 3"),
        ("echo 1 2 NaN > {output}", "not finite"),
        ("echo '1 2 ****' > {output}", "overflowed its format"),
        ("sleep 600 & echo $! > ../child; wait", "stopped at time_limit = 1 s"),
    ],
)
def test_member_that_keeps_failing_is_lost_with_its_log_quoted(tmp_path, script, words):
    only_one = f"if grep -qx 4 {{input}}; then echo 'CFL > 1' >&2; {script}; exit; fi"
    model = shell(only_one + "; cp {input} {output}", tmp_path, time_limit=1, retries=1)
    model = model.replace(initial_samples=[*STATES, [1, 1, 1], [2, 0, 1]])
    with pytest.warns(UserWarning, match=rf"after 2 tries: .*{words}.*\n  \| CFL > 1"):
        estimate = Stream(model, LETKF(particles=4)).assimilate([0, 0, 0])
    assert estimate.lost == 1
    assert len(list((tmp_path / "scratch").glob("member-*/program.log"))) == 1
    if "sleep" in script and psutil.pid_exists(
        pid := int((tmp_path / "scratch/child").read_text())
    ):
        wait_for(lambda: not psutil.pid_exists(pid) or all_gone([psutil.Process(pid)]), 10)


def test_state_that_is_not_written_again_cannot_pass_for_the_result(tmp_path):
    model = shell("true", tmp_path, input="state.txt", output="state.txt")
    with pytest.warns(UserWarning, match="wrote no state"), pytest.raises(DivergenceError):
        Stream(model, EnKF(particles=2)).assimilate([0, 0, 0])
    assert check_model(model)[-1].level == "error"


def test_program_that_is_not_repeatable_fails_the_check(tmp_path):
    findings = check_model(shell("echo $$ 0 0 > {output}", tmp_path), steps=1)
    assert [each.check for each in findings if each.level == "error"] == ["step"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"command": ["./absent"]}, "Compile it"),
        ({"command": "sh run"}, "list of words"),
        ({"command": ["sh", "{outptu}"]}, "did you mean 'output'"),
        ({"time_limt": 5}, "did you mean 'time_limit'"),
        ({"template": "absent"}, "not a folder"),
        ({"input": "../state.txt"}, "inside a member's folder"),
        ({"initial_mean": "absent.txt"}, "cannot read initial_mean"),
        ({"longest_step": 2}, "must be told"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(tmp_path, changes, words):
    given = {"command": ["true"], "initial_mean": [0], "observation_covariance": 1}
    with pytest.raises(InputError, match=words):
        program(folder=tmp_path, **given | changes)


@pytest.mark.parametrize("edit", ["program", "path", "linked folder", "data file"])
def test_edit_of_what_the_program_needs_is_not_mixed_with_old_results(tmp_path, monkeypatch, edit):
    for name in ("bin", "newer", "run", "tables/deep"):
        (tmp_path / name).mkdir(parents=True)
    for name in ("bin", "newer"):
        (tmp_path / name / "ocean").write_text(f"#!/bin/sh\ncp $1 $2 # {name}\n")
        (tmp_path / name / "ocean").chmod(0o755)
    edited = {
        "program": tmp_path / "bin/ocean",
        "linked folder": tmp_path / "tables/deep/depth.txt",
        "data file": tmp_path / "forcing.txt",
    }
    for each in edited.values():
        each.touch()
    (tmp_path / "run/tables").symlink_to("../tables")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), os.pathsep)
    model = {"name": "program", "command": ["sh", "-c", "nice ocean {input} {output}"]}
    model |= {"template": "run", "data_files": ["forcing.txt"], "initial_covariance": 1}
    model |= {"initial_mean": [0], "observation_covariance": 1}
    filters = [{"name": "enkf", "particles": 2}]
    study = {"twins": 1, "steps": 1, "sweep": {"gap": 1}, "model": model, "filters": filters}
    study = write_toml(tmp_path / "study.toml", study)
    assert [run_here(study, tmp_path / "out").runs for _ in range(2)] == [1, 0]
    if edit == "path":
        monkeypatch.setenv("PATH", str(tmp_path / "newer"), os.pathsep)
    else:
        edited[edit].write_text(edited[edit].read_text() + "# more\n")
    with pytest.raises(InputError, match="--accept-edits"):
        run_here(study, tmp_path / "out")


@pytest.mark.parametrize(
    ("workers", "sign", "whom"),
    [
        (0, signal.SIGTERM, os.kill),
        (2, signal.SIGINT, os.killpg),
        (2, signal.SIGTERM, os.kill),
        (2, signal.SIGKILL, os.kill),
        (2, signal.SIGKILL, os.killpg),
    ],
)
def test_programs_and_their_folders_end_with_the_run(tmp_path, workers, sign, whom):
    script = f"trap '' INT TERM; setsid sleep 900 & echo $$ $! >> {tmp_path}/running; wait"
    model = {"name": "program", "command": ["sh", "-c", script], "scratch": "scratch"}
    model |= {"initial_mean": [0], "initial_covariance": 1, "observation_covariance": 1}
    data = {"time": "t", "start": 0, "step": 1, "columns": ["z"]}
    config = {"model": model, "filters": [{"name": "enkf", "particles": 4}], "data": data}
    (tmp_path / "data.csv").write_text("t,z\n1,0\n")
    arguments = [write_toml(tmp_path / "config.toml", config), tmp_path / "data.csv"]
    arguments += ["--out", tmp_path / "out", *["--workers", workers] * bool(workers)]
    (running := tmp_path / "running").touch()
    with background(tmp_path / "log", "assimilate", *arguments) as process:
        wait_for(lambda: running.read_text().endswith("\n"))
        whom(process.pid, sign)
        process.wait(120)

    def are_gone():
        with suppress(psutil.NoSuchProcess):
            pids = filter(psutil.pid_exists, map(int, running.read_text().split()))
            return all_gone(map(psutil.Process, pids)) and not list(tmp_path.glob("scratch/*"))
        return False

    wait_for(are_gone, 60)
    assert "Traceback" not in (tmp_path / "log").read_text()
