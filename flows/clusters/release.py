"""Making sure that a worker runs the very code of implicitda that the coordinator does."""

import hashlib
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle

from implicitda.pipeline.store.folder import RunError


def _release() -> str:
    """Two checkouts can have one version number."""
    whole = hashlib.sha256()
    for layer in ("models", "filters", "pipeline", "flows"):
        for file in sorted(Path(import_module(f"implicitda.{layer}").__path__[0]).rglob("*.py")):
            whole.update(file.read_bytes())
    return f"{version('implicitda')}+{whole.hexdigest()[:8]}"


RELEASE = _release()
"""As it was imported. A worker that outlives an upgrade keeps the old one."""


def guarded(work: Callable[[], Any]) -> Callable[[], Any]:
    """`work`, as a task that a worker with another implicitda, or none, refuses.

    The task travels by value and `work` as bytes, so neither it nor the scheduler needs our code.
    """
    wanted, module, packed = RELEASE, __name__, cloudpickle.dumps(work)

    def task() -> Any:
        import importlib
        import pickle
        import socket
        import sys

        try:
            found = importlib.import_module(module).RELEASE
        except Exception as error:
            found = f"an earlier one or none ({error})"
        if found != wanted:
            raise ImportError(
                f"this run has implicitda {wanted}, but a worker on {socket.gethostname()}, with "
                f"{sys.executable}, has {found}; install the same there, and restart the workers"
            )
        return pickle.loads(packed)()

    return task


def refuse_other_release(error: BaseException | None) -> None:
    if isinstance(error, ImportError) and str(error).startswith("this run has implicitda"):
        raise RunError(str(error))
