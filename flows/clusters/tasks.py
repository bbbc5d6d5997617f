"""One task for each of some items, tried again if its worker dies."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from distributed import Future, KilledWorker

from implicitda.flows.clusters.pool import Pool
from implicitda.flows.clusters.release import guarded, refuse_other_release
from implicitda.pipeline.store.folder import RunError

Item = TypeVar("Item")

DIED = object()
"""The result of a task that killed its worker every time."""


def each_on(
    pool: Pool, task: Callable[[Item], Any], items: Iterable[Item], name: str
) -> Iterator[tuple[Item, Any]]:
    """As they end. What a task raises is raised here.

    There is one for each free worker, since one that waited behind another would die with it.
    """
    fresh, again = ((each, 0) for each in items), deque[tuple[Item, int]]()
    running: dict[Future[Any], tuple[Item, int]] = {}
    try:
        while True:
            while len(running) < max(pool.threads, 1):
                if not (entry := again.popleft() if again else next(fresh, None)):
                    break
                work = guarded(partial(task, entry[0]))
                running[pool.client.submit(work, key=f"{name}-{uuid4().hex}")] = entry
            if not running:
                return
            for future in pool.finished(running):
                item, deaths = running.pop(future)
                if (found := _result(future)) is DIED and deaths < pool.profile.retries:
                    again.append((item, deaths + 1))
                else:
                    yield item, found
    finally:
        for future in running:
            future.release()


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except KilledWorker:
        return DIED
    except CancelledError:
        raise RunError("lost the Dask scheduler; run again to resume") from None
    except Exception as error:
        refuse_other_release(error)
        raise
    finally:
        future.release()
