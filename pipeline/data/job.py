"""`implicitda assimilate`: from a data file to a folder of estimates."""

import hashlib
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from zarr.errors import ZarrUserWarning

from implicitda.filters.belief import DivergenceError
from implicitda.models.errors import require
from implicitda.pipeline.config.plugins import user_code
from implicitda.pipeline.config.specs import canonical
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.data.assimilation import run_schedule
from implicitda.pipeline.data.clock import Clock
from implicitda.pipeline.data.config import Assimilation
from implicitda.pipeline.data.plot import estimate_plate
from implicitda.pipeline.data.reading import read_series
from implicitda.pipeline.data.schedule import schedule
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
    plugins = task.spec.plugin, task.filter.plugin
    inputs = {
        "config": task.resolved(),
        "sources": {p.name: p.sources for p in plugins if p.sources},
    }
    numbers = planned.steps.tobytes() + planned.values.tobytes()
    digest = hashlib.sha256(canonical(inputs).encode() + numbers).hexdigest()
    with folder.locked():
        stored = folder.check_usable(_KIND)
        require(
            overwrite or stored is None or stored["inputs"] == digest,
            f"{folder.path} holds estimates from another config or other data; pass --overwrite to "
            "replace them, or choose another --out",
        )
        with user_code("the model or the filter", DivergenceError):
            result = run_schedule(task.model, task.filter.build(), planned, task.seed)
        result.attrs = provenance(_KIND) | inputs | {"inputs": digest, "data": data.name}
        _write_store(result, folder)
        write_csv(folder.path / "estimate.csv", _table(result))
        estimate_plate(result, task.model, task.data.time).save(folder.path)
    return result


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
