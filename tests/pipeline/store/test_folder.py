"""Folders on unusual file systems."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys

import pytest
from support import command, linear_study, run_here, succeed

from implicitda.models import InputError
from implicitda.pipeline.store.folder import Folder


def test_what_systems_leave_in_an_empty_folder_is_passed_over(tmp_path):
    (tmp_path / "lost+found").mkdir()
    (tmp_path / ".DS_Store").touch()
    assert Folder.at(tmp_path).check_usable("study") is None
    (tmp_path / ".bashrc").touch()
    with pytest.raises(InputError, match=r"other files \(.bashrc\)"):
        Folder.at(tmp_path).check_usable("study")


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_dead_runs_lock_is_cleared_or_named(tmp_path, monkeypatch, number):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    folder = Folder.at(tmp_path)
    with folder.locked():
        assert folder.in_use()
        owner = folder.note("owner")
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    (folder.private / "lock").touch()
    folder.write_note("owner", owner | {"process": dead.pid, "host": "elsewhere"})
    with pytest.raises(InputError, match=f"delete {folder.private}/lock"):
        folder.refuse_if_in_use()
    folder.write_note("owner", owner | {"process": dead.pid})
    with folder.locked():
        assert folder.note("owner")["process"] == os.getpid()


def test_report_from_a_folder_that_can_only_be_read(tmp_path):
    out = tmp_path / "out"
    run_here(linear_study(twins=2, sweep={}, filters=[{"name": "kalman"}]), out)
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"]).returncode:
        pytest.skip("a private mount cannot be made here")
    script = f'mount --bind -o ro {out} {out} && exec implicitda report {out} "$@"'
    private = {"program": shutil.which("unshare")}
    refusal = command("-m", "sh", "-c", script, "sh", **private)
    assert (refusal.returncode, "give --out" in refusal.stderr) == (2, True)
    succeed("-m", "sh", "-c", script, "sh", "--out", tmp_path / "report", **private)
    assert (tmp_path / "report/summary.csv").read_text() == (out / "summary.csv").read_text()
    assert (tmp_path / "report/figures/overview.png").exists()
