"""One run of a job: in this process, or in one of its own that can be stopped."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import IO, Any, Self

import cloudpickle

from implicitda.models.external.processes import kill_tree
from implicitda.pipeline.batches.planning import Chunk
from implicitda.pipeline.batches.process import one_thread, reuse_freed_memory
from implicitda.pipeline.config.validation import describe_exception
from implicitda.pipeline.store.folder import Folder, RunError
from implicitda.pipeline.store.layout import Record, Status
from implicitda.pipeline.store.runs import Store

_OVERRUN = "it was stopped at time_limit"
# Whatever the model prints or reads must keep clear of the two pipes.
_BEGIN = (
    "import os, sys; sys.path[:] = sys.argv[1:]; pipes = os.dup(0), os.dup(1); "
    "os.dup2(os.open(os.devnull, os.O_RDONLY), 0); os.dup2(2, 1); "
    "from implicitda.pipeline.batches.running import serve; serve(*pipes)"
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
    """A model may hang where Python cannot interrupt it, and a worker may be the user's own.

    The two processes talk through the standard streams, which every system can hand on.
    """

    def __init__(self, direct: Direct, seconds: float) -> None:
        self._direct, self._seconds = direct, seconds
        self._process: subprocess.Popen[bytes] | None = None
        self._chunk: Chunk | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process is not None:
            kill_tree(self._process.pid)
            self._process.wait()
            with suppress(OSError):
                self._questions.close()
        self._process = self._chunk = None

    def __call__(self, chunk: Chunk, twin: int) -> Record:
        try:
            # These have no limit, so that imports do not count against a run.
            if self._process is None:
                self._start()
            if chunk is not self._chunk:
                self._ask(chunk)
                self._chunk = chunk
            return dict(self._ask(twin, self._seconds))
        except Empty:
            cause = f"{_OVERRUN} = {self._seconds:g} s"
        except (EOFError, OSError):
            cause = "its process died: a crash, a kill, or too little memory"
        self.__exit__()
        return failure(cause)

    def _start(self) -> None:
        command = [sys.executable, "-P", "-c", _BEGIN, *sys.path]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._questions = self._process.stdin
        self._answers = _listen(self._process.stdout, lambda: None)
        self._ask(self._direct)

    def _ask(self, question: object, seconds: float | None = None) -> Any:
        _send(self._questions, question)
        return pickle.loads(self._answers.get(timeout=seconds))


def serve(incoming: int, outgoing: int) -> None:
    """The other end of `Confined`. It ends with its parent, also in the middle of a run."""
    questions = _listen(os.fdopen(incoming, "rb"), lambda: kill_tree(os.getpid()))
    answers = os.fdopen(outgoing, "wb")
    with suppress(EOFError, KeyboardInterrupt), pickle.loads(questions.get()) as run:
        _send(answers, None)
        chunk = None
        while True:
            if isinstance(question := pickle.loads(questions.get()), Chunk):
                chunk = question
                _send(answers, None)
            else:
                _send(answers, run(chunk, question))


def _send(pipe: IO[bytes], value: object) -> None:
    # As bytes, so that the listening thread imports nothing.
    pickle.dump(cloudpickle.dumps(value), pipe)
    pipe.flush()


def _listen(pipe: IO[bytes], at_end: Callable[[], None]) -> SimpleQueue[bytes]:
    """What is sent, and then no bytes, which `pickle.loads` takes for the end of a file."""
    messages: SimpleQueue[bytes] = SimpleQueue()

    def read() -> None:
        with pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(pipe))
        messages.put(b"")
        at_end()

    threading.Thread(target=read, daemon=True).start()
    return messages
