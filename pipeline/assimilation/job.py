"""`implicitda assimilate`: from a data file to a folder of estimates."""

import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from zarr.errors import ZarrUserWarning

from implicitda.filters.belief import DivergenceError
from implicitda.models.errors import InputError
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.calendars import to_years
from implicitda.pipeline.assimilation.collectors import Checkpoint
from implicitda.pipeline.assimilation.config import Assimilation
from implicitda.pipeline.assimilation.plot import estimate_plate, map_plates
from implicitda.pipeline.assimilation.result import result_of
from implicitda.pipeline.assimilation.run import Run
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.config.changes import (
    changed_values,
    recorded_model,
    sources_of,
    with_sources,
)
from implicitda.pipeline.config.plugins import user_code
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.reading.series import in_model_calendar
from implicitda.pipeline.report.innovations import innovation_plate
from implicitda.pipeline.store.folder import Folder, RunError, provenance, writing
from implicitda.pipeline.store.opening import open_results
from implicitda.pipeline.store.tables import write_csv

_KIND = "assimilation"
_MOST_IN_TABLE = 5_000_000


def assimilate_file(
    task: Assimilation,
    data: Path | Sequence[Path],
    folder: Folder,
    overwrite: bool,
    advance: Callable[[int, int], None] | None = None,
    accept_edits: bool = False,
    workers: Callable[[Model], AbstractContextManager[Model]] = nullcontext,
) -> xr.Dataset:
    """`workers` may spread the model's members, once the input is known to be sound."""
    folder.check_usable(_KIND)
    files = [data] if isinstance(data, Path) else data
    placed = task.read(files)
    planned = placed.scheduled(task.data.forecast)
    with folder.locked():
        stored = folder.check_usable(_KIND)
        file = folder.private / "checkpoint.npz"
        note = folder.note("begun") if file.exists() else {}
        # A run that was stopped has left no store of its own, and its note stands in for one.
        is_resumed = overwrite and note.pop("overwrites", False)
        begun = (note if is_resumed and accept_edits else None) if overwrite else stored or note
        now = sources_of([task.spec.plugin, task.filter.plugin])
        with within(folder.path):
            sources = with_sources(begun or None, now, accept_edits, "--overwrite")
        if stored is not None and not overwrite:
            rows = open_results(folder.path).sizes["time"] - stored["config"]["data"]["forecast"]
            task = _as_stored(task, placed.scheduled(task.data.forecast, rows), stored, folder)
        options, inputs = task.data, {"config": task.resolved(), "sources": sources["sources"]}
        revision = {"revision": task.filter.history.revision}
        attributes = provenance(_KIND) | revision | inputs | sources
        smoothing = f" {options.smooths} {options.lag}"
        keys = (_key(each) + smoothing for each in (attributes, attributes | (begun or {})))
        checkpoint = Checkpoint(file, *keys)
        if overwrite and not is_resumed:
            file.unlink(missing_ok=True)
        folder.write_note("begun", sources | {"overwrites": overwrite})
        with (
            workers(task.model) as model,
            user_code("the model or the filter", DivergenceError, RunError),
        ):
            filter, smooth = task.filter.build(), options.smooths
            run = Run(model, filter, planned, task.seed, smooth, options.lag, checkpoint)
            result, doubts = result_of(run, advance)
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        result.attrs = attributes | {
            "inputs": _digest(inputs, planned),
            "data": ", ".join(each.name for each in files),
            "given": sorted(task.filter.given),
            "resumed_rows": run.resumed,
        }
        _write_store(result, folder)
        folder.write_note("begun", sources)
        write_csv(folder.path / "estimate.csv", _table(result))
        drawn = result
        if in_model_calendar(planned.times):
            drawn = result.assign_coords(time=to_years(planned.times))
        estimate_plate(drawn, task.model, planned.time_name).drawn().save(folder.path)
        for plate in map_plates(result, task.model):
            plate.drawn().save(folder.path)
        innovation_plate(drawn, planned.names, planned.time_name).drawn().save(folder.path)
    return result


def _key(attributes: Mapping[str, Any]) -> str:
    """All but the data that decides the estimates of a store with these attributes."""
    made_by = {name: attributes[name] for name in provenance(_KIND)}
    first = attributes.get("earlier_sources", [attributes["sources"]])[0]
    revision = {"revision": attributes["revision"]}
    return canonical([made_by, revision, first, attributes["config"] | {"data": None}])


def _digest(inputs: Mapping[str, Any], planned: Schedule) -> str:
    return hashlib.sha256(canonical(inputs).encode() + planned.numbers()).hexdigest()


def _as_stored(
    task: Assimilation, planned: Schedule, stored: Mapping[str, Any], folder: Folder
) -> Assimilation:
    """The task with the filter's recorded options. Refuses one that would give other estimates.

    `planned` has as many rows as were stored; later ones have been appended.
    """
    before, now = stored["config"], task.resolved()
    options = dict(before["filters"][0])
    model = recorded_model(before["model"], task.spec)
    was_smoothed = before["data"].get("smooth") or before["data"].get("lag") is not None
    added = {} if was_smoothed else {"smooth": False, "lag": None}
    is_same = (
        options.pop("name") == task.filter.plugin.name
        and stored.get("revision", 1) == task.filter.history.revision
        and stored["inputs"] == _digest({"config": before, "sources": stored["sources"]}, planned)
        and before["seed"] == task.seed
        and not changed_values("", model, now["model"])
        and not changed_values("", before["data"], now["data"] | added)
    )
    recorded = task.filter.as_recorded(options, stored.get("given")) if is_same else None
    if recorded is None:
        raise InputError(
            f"{folder.path} holds estimates from another config or other data; pass --overwrite to "
            "replace them, or choose another --out"
        )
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


def _table(result: xr.Dataset) -> pd.DataFrame:
    if (stride := -(-result["mean"].size // _MOST_IN_TABLE)) > 1 and result.sizes["state"] > 1000:
        warnings.warn(
            f"estimate.csv has one in every {stride} variables; results.zarr has all", stacklevel=1
        )
        result = result.isel(state=slice(None, None, stride))
    parts = [each for each in ("mean", "std", "smoothed_mean", "smoothed_std") if each in result]
    values = np.stack([result[each] for each in parts], axis=2).reshape(result.sizes["time"], -1)
    names = [f"{name}_{part}" for name in result["state"].to_numpy() for part in parts]
    table = pd.DataFrame(values, columns=names)
    table.insert(0, "time", result["time"].to_numpy())
    return table
