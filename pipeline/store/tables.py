"""Writing CSV in which users' text stays text, and NetCDF."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from implicitda.pipeline.store.folder import replacing, write_file


def _as_text(value: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.copy(deep=False)
    for index in np.flatnonzero([each.kind not in "biufM" for each in table.dtypes]).tolist():
        safe.isetitem(index, table.iloc[:, index].map(_as_text).array)
    write_file(path, safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"))


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Attributes that NetCDF cannot hold become JSON."""
    plain = dataset.drop_encoding()
    plain.attrs = {
        key: each if type(each) in (str, int, float) else json.dumps(each)
        for key, each in dataset.attrs.items()
    }
    for name in plain.coords:
        plain[name].encoding["_FillValue"] = None  # CF allows a coordinate none
    with replacing(path) as partial:
        plain.to_netcdf(partial, engine="h5netcdf")
