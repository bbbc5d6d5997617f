"""Feeding batches to the workers, with bounded retries."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, Protocol

from distributed import Future, KilledWorker

from implicitda.flows.clusters.pool import Pool
from implicitda.flows.clusters.release import guarded, refuse_other_release
from implicitda.pipeline.batches.campaign import Campaign
from implicitda.pipeline.batches.planning import Batch, total_runs
from implicitda.pipeline.batches.writer import BatchError
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.store.folder import RunError, StorageError

_NOTES_A_SECOND = 50
# A batch is overdue once it has stored nothing for this long, past the study's expected end or
# many times longer than any other needed.
_OVERDUE_SECONDS, _OVERDUE_TIMES = 20.0, 10


class Backend(Protocol):
    """How a batch's work becomes a Dask future: bare, or wrapped in a Prefect task."""

    def submit(self, name: str, work: Callable[[], None]) -> Future[Any]: ...

    def error(self, future: Future[Any]) -> BaseException | None: ...


class Standing(NamedTuple):
    """`ends` is the expected end as a Unix time, and `overdue` names a batch that is."""

    runs: int
    share: float
    ends: float | None
    overdue: str = ""


@dataclass(eq=False)
class _Attempt:
    """`news` is the batch's own note, which last changed at the time `since`."""

    batch: Batch
    number: int = 0
    news: dict[str, Any] = field(default_factory=dict)
    since: float = 0.0


def on_a_worker(pool: Pool, function: Callable[..., Any], *arguments: Any) -> Any:
    """Wait for the first worker, and call `function` there."""
    for _ in range(pool.profile.retries + 1):
        future = pool.client.submit(guarded(partial(function, *arguments)), pure=False)
        while not pool.finished([future]):
            pass
        try:
            return future.result()
        except KilledWorker:
            continue
        except RunError:
            raise
        except Exception as error:
            refuse_other_release(error)
            raise RunError(
                f"a worker cannot run implicitda ({type(error).__name__}: {error}); install the "
                "same packages for the workers"
            ) from None
    raise RunError("workers die before they start any work; look at their logs and their memory")


def dispatch(
    campaign: Campaign, pool: Pool, backend: Backend, advance: Callable[[Standing], None]
) -> None:
    """Stage by stage. One that leaves runs undone is the last."""
    later = _stages(campaign)
    stage: list[Batch] = []
    waiting: deque[_Attempt] = deque()
    running: dict[Future[Any], _Attempt] = {}
    tally, writer = _Tally(campaign), campaign.writer
    try:
        while waiting or running or (later and not any(map(writer.remaining, stage))):
            if not (waiting or running):
                stage = later.pop(0)
                waiting.extend(map(_Attempt, stage))
            while waiting and len(running) < pool.capacity:
                batch = waiting[0].batch
                writer.forget(batch)
                future = backend.submit(batch.name, guarded(partial(writer.run, batch)))
                running[future] = waiting.popleft()
            pool.demand = max([len(waiting) + len(running), *map(len, later)])
            for future in pool.finished(running):
                attempt = running.pop(future)
                again = _settle(campaign, attempt, backend.error(future), pool.profile.retries)
                future.release()
                writer.forget(attempt.batch)
                waiting.extend(again)
                tally.ended(attempt, [each.batch for each in again])
            if tally.listen(list(running.values())):
                pool.progressed()
            advance(tally.standing(list(running.values())))
    finally:
        for future in running:
            future.release()  # a client that is not ours would otherwise keep them


def run_here(
    campaign: Campaign, given: Mapping[str, Any], advance: Callable[[Standing], None]
) -> None:
    """One batch after another in this process, for jobs that use the workers themselves."""
    tally = _Tally(campaign)
    for stage in _stages(campaign):
        for batch in stage:
            with suppress(BatchError):  # the causes are stored
                campaign.writer.run(batch, given)
            tally.ended(_Attempt(batch), [])
            advance(tally.standing([]))
        if any(map(campaign.writer.remaining, stage)):
            return


def _stages(campaign: Campaign) -> list[list[Batch]]:
    return [list(each) for _, each in groupby(campaign.batches, key=lambda batch: batch.stage)]


class _Tally:
    """Counts what has ended, and what running batches say that they have stored."""

    def __init__(self, campaign: Campaign) -> None:
        self._campaign, self._total = campaign, sum(each.seconds for each in campaign.batches)
        self._runs, self._seconds, self._share = 0, 0.0, 0.0
        self._started = self._listened = time.time()
        self._ends: float | None = None
        self._longest_silence = 0.0

    def ended(self, attempt: _Attempt, again: list[Batch]) -> None:
        self._runs += attempt.batch.runs - total_runs(again)
        self._seconds += attempt.batch.seconds - sum(each.seconds for each in again)
        self._heard(attempt, {})

    def listen(self, running: list[_Attempt]) -> bool:
        """Whether any has stored more."""
        if time.time() < self._listened + max(1.0, len(running) / _NOTES_A_SECOND):
            return False
        self._listened, has_more = time.time(), False
        for each in running:
            if (news := self._campaign.writer.news(each.batch)) != each.news:
                has_more |= news.get("runs", 0) > each.news.get("runs", 0)
                self._heard(each, news)
        return has_more

    def _heard(self, attempt: _Attempt, news: dict[str, Any]) -> None:
        if attempt.news:
            self._longest_silence = max(self._longest_silence, time.time() - attempt.since)
        attempt.news, attempt.since = news, time.time()

    def standing(self, running: list[_Attempt]) -> Standing:
        runs = self._runs + sum(each.news.get("runs", 0) for each in running)
        seconds = self._seconds + sum(each.news.get("seconds", 0) for each in running)
        share = min(seconds / self._total, 0.99) if self._runs < self._campaign.runs else 1.0
        now = time.time()
        if runs and share > self._share:
            self._share, self._ends = share, self._started + (now - self._started) / share
        begun = (each for each in running if each.news.get("at"))
        oldest = min(begun, key=lambda each: each.since, default=None)
        silence = now - oldest.since if oldest else 0.0
        is_late = now > (self._ends or now) or silence > _OVERDUE_TIMES * self._longest_silence
        overdue = ""
        if oldest and is_late and silence > _OVERDUE_SECONDS:
            overdue = f"{oldest.news['at']} has stored nothing for {silence:,.0f} s"
        return Standing(runs, self._share, self._ends, overdue)


def _settle(
    campaign: Campaign, attempt: _Attempt, error: BaseException | None, retries: int
) -> list[_Attempt]:
    """What is to be tried again after a batch has ended."""
    if error is None:
        return []
    refuse_other_release(error)
    if isinstance(error, StorageError):
        raise error  # every other batch would meet the same disk
    batch, retry = attempt.batch, attempt.number < retries
    remaining = campaign.writer.remaining(batch)
    if isinstance(error, BatchError):
        return [_Attempt(Batch(remaining), attempt.number + 1)] if retry and remaining else []
    if remaining and Batch(remaining).runs < batch.runs:  # such as one that outlasts a walltime
        return [_Attempt(Batch(remaining), attempt.number)]
    # A chunk that kills its worker must not take the rest of its batch along.
    if retry or len(remaining) > 1:
        return [_Attempt(Batch([chunk]), attempt.number + 1) for chunk in remaining]
    cause = "its worker died: a crash, a kill, or too little memory"
    if not isinstance(error, KilledWorker):
        cause = shorten(f"{type(error).__name__}: {error}", 500)
    campaign.writer.give_up(batch, cause)
    return []
