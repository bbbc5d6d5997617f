"""`implicitda assimilate`: from a data file to a folder of estimates."""

import hashlib
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from zarr.errors import ZarrUserWarning

from implicitda.filters.belief import DivergenceError
from implicitda.models.errors import InputError
from implicitda.pipeline.config.changes import changed_values, recorded_model
from implicitda.pipeline.config.plugins import user_code
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.data.assimilation import run_schedule
from implicitda.pipeline.data.clock import Clock
from implicitda.pipeline.data.config import Assimilation
from implicitda.pipeline.data.plot import estimate_plate
from implicitda.pipeline.data.reading import read_series
from implicitda.pipeline.data.schedule import Schedule, schedule
from implicitda.pipeline.report.innovations import innovation_plate
from implicitda.pipeline.store.folder import Folder, provenance, writing
from implicitda.pipeline.store.tables import write_csv

_KIND = "assimilation"


def assimilate_file(task: Assimilation, data: Path, folder: Folder, overwrite: bool) -> xr.Dataset:
    folder.check_usable(_KIND)
    with within(f"{task.file}: [data]"):
        clock = Clock.of(task.data.start, task.data.step)
    series = read_series(data, task.data, clock.has_dates)
    with within(data):
        planned = schedule(task.model, series, clock, task.data.forecast)
    with folder.locked():
        stored = folder.check_usable(_KIND)
        if stored is not None and not overwrite:
            task = _as_stored(task, planned, stored, folder)
        with user_code("the model or the filter", DivergenceError):
            filter = task.filter.build()
            result = run_schedule(task.model, filter, planned, task.seed, task.data.columns)
        inputs = _inputs(task)
        result.attrs = provenance(_KIND) | inputs
        result.attrs |= {"inputs": _digest(inputs, planned), "data": data.name}
        result.attrs |= {
            "given": sorted(task.filter.given),
            "revision": task.filter.history.revision,
        }
        _write_store(result, folder)
        write_csv(folder.path / "estimate.csv", _table(result))
        estimate_plate(result, task.model, task.data.time).save(folder.path)
        innovation_plate(result, task.data.columns, task.data.time).save(folder.path)
    return result


def _inputs(task: Assimilation) -> dict[str, Any]:
    plugins = task.spec.plugin, task.filter.plugin
    return {"config": task.resolved(), "sources": {p.name: p.sources for p in plugins if p.sources}}


def _digest(inputs: Mapping[str, Any], planned: Schedule) -> str:
    return hashlib.sha256(canonical(inputs).encode() + planned.numbers()).hexdigest()


def _as_stored(
    task: Assimilation, planned: Schedule, stored: Mapping[str, Any], folder: Folder
) -> Assimilation:
    """The task with the filter's recorded options. Refuses one that would give other estimates."""
    before, now = stored["config"], _inputs(task)
    options = dict(before["filters"][0])
    model = recorded_model(before["model"], task.spec)
    is_same = (
        options.pop("name") == task.filter.plugin.name
        and stored.get("revision", 1) == task.filter.history.revision
        and stored["inputs"] == _digest({"config": before, "sources": now["sources"]}, planned)
        and before["seed"] == task.seed
        and not changed_values("", model, now["config"]["model"])
        and not changed_values("", before["data"], now["config"]["data"])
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
    new, old = folder.private / "new.zarr", folder.private / "old.zarr"
    with writing(folder.store), warnings.catch_warnings():
        warnings.simplefilter("ignore", ZarrUserWarning)  # about consolidated metadata
        result.to_zarr(new, mode="w", zarr_format=3, consolidated=True)
        shutil.rmtree(old, ignore_errors=True)
        if folder.store.exists():
            folder.store.rename(old)
        new.rename(folder.store)
        shutil.rmtree(old, ignore_errors=True)


def _table(result: xr.Dataset) -> pd.DataFrame:
    pairs = np.stack([result["mean"], result["std"]], axis=2).reshape(result.sizes["time"], -1)
    names = [f"{name}_{part}" for name in result["state"].to_numpy() for part in ("mean", "std")]
    table = pd.DataFrame(pairs, columns=names)
    table.insert(0, "time", result["time"].to_numpy())
    return table
