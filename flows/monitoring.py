"""Telling Prefect how a run goes, in such a way that losing its server never stops the work."""

import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Self

from implicitda.flows.server import is_reachable

_PROBE_SECONDS = 2.0
_MISSES = 3
_PATIENCE_SECONDS = 30.0


class Monitor:
    """Once the server `is_lost` it stays so, for this run."""

    def __init__(self, api: str) -> None:
        self.api, self.is_lost = api, False
        self._ended = threading.Event()
        self._sending: threading.Thread | None = None

    def __enter__(self) -> Self:
        threading.Thread(target=self._probe, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()

    def answers(self) -> bool:
        """Asked afresh, where no second chance is worth waiting for."""
        self.is_lost = self.is_lost or not is_reachable(self.api)
        return not self.is_lost

    def send(self, news: Callable[[], object]) -> None:
        """In the background. It is dropped if the news before it is still on its way."""
        if self.is_lost or (self._sending and self._sending.is_alive()):
            return

        def quietly() -> None:
            with suppress(Exception):
                news()

        self._sending = threading.Thread(target=copy_context().run, args=[quietly], daemon=True)
        self._sending.start()

    def deliver(self, news: Callable[[], object]) -> None:
        """Like `send`, but wait for it as long as is reasonable."""
        self._wait()
        self.send(news)
        self._wait()

    def _wait(self) -> None:
        for _ in range(round(_PATIENCE_SECONDS / _PROBE_SECONDS)):
            if self._sending and not self.is_lost:
                self._sending.join(_PROBE_SECONDS)

    def _probe(self) -> None:
        misses = 0
        while not self.is_lost and not self._ended.wait(_PROBE_SECONDS):
            misses = 0 if is_reachable(self.api) else misses + 1
            self.is_lost |= misses >= _MISSES
