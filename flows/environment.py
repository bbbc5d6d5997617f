"""The process's surroundings: what must be set before Prefect or numpy is imported, and signals."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

NO_ANALYTICS = {"DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Prefect's logs still reach its UI. The terminal has the progress bar and our own messages.
QUIET_PREFECT = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}


prefect_was_lost = threading.Event()
"""Prefect would then spend minutes, as Python exits, on what it has queued."""


def set_defaults(*settings: dict[str, str]) -> None:
    """Whatever the user has set wins."""
    for each in settings:
        for name, value in each.items():
            os.environ.setdefault(name, value)


def collect_garbage_seldom() -> None:
    """For our own processes. At Python's usual rate it slows the imports of Prefect and Dask."""
    gc.set_threshold(10_000)


@contextmanager
def interrupted_by_signals() -> Iterator[None]:
    """A queue's SIGTERM and a closed terminal's SIGHUP get the same clean-up as Ctrl-C.

    One that is ignored, as under nohup, or that has a handler, is left alone.
    """
    is_main = threading.current_thread() is threading.main_thread()
    known = (e for e in signal.Signals if is_main and e.name in ("SIGTERM", "SIGHUP"))
    taken = [each for each in known if signal.getsignal(each) == signal.SIG_DFL]
    for each in taken:
        signal.signal(each, signal.default_int_handler)
    try:
        yield
    finally:
        for each in taken:
            signal.signal(each, signal.SIG_DFL)


@contextmanager
def sheltered() -> Iterator[None]:
    """Processes that start here never hear Ctrl-C, and we hear it only afterwards.

    A terminal sends it to workers too, which would each print a traceback. We stop them instead,
    which Dask cannot do while they are starting.
    """
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would unblock the signal
    is_main = threading.current_thread() is threading.main_thread()
    stops = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if is_main else ()
    taken = [each for each in stops if signal.getsignal(each) is signal.default_int_handler]
    heard = threading.Event()
    for each in taken:
        signal.signal(each, lambda *_: heard.set())
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for each in taken:
            signal.signal(each, signal.default_int_handler)
        if heard.is_set():
            raise KeyboardInterrupt


def was_interrupt(error: BaseException | None) -> bool:
    """Libraries wrap a Ctrl-C that arrives in one of their callbacks in an error of their own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
