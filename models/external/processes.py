"""Ending a process with all that it started, and quoting its log."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

_LINES, _BYTES = 10, 2000


def kill_tree(pid: int) -> None:
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for each in [*parent.children(recursive=True), parent]:
            with suppress(psutil.Error):
                each.kill()


def last_lines(log: Path) -> str:
    """Indented, and with nothing that a terminal would act on."""
    with log.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _BYTES, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()[-_LINES:]
    shown = ("".join(each if each.isprintable() else " " for each in line) for line in lines)
    return "\n".join(f"  | {line}" for line in shown) or "  | (nothing)"
