"""How far a stored study has come. It can be asked while the study runs."""

import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.layout import Status
from implicitda.pipeline.store.runs import Store

_SAMPLED_TWINS = 200


@dataclass(frozen=True)
class Progress:
    """Counts of runs, with the causes of failures and the names of damaged files.

    `remaining_seconds` is wall time while the study is `running`, and CPU time otherwise.
    """

    done: int
    diverged: int
    inconsistent: int
    failed: int
    pending: int
    running: bool
    remaining_seconds: float | None
    causes: dict[str, int]
    damaged: list[str]
    dashboards: dict[str, str]
    overdue: str = ""

    @property
    def complete(self) -> bool:
        return not (self.failed or self.pending)


def count_runs(store: Store, status: NDArray[np.int8]) -> dict[str, NDArray[np.int64]]:
    """By cell. Only the twins that the latest study asks for can be failed or pending."""
    requested = np.array([cell["requested"] for cell in store.attributes["cells"]])
    wanted = np.arange(store.twins) < requested[:, None]
    return {
        "done": (status == Status.DONE).sum(axis=1),
        "diverged": (status == Status.DIVERGED).sum(axis=1),
        "failed": ((status == Status.FAILED) & wanted).sum(axis=1),
        "pending": ((status == Status.PENDING) & wanted).sum(axis=1),
    }


def failure_causes(store: Store, status: NDArray[np.int8]) -> dict[str, int]:
    """How many runs failed for each cause, the commonest first."""
    causes: Counter[str] = Counter()
    for row in np.flatnonzero(count_runs(store, status)["failed"]).tolist():
        causes.update(store.runs("cause", row, status[row])[status[row] == Status.FAILED].tolist())
    return dict(causes.most_common())


def read_progress(folder: Folder) -> Progress:
    store = Store(folder)
    status, damage = store.survey()
    counts = count_runs(store, status)
    running = folder.in_use()
    note: dict[str, Any] = folder.note("progress") if running else {}
    if running:
        remaining = max(note["ends"] - time.time(), 0.0) if note.get("ends") else None
    else:
        remaining = _cpu_seconds_left(store, status, counts["pending"] + counts["failed"])
    return Progress(
        **{name: int(values.sum()) for name, values in counts.items()},
        inconsistent=_count_inconsistent(store, status),
        running=running,
        remaining_seconds=remaining,
        causes=failure_causes(store, status),
        damaged=[str(each.file) for each in damage],
        dashboards=note.get("dashboards", {}),
        overdue=note.get("overdue", ""),
    )


def _count_inconsistent(store: Store, status: NDArray[np.int8]) -> int:
    rows = enumerate(status) if store.has("inconsistent") else ()
    return sum(
        int(store.runs("inconsistent", row, each)[each == Status.DONE].sum()) for row, each in rows
    )


def _cpu_seconds_left(
    store: Store, status: NDArray[np.int8], left: NDArray[np.int64]
) -> float | None:
    """By a cell's own mean, or else by its rough cost, scaled as the other cells suggest."""
    if not left.any():
        return 0.0
    rough = np.array([cell["cost"] for cell in store.attributes["cells"]])
    measured = np.full(store.rows, np.nan)
    for row, sample in enumerate(status[:, :_SAMPLED_TWINS]):
        if (sample == Status.DONE).any():
            measured[row] = store.runs("seconds", row, sample)[sample == Status.DONE].mean()
    known = ~np.isnan(measured)
    if not known.any():
        return None
    return float(
        left @ np.where(known, measured, rough * measured[known].sum() / rough[known].sum())
    )
