"""Running one batch on a worker, and writing its chunks."""

import time
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from implicitda.pipeline.batches.planning import Batch, Chunk
from implicitda.pipeline.batches.running import Confined, Direct, failure, is_overrun
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.layout import Record, Status, is_finished
from implicitda.pipeline.store.runs import Store

# A long chunk is stored this often, so that a walltime or a kill costs little.
_STORE_SECONDS = 10.0


class BatchError(RuntimeError):
    """Some runs of a batch raised. Their causes are stored, and so are all its other runs."""


@dataclass(frozen=True)
class Writer:
    """The right to write to a folder, which goes with each batch.

    A running batch keeps a note of its work: the runs that are stored, and what it is at.
    """

    folder: Folder
    token: str
    time_limit: float | None = None

    def check_access(self) -> None:
        self.folder.check_owner(self.token)
        self.folder.write_note("worker", {})

    def run(self, batch: Batch, given: Mapping[str, Any] | None = None) -> None:
        """Jobs find `given` among what they share."""
        self.folder.check_owner(self.token)
        store, name = Store(self.folder), _note_name(batch)
        note: dict[str, Any] = {"claim": uuid.uuid4().hex, "runs": 0, "seconds": 0.0}
        causes = []

        def tell(chunk: Chunk, stored: int, left: list[int]) -> None:
            note["runs"] += stored
            note["seconds"] += stored * chunk.job.seconds
            note["at"] = replace(chunk, twins=left).name if left else ""
            self.folder.write_note(name, note)

        runner = Direct(self.folder, given or {})
        with Confined(runner, self.time_limit) if self.time_limit else runner as run:
            for chunk in batch.chunks:
                left = _unfinished(store, chunk)
                tell(chunk, len(chunk.twins) - len(left), left)
                while left:
                    records = _some(run, chunk, left)
                    self.folder.check_owner(self.token)
                    if self.folder.note(name).get("claim") != note["claim"]:
                        return  # this worker has retired, and another has taken the batch over
                    store.write(chunk.job.row, chunk.block, records)
                    left = left[len(records) :]
                    failed = [e["cause"] for e in records.values() if e["status"] == Status.FAILED]
                    causes += [each for each in failed if not is_overrun(each)]
                    tell(chunk, len(records) - len(failed), left)
        if causes:
            raise BatchError(causes[0])

    def news(self, batch: Batch) -> dict[str, Any]:
        return self.folder.note(_note_name(batch))

    def forget(self, batch: Batch) -> None:
        self.folder.drop_note(_note_name(batch))

    def remaining(self, batch: Batch) -> list[Chunk]:
        store = Store(self.folder)
        chunks = (replace(each, twins=_unfinished(store, each)) for each in batch.chunks)
        return [chunk for chunk in chunks if chunk.twins]

    def give_up(self, batch: Batch, cause: str) -> None:
        """Record `cause` for runs whose worker could not."""
        store = Store(self.folder)
        for chunk in self.remaining(batch):
            store.write(chunk.job.row, chunk.block, dict.fromkeys(chunk.twins, failure(cause)))


def _some(run: Callable[[Chunk, int], Record], chunk: Chunk, twins: list[int]) -> dict[int, Record]:
    records, due = {}, time.monotonic() + _STORE_SECONDS
    for twin in twins:
        records[twin] = run(chunk, twin)
        if time.monotonic() > due:
            break
    return records


def _note_name(batch: Batch) -> str:
    return f"batches/{batch.chunks[0].job.row}-{batch.chunks[0].block}"


def _unfinished(store: Store, chunk: Chunk) -> list[int]:
    """A batch may be started twice, when its worker dies or retires; nothing is computed twice."""
    block = store.block(chunk.block)
    finished = is_finished(store.read("status", (chunk.job.row, block)))
    return [twin for twin in chunk.twins if not finished[twin - block.start]]
