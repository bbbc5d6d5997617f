"""Running one batch on a worker, and writing its chunks."""

from dataclasses import dataclass, replace
from typing import Any

from implicitda.pipeline.batches.planning import Batch, Chunk
from implicitda.pipeline.batches.process import one_thread, reuse_freed_memory
from implicitda.pipeline.config.validation import describe_exception
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.layout import Record, Status, is_finished
from implicitda.pipeline.store.runs import Store


class BatchError(RuntimeError):
    """Some runs of a batch raised. Their causes are stored, and so are all its other runs."""


def failure(cause: str) -> Record:
    return {"status": Status.FAILED, "cause": cause}


@dataclass(frozen=True)
class Writer:
    """The right to write to a folder, which goes with each batch."""

    folder: Folder
    token: str

    def check_access(self) -> None:
        self.folder.check_owner(self.token)
        self.folder.write_note("worker", {})

    def run(self, batch: Batch) -> None:
        reuse_freed_memory()
        self.folder.check_owner(self.token)
        store = Store(self.folder)
        shared: dict[Any, Any] = {}
        sharing, causes = None, []
        with one_thread():
            for chunk in batch.chunks:
                if not (twins := _unfinished(store, chunk)):
                    continue
                if sharing != (chunk.job.inputs, chunk.block):
                    sharing, shared = (chunk.job.inputs, chunk.block), {"store": store}
                try:
                    records = chunk.job.run(twins, shared)
                except (Exception, SystemExit) as error:
                    records = dict.fromkeys(twins, failure(describe_exception(error)))
                self.folder.check_owner(self.token)
                store.write(chunk.job.row, chunk.block, records)
                causes += [
                    each["cause"] for each in records.values() if each["status"] == Status.FAILED
                ]
        if causes:
            raise BatchError(causes[0])

    def remaining(self, batch: Batch) -> list[Chunk]:
        store = Store(self.folder)
        chunks = (replace(each, twins=_unfinished(store, each)) for each in batch.chunks)
        return [chunk for chunk in chunks if chunk.twins]

    def give_up(self, batch: Batch, cause: str) -> None:
        """Record `cause` for runs whose worker could not."""
        store = Store(self.folder)
        for chunk in self.remaining(batch):
            store.write(chunk.job.row, chunk.block, dict.fromkeys(chunk.twins, failure(cause)))


def _unfinished(store: Store, chunk: Chunk) -> list[int]:
    """A batch may be started twice, when its worker dies or retires; nothing is computed twice."""
    block = store.block(chunk.block)
    finished = is_finished(store.read("status", (chunk.job.row, block)))
    return [twin for twin in chunk.twins if not finished[twin - block.start]]
