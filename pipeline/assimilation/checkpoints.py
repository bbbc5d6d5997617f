"""Checkpoints, from which an assimilation goes on after a stop, or with more data."""

import hashlib
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from implicitda.filters.belief import Estimate
from implicitda.filters.stream import Stream, snapshot_of
from implicitda.models.errors import InputError
from implicitda.pipeline.assimilation.columns import Columns
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.store.records import read_records, write_records

# A checkpoint is due after so many seconds, and once it would take a small share of the time.
_LEAST_SECONDS = 0.5
_SHARE_FOR_SAVING = 0.05


@dataclass(frozen=True)
class Checkpoint:
    """`key` stands for all but the data that decides the estimates.

    `earlier_key` is that of the run being continued, which may be of another release.
    """

    file: Path
    key: str
    earlier_key: str

    def load(self, planned: Schedule) -> dict[str, Any] | None:
        """What was saved, if it was for these settings and the first rows of these data."""
        with suppress(InputError):  # without it the rows are only computed again
            saved: dict[str, Any] = read_records(self.file)
            digests = [_digest(e, planned, saved["done"]) for e in (self.key, self.earlier_key)]
            return saved if saved["digest"] in digests else None
        return None


class Saver:
    """Writes the checkpoint now and then, and after the last row that more data cannot change."""

    def __init__(
        self, checkpoint: Checkpoint, planned: Schedule, stream: Stream, columns: Columns
    ) -> None:
        self._checkpoint, self._planned = checkpoint, planned
        self._stream, self._columns = stream, columns
        self._group = group = stream.filter.observations_per_window
        # Rows that are appended later replace the forecast, and complete the last window.
        self._settled = (len(planned.times) - planned.forecast) // group * group
        self._due = time.monotonic() + _LEAST_SECONDS

    def __call__(self, estimate: Estimate) -> None:
        done = self._columns.done
        is_due = done < self._settled and not done % self._group and time.monotonic() > self._due
        if is_due or done == self._settled:
            self.save()

    def save(self) -> None:
        started, columns = time.monotonic(), self._columns
        digest = _digest(self._checkpoint.key, self._planned, columns.done)
        saved = columns.saved() | {"digest": digest, "stream": snapshot_of(self._stream)}
        try:
            write_records(self._checkpoint.file, saved)
        except InputError as error:
            self._settled = 0
            warnings.warn(f"this run keeps no checkpoint, since {error}", stacklevel=1)
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS, (now - started) / _SHARE_FOR_SAVING)


def _digest(key: str, planned: Schedule, rows: int) -> str:
    return hashlib.sha256(key.encode() + planned.numbers(rows)).hexdigest()
