"""`implicitda assimilate`: from a data file to a folder of estimates."""

import hashlib
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.errors import ZarrUserWarning

from implicitda.filters.belief import DivergenceError
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.checkpoints import Checkpoint
from implicitda.pipeline.assimilation.config import Assimilation
from implicitda.pipeline.assimilation.result import direct_observations, result_of
from implicitda.pipeline.assimilation.run import Run
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.config.changes import (
    changed_values,
    changes_from,
    recorded_filter,
    refuse_changes,
    sources_of,
    with_sources,
)
from implicitda.pipeline.config.plugins import user_code
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.store.folder import Folder, RunError, provenance, writing
from implicitda.pipeline.store.opening import open_results

Advance = Callable[[int, int], None]

_KIND = "assimilation"
_ON_REQUEST = ("quantiles", "members", "paths")
_MOST_NAMES = 1000
_NOTE_SECONDS = 1.0


def assimilate_file(
    task: Assimilation,
    data: Path | Sequence[Path],
    folder: Folder,
    overwrite: bool,
    advance: Advance | None = None,
    accept_edits: bool = False,
    workers: Callable[[Model], AbstractContextManager[Model]] = nullcontext,
    finish: Callable[[], object] = object,
) -> xr.Dataset:
    """`workers` may spread the model's members, once the input is known to be sound.

    `finish` is called while the folder is still ours.
    """
    folder.check_usable(_KIND)
    files = [data] if isinstance(data, Path) else data
    planned = task.scheduled(series := task.read(files), task.data.forecast)
    extras = task.extras(len(planned.times))
    with folder.locked():
        stored = folder.check_usable(_KIND)
        file = folder.private / "checkpoint.npz"
        note = folder.note("begun") if file.exists() else {}
        # A run that was stopped has left no store of its own, and its note stands in for one.
        is_resumed = overwrite and note.pop("overwrites", False)
        begun = (note if is_resumed and accept_edits else None) if overwrite else stored or note
        now = sources_of(task.plugins)
        with within(folder.path):
            sources = with_sources(begun or None, now, accept_edits, "--overwrite")
        if stored is not None and not overwrite:
            with within(folder.path):
                task = _as_stored(task, series, stored, open_results(folder.path).sizes["time"])
        inputs = {"config": task.resolved(), "sources": sources["sources"]}
        revision = {"revision": task.filter.history.revision}
        attributes = provenance(_KIND) | revision | inputs | sources
        keys = (_key(each) + extras.key for each in (attributes, attributes | (begun or {})))
        checkpoint = Checkpoint(file, *keys)
        if overwrite and not is_resumed:
            file.unlink(missing_ok=True)
        folder.write_note("begun", sources | {"overwrites": overwrite})
        with (
            workers(task.model) as model,
            user_code("the model or the filter", DivergenceError, RunError),
        ):
            run = Run(model, task.filter.build(), planned, task.seed, extras, checkpoint)
            result, doubts = result_of(run, _noting(folder, advance))
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        result.attrs |= attributes | {
            "inputs": _digest(inputs, planned),
            "data": ", ".join(each.name for each in files),
            "given": sorted(task.filter.given),
            "resumed_rows": run.resumed,
            "name": Path(task.name).stem,
            "time_name": planned.time_name,
            "components": list(map(str, planned.names[:_MOST_NAMES])),
            "direct": direct_observations(task.model),
            "warnings": list(map(str, doubts)),
        }
        _write_store(result, folder)
        folder.write_note("begun", sources)
        folder.drop_note("rows")
        finish()
    return result


def _noting(folder: Folder, advance: Advance | None) -> Advance:
    """It also keeps a note of the rows for `status`, until the store is written."""
    due = 0.0

    def noting(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            folder.write_note("rows", {"done": done, "total": total})
            due = time.monotonic() + _NOTE_SECONDS
        if advance:
            advance(done, total)

    return noting


def _key(attributes: Mapping[str, Any]) -> str:
    """All but the data that decides the estimates of a store with these attributes."""
    made_by = {name: attributes[name] for name in provenance(_KIND)}
    first = attributes.get("earlier_sources", [attributes["sources"]])[0]
    revision = {"revision": attributes["revision"]}
    return canonical([made_by, revision, first, attributes["config"] | {"data": None}])


def _digest(inputs: Mapping[str, Any], planned: Schedule) -> str:
    return hashlib.sha256(canonical(inputs).encode() + planned.numbers()).hexdigest()


def _as_stored(
    task: Assimilation, series: object, stored: Mapping[str, Any], rows: int
) -> Assimilation:
    """With the filter's recorded options. The data may have grown since the stored `rows`."""
    before, now = stored["config"], task.resolved()
    recorded, changes = recorded_filter(stored, task.filter)
    changes += changes_from(before, {"seed": task.seed}, task.spec)
    changes += changed_values("ensemble.", before.get("ensemble", {}), now.get("ensemble", {}))
    was_smoothed = before["data"].get("smooth") or before["data"].get("lag") is not None
    added = {} if was_smoothed else {"smooth": False, "lag": None}
    # More may be asked for, but nothing that is stored may go.
    added |= {key: each for key in _ON_REQUEST if not (each := before["data"].get(key))}
    changes += changed_values("data.", before["data"], now["data"] | added)
    planned = task.scheduled(series, task.data.forecast, rows - before["data"]["forecast"])
    digest = _digest({"config": before, "sources": stored["sources"]}, planned)
    refuse_changes(changes or ["the data"] * (stored["inputs"] != digest), "pass --overwrite, ")
    for note in task.filter.note_on(recorded):
        warnings.warn(note, stacklevel=1)
    return replace(task, filter=recorded)


def _write_store(result: xr.Dataset, folder: Folder) -> None:
    """Beside the old store, which is only replaced once the new one is whole."""
    new = folder.private / "new.zarr"
    with writing(folder.store), warnings.catch_warnings():
        warnings.simplefilter("ignore", ZarrUserWarning)  # about consolidated metadata
        result.to_zarr(new, mode="w", zarr_format=3, consolidated=True)
        folder.replace_store(new)
