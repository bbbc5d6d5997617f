"""An output folder: whose it is, who is using it, and how files are put into it."""

import errno
import json
import os
import re
import shutil
import socket
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import TYPE_CHECKING, Any

import psutil

from implicitda.models.errors import InputError, require
from implicitda.pipeline.store.layout import FORMAT_VERSION

if TYPE_CHECKING:
    from filelock import BaseFileLock

_STORE = "results.zarr"
_PACKAGES = ("implicitda", "numpy", "scipy", "xarray", "zarr", "dask", "prefect")
# What systems and tools leave in a folder that its owner takes for empty.
_CLUTTER = re.compile(
    r"\.(implicitda|DS_Store|_.*|nfs.*|snapshots?|Trash.*|fseventsd|Spotlight.*|directory|"
    r"git(keep|ignore)|keep|ipynb_checkpoints)|lost\+found|Thumbs\.db|[Dd]esktop\.ini"
)


class RunError(RuntimeError):
    """The input was fine, but the work could not be done. The message says why."""


class StorageError(RunError):
    """A file could not be written or read back."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. Make room or correct the "
            "permissions, then run the same command; finished results are kept"
        ) from None


def write_file(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, so that a kill leaves the old file or the new."""
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which then takes the place of `path`."""
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def provenance(kind: str) -> dict[str, Any]:
    """The root attributes that every store has."""
    versions = {"python": python_version()} | {name: version(name) for name in _PACKAGES}
    return {
        "format": "implicitda",
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "versions": versions,
    }


@dataclass(frozen=True)
class Folder:
    path: Path

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> "Folder":
        return cls(Path(path).expanduser().absolute())

    @property
    def store(self) -> Path:
        """Or where it was put aside, if a kill came before its successor was in place."""
        usual, aside = self.path / _STORE, self.private / "old.zarr"
        return aside if not usual.exists() and aside.exists() else usual

    def replace_store(self, new: Path) -> None:
        usual, aside = self.path / _STORE, self.private / "old.zarr"
        if usual.exists():
            shutil.rmtree(aside, ignore_errors=True)
            usual.rename(aside)
        new.rename(usual)
        shutil.rmtree(aside, ignore_errors=True)

    @property
    def private(self) -> Path:
        """Bookkeeping that is no part of the results."""
        return self.path / ".implicitda"

    @property
    def root_copy(self) -> Path:
        return self.private / "root.json"

    def attributes(self) -> dict[str, Any] | None:
        """The store's root attributes, or None where there is no store of ours."""
        for file in (self.store / "zarr.json", self.root_copy):
            try:
                attributes: dict[str, Any] = json.loads(file.read_bytes())["attributes"]
            except (OSError, ValueError, KeyError, TypeError):
                continue
            if attributes.get("format") != "implicitda" or not self.store.is_dir():
                return None
            require(
                attributes["format_version"] <= FORMAT_VERSION,
                f"{self.store} has format version {attributes['format_version']}, and this release "
                f"reads up to {FORMAT_VERSION}; upgrade implicitda",
            )
            return attributes
        return None

    def check_usable(self, kind: str) -> dict[str, Any] | None:
        """Refuse a folder that holds anything but results of this kind; return their attributes."""
        require(not self.path.is_file(), f"{self.path} is a file; give --out a folder")
        stored = self.attributes()
        if stored is not None:
            require(
                stored["kind"] == kind,
                f"{self.path} holds results of the kind {stored['kind']!r}; choose another --out",
            )
        elif self.path.is_dir():
            names = (each.name for each in self.path.iterdir())
            others = sorted(name for name in names if not _CLUTTER.fullmatch(name))
            require(
                not others,
                f"{self.path} already holds other files ({', '.join(others[:3])}) and is left "
                "alone; give --out a new or empty folder",
            )
        return stored

    @contextmanager
    def locked(self) -> Iterator[str]:
        """Hold the folder, and yield the token that lets batches write.

        The system releases the lock when its holder dies, however that happens.
        """
        from filelock import Timeout

        try:
            self.private.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {self.path}: {error.strerror}; choose another") from None
        lock = self._lock()
        try:
            with writing(self.private / "lock"), suppress(Timeout):
                lock.acquire(timeout=1)  # `in_use` may be holding it for an instant
            if not lock.is_locked:
                raise self._busy()
            token = uuid.uuid4().hex
            owner = {"token": token, "process": os.getpid(), "host": socket.gethostname()}
            self.write_note("owner", owner)
            self.write_note("progress", {})
            shutil.rmtree(self.private / "batches", ignore_errors=True)
            yield token
        finally:
            lock.release()

    def in_use(self) -> bool:
        from filelock import Timeout

        if not (self.private / "lock").exists():
            return False
        try:
            with self._lock().acquire(timeout=0):
                return False
        except Timeout:
            return True
        except OSError:
            return False  # a folder that we may only read

    def refuse_if_in_use(self) -> None:
        if self.in_use():
            raise self._busy()

    def _lock(self) -> "BaseFileLock":
        """Without `flock` the lock is a file, which a dead run leaves behind."""
        from filelock import FileLock, SoftFileLock

        if _has_flock(self.private):
            return FileLock(self.private / "lock")
        owner = self.note("owner")
        if owner.get("host") == socket.gethostname() and not psutil.pid_exists(owner["process"]):
            with suppress(OSError):
                (self.private / "lock").unlink()
                self.drop_note("owner")
        return SoftFileLock(self.private / "lock")

    def _busy(self) -> InputError:
        owner = self.note("owner")
        stale = f". If that process is gone, delete {self.private / 'lock'}"
        return InputError(
            f"{self.path} is in use by process {owner.get('process')} on {owner.get('host')}; "
            "wait for that run, stop it, or choose another --out"
            + stale
            * (not _has_flock(self.private))
        )

    def check_owner(self, token: str) -> None:
        """Proves that a worker sees this very folder, and that no later run has taken it over."""
        if self.note("owner").get("token") != token:
            raise StorageError(
                f"a worker on {socket.gethostname()} cannot see this run's {self.path}; put --out "
                "on a file system that all workers share, under the same path"
            )

    def note(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads((self.private / f"{name}.json").read_bytes()))
        except (OSError, ValueError):
            return {}

    def write_note(self, name: str, values: dict[str, Any]) -> None:
        write_file(self.private / f"{name}.json", json.dumps(values))

    def drop_note(self, name: str) -> None:
        with suppress(OSError):
            (self.private / f"{name}.json").unlink()


def _has_flock(folder: Path) -> bool:
    try:
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe, fcntl.LOCK_EX)
    except ImportError:
        return True  # Windows has locks of its own
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True
