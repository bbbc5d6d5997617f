"""An ensemble of restart files as a grid, once its members are known to be whole and alike."""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from implicitda.models.errors import InputError, require, unknown
from implicitda.models.external.netcdf import Packing
from implicitda.models.external.restarts import Member
from implicitda.pipeline.config.ensemble import EnsembleOptions
from implicitda.pipeline.config.validation import shorten, within
from implicitda.pipeline.grids.axes import described, roles_of
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.grids.restart import PIECE, stored_variables
from implicitda.pipeline.reading.formats.arrays import ENGINES, decoded, has_dates, open_arrays
from implicitda.pipeline.reading.formats.unpacking import Source, sources

_OF_STORAGE = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


@dataclass(frozen=True, eq=False)
class Survey:
    """`precision` is the least that holds every member's values."""

    members: list[Member]
    grid: Grid
    precision: np.dtype[Any]


def surveyed(options: EnsembleOptions, folder: Path) -> Survey:
    """It reads each member's header and coordinates, and the first one's mask."""
    members, names = options.members(folder), options.variables
    for key in ("lower", "upper"):
        for name in getattr(options, key):
            require(name in names, f"{key}: {unknown('variable', name, names)}")
    with _opened(members[0].path) as (source, data):
        times, axes = _clocks(data), _describing(data)
        first = _Outline.of(data, names, times, axes)
        grid = _grid_of(source, data, options, folder)
    is_single = first.is_single
    for member in members[1:]:
        with _opened(member.path) as (_, data):
            (own := _Outline.of(data, names, times, axes)).check_like(first, members[0].name)
        is_single &= own.is_single
    return Survey(members, grid, np.dtype(np.float32 if is_single else np.float64))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Source, xr.Dataset]]:
    require(path.exists(), f"there is no file {path}; correct the path")
    require(path.is_dir() or path.stat().st_size, f"{path} is empty; write it again")
    source = next(sources(path))
    with within(path):
        require(
            source.format in ENGINES and isinstance(source.content, Path),
            "it is no NetCDF file and no Zarr store, or is in an archive; give the restart itself",
        )
        with open_arrays(source) as data:
            yield source, data


@dataclass(frozen=True, eq=False)
class _Outline:
    """What all members must share: the `shapes` and `units`, the `places`, and the `clocks`."""

    shapes: dict[str, dict[Hashable, int]]
    units: dict[str, str]
    places: dict[Hashable, np.ndarray]
    clocks: dict[tuple[Hashable, str], float]
    is_single: bool

    @classmethod
    def of(
        cls, data: xr.Dataset, names: list[str], times: list[Hashable], axes: list[Hashable]
    ) -> "_Outline":
        is_single, last = True, _last_record(data, times)
        for name in names:
            require(name in data.data_vars, unknown("variable", name, map(str, data.data_vars)))
            require(data[name].dtype.kind in "iuf", f"{name!r} must hold numbers")
            packing = Packing.of(data[name], data[name].attrs)
            require(
                packing.dtype.kind == "f" or not packing.is_plain,
                f"{name!r} holds only whole numbers; store it as float, or leave it out",
            )
            is_single &= packing.dtype == np.float32 and packing.is_plain
        dims = {each for name in names for each in last[name].dims}
        numeric = {k: e for k, e in last.variables.items() if e.dtype.kind in "iuf"}
        axes = [
            e for e in axes if e in numeric and numeric[e].dims and set(numeric[e].dims) <= dims
        ]
        clocks = (last[each] for each in times if each in numeric and not numeric[each].ndim)
        return cls(
            {name: dict(last[name].sizes) for name in names},
            {name: described(data[name], "units") for name in names},
            {each: numeric[each].to_numpy() for each in axes},
            {(each.name, described(each, "units")): float(each) for each in clocks},
            is_single,
        )

    def check_like(self, first: "_Outline", other: str) -> None:
        for name, shape in first.shapes.items():
            require(
                list(self.shapes[name].items()) == list(shape.items()),
                f"its {name} has the dimensions {self.shapes[name]}, and that of {other} has "
                f"{shape}; all members must be laid out alike",
            )
            require(
                self.units[name] == first.units[name],
                f"its {name} is in {self.units[name]!r}, and that of {other} in "
                f"{first.units[name]!r}; convert one",
            )
        for axis in first.places.keys() & self.places.keys():
            own, wanted = self.places[axis], first.places[axis]
            require(
                own.shape == wanted.shape and np.allclose(own, wanted, 1e-6, 0, equal_nan=True),
                f"its coordinate {axis} is not that of {other}; all members must be on one grid",
            )
        for key in first.clocks.keys() & self.clocks.keys():
            require(
                np.isclose(self.clocks[key], first.clocks[key], 1e-12, 0, equal_nan=True),
                f"its {key[0]} is {self.clocks[key]:.15g}, and that of {other} is "
                f"{first.clocks[key]:.15g}; a forecast may have failed, so run it again",
            )


def _clocks(data: xr.Dataset) -> list[Hashable]:
    """The variables and dimensions of time."""
    times = [*roles_of(data)["time"], *(k for k, e in data.variables.items() if has_dates(e))]
    return [each for each in dict.fromkeys(times) if data[each].ndim <= 1]


def _last_record(data: xr.Dataset, times: list[Hashable]) -> xr.Dataset:
    dims = {name for e in times if e in data.variables or e in data.sizes for name in data[e].dims}
    require(all(data.sizes[each] for each in dims), "it has no record yet; write it again")
    return data.isel(dict.fromkeys(dims, -1))


def _describing(data: xr.Dataset) -> list[Hashable]:
    """The variables that say where cells lie."""
    found = [name for role, names in roles_of(data).items() for name in names if role != "time"]
    found += [name for name in data.sizes if data.sizes[name] > 1]
    return [each for each in dict.fromkeys(found) if each in data.variables]


def _grid_of(source: Source, data: xr.Dataset, options: EnsembleOptions, folder: Path) -> Grid:
    """Of the values it keeps only where there are any."""
    with ExitStack() as stack:
        whole = _last_record(data, times := _clocks(data)).drop_vars(times, errors="ignore")
        if options.coordinates:
            _, more = stack.enter_context(_opened(folder / Path(options.coordinates).expanduser()))
            more = _last_record(more, times := _clocks(more))
            for name in more.sizes.keys() & whole.sizes.keys():
                require(
                    more.sizes[name] == whole.sizes[name],
                    f"it has {more.sizes[name]} along {name!r}, and a member {whole.sizes[name]}",
                )
            new = more.variables.keys() - whole.variables.keys() - set(times)
            whole = whole.assign({name: more.variables[name] for name in sorted(new, key=str)})
        names, mask = [*_describing(whole)], options.mask
        keys = [(e, "bounds") for e in names] + [(e, "grid_mapping") for e in options.variables]
        names += [described(whole[name], key) for name, key in keys]
        require(
            mask in (None, *whole.variables),
            f"mask: {unknown('variable', mask, map(str, whole.variables))}",
        )
        kept = {e for e in [*names, mask] if e in whole.variables} - set(options.variables)
        dataset = decoded(whole.drop_vars(whole.variables.keys() - kept), source)
    assert isinstance(source.content, Path)
    for name in options.variables:
        attributes = {k: e for k, e in whole[name].attrs.items() if k not in _OF_STORAGE}
        marks = _marks(source.content, name, dict(whole[name].sizes))
        dataset[name] = xr.Variable(whole[name].dims, marks, attributes)
        dataset[name].encoding["coordinates"] = described(whole[name], "coordinates")
    return Grid(dataset, options.variables, mask=mask)


def _marks(path: Path, name: str, sizes: dict[Hashable, int]) -> np.ndarray:
    """0 for a cell that has a value, and NaN for the others."""
    require(sizes, f"{name!r} does not lie on the grid; leave it out")
    found, (along, length) = np.zeros(tuple(sizes.values()), np.float16), next(iter(sizes.items()))
    step = max(PIECE * length // prod(sizes.values()), 1)
    try:
        with stored_variables(path) as variable:
            stored = variable(name)
            for rows in (slice(first, first + step) for first in range(0, length, step)):
                numbers = stored.array[stored.at(dict.fromkeys(sizes, slice(None)) | {along: rows})]
                found[rows][~np.isfinite(stored.packing.unpacked(numbers))] = np.nan
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it ({shorten(str(error), 200)}); write it again") from None
    return found
