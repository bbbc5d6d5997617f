"""Running a program so that neither it nor its folder outlives us, however we end.

A process that is killed cannot tidy up. So each has a watchdog: this file, run as a script, which
hears of the folders in use through a pipe, and acts when the system closes that pipe.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import IO

import psutil

_LINES, _BYTES = 10, 2000
# In a program's environment, so that the watchdog finds it and whatever it has started.
_MARK = "IMPLICITDA_MEMBER_FOLDER"

_telling = threading.Lock()
_watchdog: int | None = None


@contextmanager
def watched(folder: Path) -> Iterator[None]:
    """If this process dies meanwhile, the programs of `folder` are killed and it is removed."""
    _tell(folder, True)
    try:
        yield
    finally:
        _tell(folder, False)


def exit_status(
    arguments: Sequence[str], folder: Path, log: IO[bytes], time_limit: float | None
) -> int | None:
    """None if the program was stopped at `time_limit`."""
    process = subprocess.Popen(
        arguments,
        cwd=folder,
        env=os.environ | {_MARK: str(folder)},
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        start_new_session=True,  # or Ctrl-C would look like its own failure, and start it again
    )
    # Popen's own time-out polls, and would add to every short run.
    overrun = threading.Timer(time_limit or 0, kill_tree, [process.pid])
    started = monotonic()
    try:
        if time_limit:
            overrun.start()
        status = process.wait()
    finally:
        overrun.cancel()
        if process.poll() is None:
            kill_tree(process.pid)
            process.wait()
        if sys.platform != "win32":  # what it left in the background is no longer in its tree
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
    if status and time_limit and monotonic() - started >= time_limit:
        _kill_programs_of({str(folder)})
        return None
    return status


def kill_tree(pid: int) -> None:
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        family = parent.children(recursive=True)
        # A script whose child dies first would go on to its next line.
        for each in [*family, parent] if pid == os.getpid() else [parent, *family]:
            with suppress(psutil.Error):
                each.kill()


def last_lines(log: Path) -> str:
    """Indented, and with nothing that a terminal would act on."""
    lines = []
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _BYTES, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()[-_LINES:]
    shown = ("".join(each if each.isprintable() else " " for each in line) for line in lines)
    return "\n".join(f"  | {line}" for line in shown) or "  | (nothing)"


def _tell(folder: Path, is_in_use: bool) -> None:
    global _watchdog
    line = f"{json.dumps([str(folder), is_in_use])}\n".encode()
    with _telling:
        for _ in range(2):
            try:
                _watchdog = _watchdog or _new_watchdog()
                os.write(_watchdog, line)
                return
            except OSError:  # it has been killed
                _watchdog = None


def _new_watchdog() -> int:
    process = subprocess.Popen(
        [sys.executable, "-P", __file__],
        env=os.environ | {"PYTHONPATH": str(Path(psutil.__file__).parents[1])},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    if sys.platform != "win32":
        process.wait()
    assert process.stdin is not None
    with process.stdin as pipe:
        return os.dup(pipe.fileno())


def _keep_watch() -> None:
    # A queue signals every process of a job, and a kill may take our whole tree.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if sys.platform != "win32" and os.fork():
        os._exit(0)
    folders: set[str] = set()
    for line in sys.stdin:
        with suppress(ValueError):
            folder, is_in_use = json.loads(line)
            (folders.add if is_in_use else folders.discard)(folder)
    if folders:
        _kill_programs_of(folders)
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


def _kill_programs_of(folders: set[str]) -> None:
    """Twice, since one may start another while we look."""
    for _ in range(2):
        for each in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if each.environ().get(_MARK) in folders:
                    kill_tree(each.pid)


if __name__ == "__main__":
    _keep_watch()
