"""The files that a member keeps from one step to the next: a program's hidden state."""

import os
import shutil
import stat
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatch
from math import isclose
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from implicitda.models.errors import printable
from implicitda.models.external.template import own_path

Files = Mapping[str, Path | tuple[int, NDArray[np.uint8]]]
"""By its name in the member's folder: a file to copy, or its mode and its bytes."""

EVERY_FILE = ("*",)
# A file that is written at once could otherwise keep the date of its copy.
_AGE_IN_NANOSECONDS = 3 * 10**9


class Changes(NamedTuple):
    """The files, or variables in them, that a run `changed`, and those that are `new`."""

    changed: Sequence[str] = ()
    new: Sequence[str] = ()


@dataclass(eq=False)
class MemberFiles:
    """A member's files `at` the latest time, and at those that are `pinned`; None pins all.

    At first they are those of the ensemble's member `origin`. Of the files that the program makes,
    it keeps those that match `patterns`. A run changes only files that are its `"own"`, and one
    that is `"watched"` should leave nothing to keep.
    """

    number: int = 0
    origin: int = 0
    patterns: Sequence[str] = ()
    use: Literal["own", "shared", "watched"] = "own"
    pinned: tuple[float, ...] | None = ()
    at: dict[float, Files] = field(default_factory=dict)
    latest: Changes = field(default_factory=Changes)

    def before(self, time: float) -> Files | None:
        """None while they are the origin's."""
        return self.at[min(self.at, key=lambda each: abs(each - time))] or None if self.at else None

    def put(self, time: float, files: Files) -> None:
        time = next((each for each in self.at if isclose(each, time, rel_tol=1e-12)), time)
        own = {k: e for k, e in self.at.items() if self.pinned is None or k in self.pinned}
        self.at = own | {time: files}


def stamps(folder: Path) -> dict[str, tuple[int, int, int]]:
    """Of its files, and of links that stay inside it."""
    found = {}
    for each in folder.rglob("*"):
        status = each.lstat()
        is_inner = stat.S_ISLNK(status.st_mode) and each.resolve().is_relative_to(folder)
        if stat.S_ISREG(status.st_mode) or (is_inner and each.is_file()):
            found[each.relative_to(folder).as_posix()] = (
                status.st_ino,
                status.st_size,
                status.st_mtime_ns,
            )
    return found


def backdated(folder: Path) -> dict[str, tuple[int, int, int]]:
    """Its `stamps`, by which any later change will show."""
    for name, (_, _, modified) in stamps(folder).items():
        if not (folder / name).is_symlink():
            os.utime(folder / name, ns=(max(modified - _AGE_IN_NANOSECONDS, 0),) * 2)
    return stamps(folder)


def lay(files: Files, folder: Path) -> None:
    """Over those of the template."""
    for name, source in files.items():
        (path := own_path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(source, Path):
            shutil.copyfile(source, path)
        else:
            source[1].tofile(path)
        path.chmod((source.stat().st_mode if isinstance(source, Path) else source[0]) | 0o600)


def in_memory(folder: Path, names: Iterable[str]) -> Files:
    return {e: ((folder / e).stat().st_mode, np.fromfile(folder / e, np.uint8)) for e in names}


def in_folder(folder: Path) -> dict[str, Path]:
    files = (each for each in sorted(folder.rglob("*")) if each.is_file())
    return {each.relative_to(folder).as_posix(): each for each in files}


def matching(names: Iterable[str], patterns: Sequence[str]) -> list[str]:
    return [name for name in names if any(fnmatch(name, each) for each in patterns)]


def listed(names: Sequence[str]) -> str:
    return printable(", ".join(names[:5])) + f" and {len(names) - 5:,} more" * (len(names) > 5)
