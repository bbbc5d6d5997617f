"""`map` on the workers, for work that this process could do as well."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import cloudpickle
from distributed import Future

from implicitda.flows.clusters.pool import Pool

_MOST_BYTES = 8_000_000  # Dask warns of larger tasks
_WAITING_A_WORKER = 3


def map_on(pool: Pool, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """In order. What is too large to send, or fails on a worker for any reason, is done here."""
    waiting: deque[tuple[Any, Future[Any] | None]] = deque()

    def first_result() -> Any:
        item, future = waiting.popleft()
        with suppress(Exception):
            while future and not future.done() and pool.threads:
                pool.finished([future])
            if future and future.done():
                return future.result()
        return function(item)

    for item in items:
        waiting.append((item, future := _submitted(pool, function, item)))
        while len(waiting) > (_WAITING_A_WORKER * pool.threads if future else 0):
            yield first_result()
    while waiting:
        yield first_result()


def _submitted(pool: Pool, function: Callable[[Any], Any], item: Any) -> Future[Any] | None:
    future: Future[Any] | None = None
    with suppress(Exception):
        # As bytes, which the scheduler leaves packed.
        if len(packed := cloudpickle.dumps((function, item))) < _MOST_BYTES:
            future = pool.client.submit(_call, packed, pure=False)
    return future


def _call(packed: bytes) -> Any:
    function, item = pickle.loads(packed)
    return function(item)
