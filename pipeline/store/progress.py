"""How far a stored study has come. It can be asked while the study runs."""

import time
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from implicitda.pipeline.progress_bar import duration
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.layout import Status
from implicitda.pipeline.store.runs import Store

_SAMPLED_TWINS = 200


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


def surveyed(folder: Folder) -> tuple[Store, NDArray[np.int8], str, dict[str, int]]:
    """With each run's status, how partial work falls short, and the causes, commonest first."""
    store = Store(folder)
    marks, damage = store.survey()
    counts, notice, causes = count_runs(store, marks), "", Counter[str]()
    pending, failed = counts["pending"].sum(), counts["failed"].sum()
    if pending or failed:
        total = sum(each.sum() for each in counts.values())
        notice = f"Partial study: {pending:,} of {total:,} runs are pending and {failed:,} failed."
        notice += "".join(f" {each.file} is damaged." for each in damage[:10])
    for row in np.flatnonzero(counts["failed"]).tolist():
        causes.update(store.runs("cause", row, marks[row])[marks[row] == Status.FAILED].tolist())
    return store, marks, notice, dict(causes.most_common())


def status(folder: Folder) -> list[str]:
    """The time that remains is wall time while the work runs, and CPU time otherwise."""
    (store, marks, notice, causes), is_running = surveyed(folder), folder.in_use()
    counts, note = count_runs(store, marks), folder.note("progress") if is_running else {}
    state = "running" if is_running else "partial" if notice else "complete"
    lines = [f"{state}: " + ", ".join(f"{each.sum():,} {name}" for name, each in counts.items())]
    if inconsistent := _count_inconsistent(store, marks):
        lines.append(f"inconsistent: {inconsistent:,} of those done")
    if notice:
        left = max(note["ends"] - time.time(), 0.0) if note.get("ends") else None
        if not is_running:
            left = _cpu_seconds_left(store, marks, counts["pending"] + counts["failed"])
        unit = "" if is_running else " of CPU"
        lines.append(
            f"time remaining: {'not yet known' if left is None else duration(left) + unit}"
        )
    lines += [f"overdue: {note['overdue']}"] if note.get("overdue") else []
    lines += [f"{name}: {address}" for name, address in note.get("dashboards", {}).items()]
    lines += [f"failed {count:,} x {cause}" for cause, count in list(causes.items())[:10]]
    return lines + [f"damaged: {e.file}; running the study again repairs it" for e in store.damage]


def _count_inconsistent(store: Store, status: NDArray[np.int8]) -> int:
    rows = enumerate(status) if store.has("inconsistent") else ()
    return sum(
        int(store.runs("inconsistent", row, each)[each == Status.DONE].sum()) for row, each in rows
    )


def _cpu_seconds_left(
    store: Store, status: NDArray[np.int8], left: NDArray[np.int64]
) -> float | None:
    """By a cell's own mean, or else by its rough cost, scaled as the other cells suggest."""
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
