"""A checked study, of either kind, and the folder that it runs into."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicitda.pipeline.batches.planning import Batch, Design, Job, plan_batches
from implicitda.pipeline.batches.process import one_thread
from implicitda.pipeline.batches.writer import Writer
from implicitda.pipeline.config.plugins import user_code
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.convergence.study import Convergence
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.layout import is_finished
from implicitda.pipeline.store.metadata import write_skeleton
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.twins.design import design_study
from implicitda.pipeline.twins.study import Study

_FILE_BYTES = 4096
_TRIAL_SECONDS = 20.0


@dataclass(frozen=True)
class Campaign:
    """A locked folder with its batches. `notes` are what the user should hear before they start."""

    name: str
    writer: Writer
    batches: list[Batch]
    stored_runs: int
    notes: list[str]


@dataclass(frozen=True)
class Forecast:
    runs: int
    stored_runs: int
    tasks: int
    cpu_seconds: float
    wall_seconds: float
    disk_bytes: int


def _kind(study: Study | Convergence) -> str:
    return "study" if isinstance(study, Study) else "convergence"


def _design(
    study: Study | Convergence, folder: Folder | None
) -> tuple[Design, Mapping[str, Any] | None]:
    stored = folder.check_usable(_kind(study)) if folder else None
    with within(folder.path if folder else study.name), one_thread():
        design = design_study(study, stored) if isinstance(study, Study) else study.design(stored)
    return design, stored


def check_folder(study: Study | Convergence, folder: Folder) -> None:
    """Refuse now what `open_campaign` would refuse later."""
    _design(study, folder)
    folder.refuse_if_in_use()


@contextmanager
def open_campaign(study: Study | Convergence, folder: Folder, workers: int) -> Iterator[Campaign]:
    """Lock the folder, bring its store up to date, and plan what is missing."""
    folder.check_usable(_kind(study))
    with folder.locked() as token:
        design, stored = _design(study, folder)
        attributes, notes = dict(design.attributes), list(design.notes)
        if stored is not None:
            earlier = [*stored.get("earlier_versions", []), stored["versions"]]
            attributes["earlier_versions"] = [
                each for each in earlier if each != attributes["versions"]
            ]
            if stored["versions"] != attributes["versions"]:
                notes.append("Package versions have changed; new runs may differ in rounding.")
        write_skeleton(folder, design.layout, attributes)
        store = Store(folder)
        status, damage = store.survey()
        for each in damage:
            notes.append(f"{each.file} is damaged; its runs will be computed again.")
            store.discard(each)
        batches = plan_batches(design, status, workers)
        stored_runs = len(design.jobs) * design.twins - sum(batch.runs for batch in batches)
        if extra := int(is_finished(status).sum()) - stored_runs:
            notes.append(f"The folder keeps {extra:,} runs that this study no longer asks for.")
        yield Campaign(study.name, Writer(folder, token), batches, stored_runs, notes)


def forecast(study: Study | Convergence, folder: Folder | None, workers: int) -> Forecast:
    """What a run would take, from short trials of its cells. Nothing is written."""
    design, stored = _design(study, folder)
    status = np.zeros(design.layout.shape(design.layout.variables["status"]), dtype=np.int8)
    if folder is not None and stored is not None:
        known = Store(folder).survey()[0]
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
    runs = sum(batch.runs for batch in batches)
    wall = max([sum(costs) / workers, *costs])
    return Forecast(
        runs, len(design.jobs) * design.twins - runs, len(batches), sum(costs), wall, disk
    )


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
