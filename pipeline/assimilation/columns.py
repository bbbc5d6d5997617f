"""What an assimilation records of its estimates: columns, smoothed states, and checkpoints."""

import hashlib
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.filters.belief import Estimate
from implicitda.filters.blocked_kalman.series import BlockedKalman
from implicitda.filters.smoothing.smoother import Smoothed, Smoother
from implicitda.filters.stream import Stream, snapshot_of
from implicitda.models.errors import InputError
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.store.records import read_records, write_records

# A checkpoint is due after so many seconds, and once it would take a small share of the time.
_LEAST_SECONDS = 0.5
_SHARE_FOR_SAVING = 0.05
_FLAGS = ("restarted", "collapsed", "poor_fit")
_COPIED = ("step", "log_likelihood", "iterations", "lost", "inflation", *_FLAGS)


class Columns(dict[str, NDArray[Any]]):
    """Arrays with a row for each time, filled in up to row `done`. It may have a `smoother`."""

    done = 0
    smoother: Smoother | None = None

    def __init__(self, model: Model, rows: int, smooth: bool) -> None:
        self._model, values = model, (rows, model.observation_size)
        moments = ["mean", "std", *(["smoothed_mean", "smoothed_std"] if smooth else [])]
        self |= {name: np.empty((rows, model.size)) for name in moments}
        self |= {name: np.ones(rows) for name in ("ess", "inflation")}
        self |= {name: np.zeros(rows) for name in ("log_likelihood", "iterations", "degrees")}
        self |= {name: np.zeros(rows, dtype=np.int64) for name in ("step", "lost")}
        self |= {name: np.zeros(rows, dtype=bool) for name in _FLAGS}
        self["innovation_statistic"] = np.full(rows, np.nan)
        self["innovation"], self["rejected"] = np.full(values, np.nan), np.zeros(values, dtype=bool)

    def add(self, estimate: Estimate) -> None:
        row, belief, innovation = self.done, estimate.belief, estimate.innovation
        assert innovation is not None
        self["mean"][row], self["std"][row] = belief.mean, belief.std
        self["ess"][row], self["rejected"][row] = belief.effective_size, estimate.rejected
        self["innovation"][row], self["innovation_statistic"][row], self["degrees"][row] = (
            innovation
        )
        for name in _COPIED:
            self[name][row] = getattr(estimate, name)
        if self.smoother and (smoothed := self.smoother.add(estimate, self._model.geometry)):
            self._add_smoothed(row - len(self.smoother.waiting), [smoothed])
        self.done += 1

    def finish(self) -> None:
        if self.smoother:
            waiting = self.smoother.remaining(self._model.geometry)
            self._add_smoothed(self.done - len(self.smoother.waiting), waiting)

    def add_whole(self, solved: BlockedKalman, steps: NDArray[Any]) -> None:
        self["mean"], self["std"] = solved.filtered()
        if "smoothed_mean" in self:
            self["smoothed_mean"], self["smoothed_std"] = solved.smoothed()
        if steps.dtype.kind == "f":
            lengths = np.diff(steps, prepend=0) * self._model.time_step
            pieces = np.ceil(lengths / self._model.longest_step - 1e-9)
            steps = np.maximum(pieces, lengths > 0).cumsum()
        counts = solved.counts
        self["step"][:], self["degrees"][:], self.done = steps, counts, len(steps)
        self["log_likelihood"], self["innovation"] = solved.log_likelihoods, solved.innovations()
        np.divide(solved.squares, counts, self["innovation_statistic"], where=counts > 0)

    def _add_smoothed(self, first: int, smoothed: list[Smoothed]) -> None:
        for row, each in enumerate(smoothed, first):
            self["smoothed_mean"][row], self["smoothed_std"][row] = each.mean, each.std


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
        saved = {
            "digest": _digest(self._checkpoint.key, self._planned, columns.done),
            "done": columns.done,
            "columns": {name: column[: columns.done] for name, column in columns.items()},
            "stream": snapshot_of(self._stream),
            "smoother": columns.smoother,
        }
        try:
            write_records(self._checkpoint.file, saved)
        except InputError as error:
            self._settled = 0
            warnings.warn(f"this run keeps no checkpoint, since {error}", stacklevel=1)
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS, (now - started) / _SHARE_FOR_SAVING)


def _digest(key: str, planned: Schedule, rows: int) -> str:
    return hashlib.sha256(key.encode() + planned.numbers(rows)).hexdigest()
