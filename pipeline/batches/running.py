"""One run of a job: in this process, or in one of its own that can be stopped."""

import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from typing import Any, Self

import cloudpickle

from implicitda.models.external.processes import kill_tree
from implicitda.pipeline.batches.planning import Chunk
from implicitda.pipeline.batches.process import one_thread, reuse_freed_memory
from implicitda.pipeline.config.validation import describe_exception
from implicitda.pipeline.store.folder import Folder, RunError
from implicitda.pipeline.store.layout import Record, Status
from implicitda.pipeline.store.runs import Store

_OVERRUN = "it was stopped at time_limit"
_BEGIN = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from implicitda.pipeline.batches.running import serve; serve(int(sys.argv[1]))"
)


def failure(cause: str) -> Record:
    return {"status": Status.FAILED, "cause": cause}


def is_overrun(cause: str) -> bool:
    """Such a run is not tried again at once, since it would take as long."""
    return cause.startswith(_OVERRUN)


class Direct:
    """Chunks in a row that have the same inputs share what they simulate."""

    def __init__(self, folder: Folder, given: Mapping[str, Any]) -> None:
        self._folder, self._given = folder, given
        self._sharing: tuple[str, int] | None = None
        self._shared: dict[Any, Any] = {}

    def __enter__(self) -> Self:
        reuse_freed_memory()
        self._store, self._stack = Store(self._folder), ExitStack()
        self._stack.enter_context(one_thread())
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def __call__(self, chunk: Chunk, twin: int) -> Record:
        if self._sharing != (sharing := (chunk.job.inputs, chunk.block)):
            self._sharing, self._shared = sharing, {"store": self._store, **self._given}
        try:
            return chunk.job.run(twin, self._shared)
        except RunError:
            raise
        except (Exception, SystemExit) as error:
            return failure(describe_exception(error))


class Confined:
    """A model may hang where Python cannot interrupt it, and a worker may be the user's own."""

    def __init__(self, direct: Direct, seconds: float) -> None:
        self._direct, self._seconds = direct, seconds
        self._process: subprocess.Popen[bytes] | None = None
        self._chunk: Chunk | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process is not None:
            kill_tree(self._process.pid)
            self._process.communicate()
            self._pipe.close()
        self._process = self._chunk = None

    def __call__(self, chunk: Chunk, twin: int) -> Record:
        cause = f"{_OVERRUN} = {self._seconds:g} s"
        try:
            if self._process is None:
                self._start()
            if chunk is not self._chunk:
                self._send(chunk)
                self._chunk = chunk
            self._pipe.send_bytes(pickle.dumps(twin))
            if self._pipe.poll(self._seconds):
                return dict(self._pipe.recv())
        except (EOFError, OSError):
            cause = "its process died: a crash, a kill, or too little memory"
        self.__exit__()
        return failure(cause)

    def _start(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-P", "-c", _BEGIN, str(theirs.fileno()), *sys.path]
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, pass_fds=[theirs.fileno()]
            )
        self._pipe: Connection[Any, Any] = Connection(ours.detach())
        self._send(self._direct)

    def _send(self, value: object) -> None:
        """It waits for the answer, so that imports do not count against a run."""
        self._pipe.send_bytes(cloudpickle.dumps(value))
        self._pipe.recv()


def serve(descriptor: int) -> None:
    """The other end of `Confined`."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    pipe: Connection[Any, Any] = Connection(descriptor)
    with suppress(EOFError, KeyboardInterrupt), pipe.recv() as run:
        pipe.send(None)
        chunk = None
        while True:
            if isinstance(message := pipe.recv(), Chunk):
                chunk = message
                pipe.send(None)
            else:
                pipe.send(run(chunk, message))


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    kill_tree(os.getpid())
