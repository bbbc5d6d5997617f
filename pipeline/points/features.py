"""Points from a CF dataset: its discrete sampling geometries, or a gridded field with gaps.

Each variable is laid beside its time and place, whatever dimensions those have. Ragged arrays are
unrolled first. Argo's adjusted values, with their flags and errors, stand in for the raw ones.
"""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from implicitda.models.errors import require, unknown
from implicitda.pipeline.grids.axes import auxiliary, coordinate_of, described, roles_of
from implicitda.pipeline.grids.units import Vertical
from implicitda.pipeline.points.rows import Reading, as_rows, joined, vertical_columns

_BAD = re.compile(r"bad|fail|suspect|missing|reject|doubt|question|invalid|worst|no_data", re.I)
_STATIONS = ("trajectory_id", "timeseries_id", "profile_id")


def of_dataset(dataset: xr.Dataset, reading: Reading) -> pd.DataFrame:
    dataset = _unrolled(dataset)
    roles = roles_of(dataset)
    for role, name in reading.names.items():
        require(
            name in dataset.variables,
            f"names: {unknown('variable', name, map(str, dataset.variables))}",
        )
        roles["level" if role == "depth" else role] = [name]
    axes = ("lon", "lat") if roles["lat"] else ("x", "y")
    ids = [
        e
        for role in _STATIONS
        for e in dataset.variables
        if dataset[e].attrs.get("cf_role") == role
    ]
    stations = roles.pop("station", None) or ids or ["station"] * ("station" in dataset)
    others = auxiliary(dataset).union(stations, ids, *roles.values())
    found = {}
    for key, variable in dataset.items():
        name = str(key)
        is_float = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind == "f"
        own = [coordinate_of(dataset, name, roles[each]) for each in ("time", *axes)]
        if name not in others and variable.dtype.kind == "f" and is_float and None not in own:
            found[name] = own
    require(
        found,
        "no variable of floats in it has a time, a latitude and a longitude; mark those as the CF "
        'conventions ask, or name them, as in names = { lat = "..." }',
    )
    stated = [e for e in found if {"units", "standard_name"} & set(dataset[e].attrs)]
    tables = []
    for name in stated or found:
        more = (coordinate_of(dataset, name, each) for each in (roles["level"], stations))
        table = _of_variable(dataset, name, [*found[name], *more], reading)
        tables.append(table.assign(is_sphere=axes[0] == "lon"))
    require(sum(map(len, tables)), "every value in it is missing")
    return joined([each for each in tables if len(each)])


def _unrolled(dataset: xr.Dataset) -> xr.Dataset:
    """What is given once for a profile or a station, for each of its observations."""
    links = []
    for each in dataset.variables.values():
        if (samples := each.attrs.get("sample_dimension")) in dataset.dims and each.ndim == 1:
            counted = np.arange(each.size).repeat(np.nan_to_num(each).astype(int))
            require(
                len(counted) == dataset.sizes[samples],
                f"the counts of {samples!r} do not sum to its length",
            )
            links.append((each.dims[0], xr.Variable(samples, counted)))
        if (instances := each.attrs.get("instance_dimension")) in dataset.dims and each.ndim == 1:
            require(
                np.isin(each, range(dataset.sizes[instances])).all(),
                f"an index of {instances!r} is missing",
            )
            links.append((instances, xr.Variable(each.dims, each.to_numpy().astype(int))))
    inner = {instances for instances, _ in links}
    for instances, owners in sorted(links, key=lambda each: each[1].dims[0] not in inner):
        dataset = dataset.isel({instances: owners})
    return dataset


def _of_variable(
    dataset: xr.Dataset, name: Hashable, axes: list[Any], reading: Reading
) -> pd.DataFrame:
    variable, (time, x, y, level, station) = dataset[name], axes
    called = {str(each).lower(): each for each in dataset.variables}

    def beside(key: object) -> Any:
        own = dataset[called[key]].variable if (key := str(key).lower()) in called else None
        fits = own is not None and set(own.dims) <= set(variable.dims)
        return own.set_dims(variable.sizes).to_numpy() if own is not None and fits else None

    def flags(key: object) -> Any:
        found = np.zeros(variable.shape, bool)
        listed = (
            described(dataset[called[str(key).lower()]], "ancillary_variables").lower().split()
            if str(key).lower() in called
            else []
        )
        marked = [e for e in listed if e in called and "flag_meanings" in dataset[called[e]].attrs]
        for each in {*marked, *(f"{key}_{e}".lower() for e in ("qc", "flag"))} & called.keys():
            if (values := beside(each)) is not None:
                found |= _is_bad(values, dataset[called[each]], reading)
        return found

    def adjusted(key: Hashable) -> tuple[Any, Any]:
        raw, better = beside(key), beside(f"{key}_adjusted")
        if better is None:
            return raw, flags(key)
        is_raw = np.isnan(better)
        return np.where(is_raw, raw, better), flags(f"{key}_adjusted") | (is_raw & flags(key))

    values, is_flagged = adjusted(name)
    columns = {"time": beside(time), "x": beside(x), "y": beside(y), "value": values}
    is_flagged |= flags(time) | flags("position") | flags(x) | flags(y)
    if level is not None:
        columns["depth"], has_no_depth = adjusted(level)
        is_flagged |= has_no_depth | np.isnan(columns["depth"])
    if station is not None:
        columns["station"] = beside(station)
    ancillary = described(variable, "ancillary_variables").split()
    errors = [
        e
        for e in ancillary
        if e in dataset and "standard_error" in described(dataset[e], "standard_name")
    ]
    stated = (beside(each) for each in [*errors, f"{name}_adjusted_error", f"{name}_error"])
    if (error := next((each for each in stated if each is not None), None)) is not None:
        columns["error"] = np.where(error > 0, error, np.nan)
    is_there = np.isfinite(values)
    columns = {k: e[is_there] for k, e in (columns | {"is_flagged": is_flagged}).items()}
    numbers = {
        k: columns[k].astype(float) for k in ("x", "y", "value", "depth", "error") if k in columns
    }
    labels = {key: described(variable, key) for key in ("units", "standard_name")}
    labels |= {} if level is None else vertical_columns(Vertical.of(dataset[level]))
    return as_rows(columns | numbers | labels | {"variable": str(name)}, False)


def _is_bad(values: Any, flags: xr.DataArray, reading: Reading) -> Any:
    meanings, numbers = (
        described(flags, "flag_meanings").split(),
        flags.attrs.get("flag_values", []),
    )
    numbers = re.findall(r"\d+", numbers) if isinstance(numbers, str) else np.ravel(numbers)
    if not meanings or len(meanings) != len(numbers) or "flag_masks" in flags.attrs:
        return reading.is_bad(values, *[(0,)] * ("flag_masks" in flags.attrs))
    good = [
        float(e) for e, meaning in zip(numbers, meanings, strict=True) if not _BAD.search(meaning)
    ]
    return reading.is_bad(values, good)
