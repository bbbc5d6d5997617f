"""A filter's way through a schedule, which can be saved after any window and taken up again."""

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.filters.base import Filter
from implicitda.filters.baselines.kalman import at_once
from implicitda.filters.belief import Estimate
from implicitda.filters.blocked_kalman.series import BlockedKalman
from implicitda.filters.smoothing.locally import LocalRegression
from implicitda.filters.smoothing.neighbours import Neighbours
from implicitda.filters.smoothing.regression import Regression
from implicitda.filters.smoothing.smoother import Break, Smoothed, Smoother, Waiting
from implicitda.filters.stream import Stream, estimates_of, resumed, snapshot_of
from implicitda.models.errors import InputError, require
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.saving import STREAM_RECORDS
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.store.records import read_records, write_records

Columns = dict[str, NDArray[Any]]
"""Arrays with a row for each time."""

_RECORDS = (
    *STREAM_RECORDS,
    Smoother,
    Waiting,
    Smoothed,
    Regression,
    Neighbours,
    Break,
    LocalRegression,
)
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


@dataclass(eq=False)
class Run:
    """`columns` are filled in up to row `done`, the first `resumed` of them from the checkpoint."""

    model: Model
    filter: Filter
    planned: Schedule
    seed: int | np.random.Generator
    smooth: bool = False
    lag: int | None = None
    checkpoint: Checkpoint | None = None
    done: int = 0
    resumed: int = 0
    columns: Columns = field(default_factory=dict)
    _due: float = 0.0

    def finish(self, advance: Callable[[int, int], None] | None = None) -> None:
        """Raises `DivergenceError` with the rows before it in `columns`."""
        self.filter.check_fits(self.model)
        # A mean would hide an outlier.
        self.planned = self.planned.for_model(self.model, self.filter.outlier_threshold is None)
        require(
            self.filter.observations_per_window == 1 or np.diff(self.planned.steps).all(),
            "several readings at one time are taken in one by one under these errors, which a "
            "window of several observations cannot do; set window = 1",
        )
        if self.smooth:
            self.filter.check_smooths(self.lag)
        self.columns = _blank(self.model, len(self.planned.times), self.smooth)
        if self.lag is None and (
            scan := at_once(self.filter, self.model, self.planned, self.smooth)
        ):
            self._take_whole(scan)
            return
        stream, smoother = self._resumed()
        total, group = len(self.planned.times), self.filter.observations_per_window
        # Rows that are appended later replace the forecast, and complete the last window.
        settled = (total - self.planned.forecast) // group * group
        self._due = time.monotonic() + _LEAST_SECONDS
        rows = self.planned.rows(self.model.time_step, self.done)
        for estimate in estimates_of(stream, rows, self.smooth):
            self._take(estimate)
            if self.smooth and (smoothed := smoother.add(estimate, self.model.geometry)):
                self._take_smoothed(self.done - len(smoother.waiting), [smoothed])
            self.done += 1
            is_due = self.done < settled and not self.done % group and time.monotonic() > self._due
            if is_due or self.done == settled:
                self._save(stream, smoother)
            if advance:
                advance(self.done, total)
        if self.smooth:
            self._take_smoothed(
                total - len(smoother.waiting), smoother.remaining(self.model.geometry)
            )

    def _take(self, estimate: Estimate) -> None:
        belief, innovation = estimate.belief, estimate.innovation
        assert innovation is not None
        values = vars(estimate) | {
            "mean": belief.mean,
            "std": belief.std,
            "ess": belief.effective_size,
            "innovation": innovation.standardised,
            "innovation_statistic": innovation.statistic,
            "degrees": innovation.degrees,
        }
        for name in self.columns.keys() & values.keys():
            self.columns[name][self.done] = values[name]

    def _take_smoothed(self, first: int, smoothed: list[Smoothed]) -> None:
        for row, each in enumerate(smoothed, first):
            self.columns["smoothed_mean"][row] = each.mean
            self.columns["smoothed_std"][row] = each.std

    def _take_whole(self, scan: BlockedKalman) -> None:
        columns, steps = self.columns, self.planned.steps
        columns["mean"], columns["std"] = scan.filtered()
        if self.smooth:
            columns["smoothed_mean"], columns["smoothed_std"] = scan.smoothed()
        if steps.dtype.kind == "f":
            lengths = np.diff(steps, prepend=0) * self.model.time_step
            pieces = np.ceil(lengths / self.model.longest_step - 1e-9)
            steps = np.maximum(pieces, lengths > 0).cumsum()
        columns["step"][:], columns["degrees"][:] = steps, scan.counts
        columns["log_likelihood"], columns["innovation"] = scan.log_likelihoods, scan.innovations()
        np.divide(scan.squares, scan.counts, columns["innovation_statistic"], where=scan.counts > 0)
        self.done = len(steps)

    def _resumed(self) -> tuple[Stream, Smoother]:
        if self.checkpoint and self.checkpoint.file.exists():
            with suppress(InputError):  # without it the rows are only computed again
                saved = read_records(self.checkpoint.file, _RECORDS)
                keys = self.checkpoint.key, self.checkpoint.earlier_key
                digests = [self._digest(each, saved["done"]) for each in keys]
                if saved["digest"] in digests:
                    self.done = self.resumed = saved["done"]
                    for name, column in self.columns.items():
                        column[: self.done] = saved["columns"][name]
                    stream = resumed(self.model, self.filter, saved["stream"])
                    smoother = saved["smoother"] or Smoother(self.lag, stream.belief)
                    if saved["digest"] != digests[0]:
                        self._save(stream, smoother)
                    return stream, smoother
        stream = Stream(self.model, self.filter, self.seed)
        return stream, Smoother(self.lag, stream.belief)

    def _save(self, stream: Stream, smoother: Smoother) -> None:
        if self.checkpoint is None:
            return
        started = time.monotonic()
        saved = {
            "digest": self._digest(self.checkpoint.key, self.done),
            "done": self.done,
            "columns": {name: column[: self.done] for name, column in self.columns.items()},
            "stream": snapshot_of(stream),
            "smoother": smoother if self.smooth else None,
        }
        with suppress(InputError):  # a user's filter may carry what cannot be saved
            write_records(self.checkpoint.file, saved, _RECORDS)
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS, (now - started) / _SHARE_FOR_SAVING)

    def _digest(self, key: str, rows: int) -> str:
        settings = f"{key} {self.smooth} {self.lag}".encode()
        return hashlib.sha256(settings + self.planned.numbers(rows)).hexdigest()


def _blank(model: Model, rows: int, smooth: bool) -> Columns:
    moments = ["mean", "std", *(["smoothed_mean", "smoothed_std"] if smooth else [])]
    values = (rows, model.observation_size)
    return {
        **{name: np.empty((rows, model.size)) for name in moments},
        **{name: np.ones(rows) for name in ("ess", "inflation")},
        **{name: np.zeros(rows) for name in ("log_likelihood", "iterations", "degrees")},
        **{name: np.zeros(rows, dtype=np.int64) for name in ("step", "lost")},
        **{name: np.zeros(rows, dtype=bool) for name in ("restarted", "collapsed")},
        "innovation_statistic": np.full(rows, np.nan),
        "innovation": np.full(values, np.nan),
        "rejected": np.zeros(values, dtype=bool),
    }
