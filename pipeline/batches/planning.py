"""From what was asked for and what is stored to a list of batches, longest first."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from implicitda.pipeline.store.layout import Layout, Record, is_finished

if TYPE_CHECKING:
    from implicitda.pipeline.store.runs import Store

# Prefect spends a fraction of a second on each task, and stalls on many thousands.
_SHORTEST_SECONDS = 10.0
_MOST_BATCHES = 200
_BATCHES_PER_WORKER = 8


class Job(Protocol):
    """The work of one cell. Jobs with equal `inputs` can share what they simulate."""

    @property
    def row(self) -> int: ...
    @property
    def name(self) -> str: ...
    @property
    def inputs(self) -> str: ...
    @property
    def seconds(self) -> float:
        """A rough cost for one twin."""

    def run(self, twin: int, shared: dict[Any, Any]) -> Record:
        """`shared["store"]` has the records of earlier stages."""

    def measure(self) -> float:
        """The seconds for one twin, from a short trial."""


@dataclass(frozen=True)
class Design:
    """A study as it will be stored. Its jobs each run `twins` twins.

    `run_bytes` estimates, by row, the disk that a run takes. `closed_cells` are asked for too, but
    have all their runs and no job. `stages` may list, by row, a stage for each of a job's twins;
    a stage begins once those before it are done.
    """

    layout: Layout
    attributes: Mapping[str, Any]
    jobs: Sequence[Job]
    twins: int
    run_bytes: Mapping[int, int]
    notes: Sequence[str] = ()
    closed_cells: int = 0
    stages: Mapping[int, Sequence[int]] = field(default_factory=dict)
    time_limit: float | None = None

    def twins_of(self, job: Job) -> int:
        return len(self.stages[job.row]) if self.stages else self.twins

    @property
    def runs(self) -> int:
        return sum(map(self.twins_of, self.jobs)) + self.closed_cells * self.twins


@dataclass(frozen=True, eq=False)
class Work:
    """A checked config of any kind. `design` lays it out, after what a store holds already."""

    kind: str
    name: str
    design: Callable[["Store | None"], Design]


@dataclass(frozen=True)
class Chunk:
    """The twins that are still to run in one block of one cell."""

    job: Job
    block: int
    twins: Sequence[int]
    stage: int = 0

    @property
    def seconds(self) -> float:
        return self.job.seconds * len(self.twins)

    @property
    def name(self) -> str:
        return f"{self.job.name} twins {self.twins[0]}-{self.twins[-1]}"


@dataclass(frozen=True)
class Batch:
    """One task."""

    chunks: Sequence[Chunk]

    @property
    def stage(self) -> int:
        return self.chunks[0].stage

    @property
    def seconds(self) -> float:
        return sum(chunk.seconds for chunk in self.chunks)

    @property
    def runs(self) -> int:
        return sum(len(chunk.twins) for chunk in self.chunks)

    @property
    def name(self) -> str:
        longest = max(self.chunks, key=lambda chunk: chunk.seconds)
        more = f" and {len(self.chunks) - 1} more" if len(self.chunks) > 1 else ""
        return longest.name + more


def total_runs(batches: Iterable[Batch]) -> int:
    return sum(batch.runs for batch in batches)


def default_twins_per_chunk(twins: int) -> int:
    """Small enough to share out and to lose, large enough to keep the files few."""
    return min(max(5, min(25, -(-twins // 4)), twins // 40), 1000)


def plan_batches(design: Design, status: NDArray[np.int8], workers: int) -> list[Batch]:
    size = design.layout.twins_per_chunk
    stages: dict[int, list[Chunk]] = defaultdict(list)
    for job in design.jobs:
        todo = np.flatnonzero(~is_finished(status[job.row, : design.twins_of(job)]))
        for twins in np.split(todo, np.flatnonzero(np.diff(todo // size)) + 1):
            if twins.size:
                whole = twins[-1] - twins[0] + 1 == twins.size
                listed = range(twins[0], twins[-1] + 1) if whole else twins.tolist()
                stage = design.stages[job.row][twins[0]] if design.stages else 0
                stages[stage].append(Chunk(job, int(twins[0]) // size, listed, stage))
    return [batch for stage in sorted(stages) for batch in _grouped(stages[stage], workers)]


def _grouped(chunks: list[Chunk], workers: int) -> list[Batch]:
    total = sum(chunk.seconds for chunk in chunks)
    target = min(
        max(_SHORTEST_SECONDS, total / _MOST_BATCHES), total / (_BATCHES_PER_WORKER * workers)
    )
    # Neighbours in this order share their truths. A chunk that fills a batch goes alone.
    chunks.sort(key=lambda chunk: (chunk.seconds >= target, chunk.job.inputs, chunk.block))
    ends = np.cumsum([chunk.seconds for chunk in chunks]) / (target or 1.0)
    slots = [
        -1 - index if chunk.seconds >= target else int(end)
        for index, (chunk, end) in enumerate(zip(chunks, ends, strict=True))
    ]
    groups = groupby(zip(slots, chunks, strict=True), key=lambda pair: pair[0])
    batches = [Batch([chunk for _, chunk in group]) for _, group in groups]
    return sorted(batches, key=lambda batch: -batch.seconds)


def rough_seconds(size: int, states: float, calls: float) -> float:
    """The order of magnitude of a model step's cost, which is enough to sort and group batches."""
    return 2e-8 * size * states + (3e-5 + 1e-7 * size) * calls
