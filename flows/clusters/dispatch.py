"""Feeding batches to the workers, with bounded retries."""

import time
from collections import deque
from collections.abc import Callable
from itertools import groupby
from typing import Any, Protocol

from distributed import Future, KilledWorker

from implicitda.flows.clusters.pool import Pool
from implicitda.pipeline.batches.campaign import Campaign
from implicitda.pipeline.batches.planning import Batch, total_runs
from implicitda.pipeline.batches.writer import BatchError
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.store.folder import RunError, StorageError


class Backend(Protocol):
    """How a batch becomes a Dask future: bare, or wrapped in a Prefect task."""

    def submit(self, batch: Batch) -> Future[Any]: ...

    def error(self, future: Future[Any]) -> BaseException | None: ...


Advance = Callable[[int, float, float | None], None]
"""`(runs ended, share of the work ended, expected end as a Unix time)`."""


def on_a_worker(pool: Pool, function: Callable[..., Any], *arguments: Any) -> Any:
    """Wait for the first worker, and call `function` there."""
    for _ in range(pool.profile.retries + 1):
        future = pool.client.submit(function, *arguments, pure=False)
        while not pool.finished([future]):
            pass
        try:
            return future.result()
        except KilledWorker:
            continue
        except RunError:
            raise
        except Exception as error:
            raise RunError(
                f"a worker cannot run implicitda ({type(error).__name__}: {error}); install the "
                "same version for the scheduler and the workers"
            ) from None
    raise RunError("workers die before they start any work; look at their logs and their memory")


def dispatch(campaign: Campaign, pool: Pool, backend: Backend, advance: Advance) -> None:
    """Stage by stage. One that leaves runs undone is the last."""
    later = [list(each) for _, each in groupby(campaign.batches, key=lambda batch: batch.stage)]
    stage: list[Batch] = []
    waiting: deque[tuple[Batch, int]] = deque()
    running: dict[Future[Any], tuple[Batch, int]] = {}
    total_work = sum(batch.seconds for batch in campaign.batches)
    runs_left, work_left = campaign.runs, total_work
    started, ends = time.time(), None
    try:
        while waiting or running or (later and not any(map(campaign.writer.remaining, stage))):
            if not (waiting or running):
                stage = later.pop(0)
                waiting.extend((batch, 0) for batch in stage)
            while waiting and len(running) < pool.capacity:
                batch, attempt = waiting.popleft()
                running[backend.submit(batch)] = batch, attempt
            pool.demand = max([len(waiting) + len(running), *map(len, later)])
            ended = pool.finished(running)
            for future in ended:
                batch, attempt = running.pop(future)
                again = _settle(
                    campaign, batch, backend.error(future), attempt < pool.profile.retries
                )
                future.release()
                waiting.extend((each, attempt + 1) for each in again)
                runs_left -= batch.runs - total_runs(again)
                work_left -= batch.seconds - sum(each.seconds for each in again)
            share = min(max(1 - work_left / total_work, 0.0), 1.0) if runs_left else 1.0
            if ended and runs_left < campaign.runs:
                ends = started + (time.time() - started) / max(share, 1e-9)
            advance(campaign.runs - runs_left, share, ends)
    finally:
        for future in running:
            future.release()  # a client that is not ours would otherwise keep them


def _settle(
    campaign: Campaign, batch: Batch, error: BaseException | None, retry: bool
) -> list[Batch]:
    """What is to be tried again after a batch has ended."""
    if error is None:
        return []
    if isinstance(error, StorageError):
        raise error  # every other batch would meet the same disk
    remaining = campaign.writer.remaining(batch)
    if isinstance(error, BatchError):
        return [Batch(remaining)] if retry and remaining else []
    # A chunk that kills its worker must not take the rest of its batch along.
    if retry or len(remaining) > 1:
        return [Batch([chunk]) for chunk in remaining]
    cause = "its worker died: a crash, a kill, or too little memory"
    if not isinstance(error, KilledWorker):
        cause = shorten(f"{type(error).__name__}: {error}", 500)
    campaign.writer.give_up(batch, cause)
    return []
