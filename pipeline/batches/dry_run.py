"""What a run would take, from short trials of its cells. Nothing is written."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from implicitda.pipeline.batches.campaign import Draft
from implicitda.pipeline.batches.planning import Job, plan_batches, total_runs
from implicitda.pipeline.batches.process import one_thread
from implicitda.pipeline.config.plugins import user_code

_FILE_BYTES = 4096
_TRIAL_SECONDS = 20.0


@dataclass(frozen=True)
class Forecast:
    runs: int
    stored_runs: int
    tasks: int
    cpu_seconds: float
    wall_seconds: float
    disk_bytes: int


def forecast(draft: Draft, workers: int) -> Forecast:
    design = draft.design
    status = np.zeros(design.layout.shape(design.layout.variables["status"]), dtype=np.int8)
    if draft.store is not None:
        known = draft.store.survey()[0]
        status[: known.shape[0], : known.shape[1]] = known
    batches = plan_batches(design, status, workers)
    chunks = [chunk for batch in batches for chunk in batch.chunks]

    seconds = _trial_seconds({chunk.job.row: chunk.job for chunk in chunks}.values())
    costs = [
        sum(seconds[each.job.row] * len(each.twins) for each in batch.chunks) for batch in batches
    ]
    files = sum("twin" in each.dimensions for each in design.layout.variables.values())
    disk = sum(
        files * _FILE_BYTES + design.run_bytes[each.job.row] * len(each.twins) for each in chunks
    )
    runs = total_runs(batches)
    wall = max([sum(costs) / workers, *costs])
    return Forecast(runs, design.runs - runs, len(batches), sum(costs), wall, disk)


def _trial_seconds(jobs: Iterable[Job]) -> dict[int, float]:
    """Time as many jobs as fit a small budget, and scale the others' rough costs by them."""
    todo = list(jobs)
    measured: dict[int, float] = {}
    deadline = time.monotonic() + _TRIAL_SECONDS
    with one_thread(), user_code("a trial run"):
        for index in np.random.default_rng(0).permutation(len(todo)):
            measured[todo[index].row] = todo[index].measure()
            if time.monotonic() > deadline:
                break
    scale = sum(measured.values()) / (sum(job.seconds for job in todo if job.row in measured) or 1)
    return {job.row: measured.get(job.row, scale * job.seconds) for job in todo}
