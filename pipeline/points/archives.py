"""Points from the files of other assimilation systems: JEDI's IODA, and DART's obs_seq."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.grids.axes import described
from implicitda.pipeline.grids.units import Vertical
from implicitda.pipeline.points.rows import Reading, as_rows, joined, vertical_columns
from implicitda.pipeline.reading.formats import arrays
from implicitda.pipeline.reading.formats.unpacking import Source

# Both systems use values up to NCEP's quality mark 3.
_GOOD = (0, 1, 2, 3)
_IODA_LEVELS = ("depth", "depthBelowWaterSurface", "pressure", "air_pressure", "height")

_DART_MISSING = -888888.0
_DART_EVALUATED, _DART_REJECTED = (1, 3), (6, 7)
_DART_LEVELS = {"pressure (Pa)": ("pa", 1), "height (m)": ("m", -1)}
_IN_WATER = "(FLOAT|ARGO|[XMD]BT|D?CTD|STD|MOORING|DRIFTER|BOTTLE|GLIDER|APB|TCTD)_"
# By the end of a type's name: the variable, its standard name and its units.
_DART_QUANTITIES = {
    "SST|SEA_SURFACE_TEMPERATURE": ("sst", "sea_surface_temperature", ""),
    _IN_WATER + "TEMPERATURE": ("temperature", "sea_water_temperature", ""),
    "TEMPERATURE": ("temperature", "air_temperature", "K"),
    "U_WIND_COMPONENT": ("u", "eastward_wind", "m s-1"),
    "V_WIND_COMPONENT": ("v", "northward_wind", "m s-1"),
    "U_CURRENT_COMPONENT": ("u", "eastward_sea_water_velocity", ""),
    "V_CURRENT_COMPONENT": ("v", "northward_sea_water_velocity", ""),
    "SPECIFIC_HUMIDITY": ("q", "specific_humidity", "kg kg-1"),
    "SURFACE_PRESSURE": ("ps", "surface_air_pressure", "Pa"),
    "SALINITY": ("salinity", "sea_water_salinity", ""),
    "SEA_SURFACE_HEIGHT": ("ssh", "sea_surface_height", ""),
}


def of_ioda(source: Source, groups: list[str], reading: Reading) -> pd.DataFrame:
    def group(name: str) -> xr.Dataset:
        if name not in groups:
            return xr.Dataset()
        with arrays.open_arrays(source, name) as data:
            return arrays.decoded(data, source)

    values, meta, errors, flags = map(group, ("ObsValue", "MetaData", "ObsError", "PreQC"))
    when = next((each for each in ("dateTime", "datetime") if each in meta), "dateTime")
    for name in (when, "latitude", "longitude"):
        require(name in meta, f"it is an IODA file that lacks MetaData/{name}")
    times = meta[when].to_numpy()
    if times.dtype.kind in "OU":
        times = pd.to_datetime(times, utc=True, errors="coerce").tz_convert(None).to_numpy()
    shared: dict[str, Any] = {"time": times, "is_sphere": True}
    shared |= {
        k: meta[e].to_numpy().astype(float) for k, e in (("x", "longitude"), ("y", "latitude"))
    }
    if level := next((e for e in _IODA_LEVELS if e in meta and meta[e].notnull().any()), None):
        vertical = Vertical.of(meta[level])
        vertical = Vertical(
            vertical.units or ("pa" if "pressure" in level else "m"), vertical.sign or 1
        )
        shared |= {"depth": meta[level].to_numpy().astype(float), **vertical_columns(vertical)}
    if "stationIdentification" in meta:
        shared["station"] = meta["stationIdentification"].to_numpy()
    tables = []
    for name in map(str, values):
        variable = values[name]
        for channel in range(variable.shape[1]) if variable.ndim == 2 else [None]:
            at: Any = (slice(None), *([] if channel is None else [channel]))
            own = {
                "value": variable.to_numpy()[at].astype(float),
                "units": described(variable, "units"),
            }
            own["variable"] = name + ("" if channel is None else f"_{channel + 1}")
            if name in errors:
                own["error"] = errors[name].where(errors[name] > 0).to_numpy()[at].astype(float)
            if name in flags:
                own["is_flagged"] = reading.is_bad(flags[name].to_numpy()[at], _GOOD)
            tables.append(as_rows(shared | own, False))
    require(tables, "it is an IODA file with no values")
    return joined(tables)


def of_dart(source: Source, reading: Reading) -> pd.DataFrame:
    from pydartdiags.obs_sequence.obs_sequence import ObsSequence

    assert isinstance(source.content, bytes)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "obs_seq").write_bytes(source.content)
        try:
            sequence = ObsSequence(str(file))
        except Exception as error:
            raise InputError(
                f"cannot read it as a DART sequence ({shorten(str(error), 200)}); it may be cut "
                "short"
            ) from None
    table = sequence.df
    require("latitude" in table, "its locations are not on the sphere; make a table of them")
    stated = re.search(rb"num_obs:\s*(\d+)", source.content[:100_000])
    require(
        not stated or int(stated[1]) == len(table),
        f"it ends after {len(table):,} observations; it may be cut short",
    )
    values = table["observation" if "observation" in table else table.columns[1]]
    kinds, units = table["type"].astype(str), table["vert_unit"]
    columns: dict[str, Any] = {
        "time": table["time"].dt.as_unit("us"),
        "x": table["longitude"],
        "y": table["latitude"],
        "is_sphere": True,
        "value": values.where(values != _DART_MISSING),
        "error": np.sqrt(table["obs_err_var"].where(table["obs_err_var"] > 0)),
        "depth": table["vertical"].where(~units.isin(["undefined", "surface (m)"])),
        "depth_units": units.map(lambda each: _DART_LEVELS.get(each, [each])[0]),
        "kind": kinds,
    }
    quantities = {kind: _quantity(kind) for kind in kinds.unique()}
    for index, name in enumerate(("variable", "standard_name", "units")):
        columns[name] = kinds.map({kind: each[index] for kind, each in quantities.items()})
    # Its ocean models count height downwards.
    columns["depth_sign"] = np.where(
        (units == "height (m)") & ~columns["standard_name"].str.contains("sea_"), -1, 1
    )
    outcome = table.get("DART_quality_control", pd.Series(0, table.index))
    columns |= {
        "is_evaluated": outcome.isin(_DART_EVALUATED),
        "is_flagged": outcome.isin(_DART_REJECTED),
    }
    for name in sequence.qc_copie_names[:1]:
        if name != "DART_quality_control":
            columns["is_flagged"] |= reading.is_bad(table[name].to_numpy(), _GOOD)
    return as_rows(columns, False)


def _quantity(kind: str) -> tuple[str, str, str]:
    found = (each for end, each in _DART_QUANTITIES.items() if re.search(f"(^|_)({end})$", kind))
    return next(found, (kind, "", ""))
