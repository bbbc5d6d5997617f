"""Running the installed command, and watching its time and memory from outside."""

import re
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import tomli_w

IMPLICITDA = Path(sys.executable).with_name("implicitda")


@dataclass(frozen=True)
class Usage:
    seconds: float
    coordinator_megabytes: float
    worker_megabytes: float


def workers_of(command: psutil.Process) -> list[psutil.Process]:
    """Its local Dask workers: spawned, or forked from the server that it starts for them."""
    found = []
    for child in command.children():
        line = " ".join(child.cmdline())
        if "spawn_main" in line:
            found.append(child)
        elif "multiprocessing.forkserver" in line:
            found.extend(child.children())
    return found


def peak(process: psutil.Process) -> int:
    """Linux remembers the largest resident size, which a look now and then could miss."""
    with suppress(OSError, TypeError):
        return 1024 * int(
            re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]
        )
    return process.memory_info().rss


def watch(*arguments: object, status: int = 0) -> Usage:
    """Wall time, and the largest resident memory seen in the command and in any Dask worker."""
    started, own, workers, looks = time.perf_counter(), 0, 0, 0
    with psutil.Popen(
        [IMPLICITDA, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                own = max(own, peak(process))
                for worker in workers_of(process) if looks % 20 == 0 else ():
                    workers = max(workers, peak(worker))
            looks += 1
            time.sleep(0.01 if looks < 200 else 0.05)
    if process.returncode != status:
        raise SystemExit(f"implicitda {arguments} ended with status {process.returncode}")
    return Usage(time.perf_counter() - started, own / 1e6, workers / 1e6)


def study_file(path: Path, **study: object) -> Path:
    path.write_text(tomli_w.dumps(study))
    return path
