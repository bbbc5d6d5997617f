"""A restart file's stored numbers, in NetCDF or Zarr, to be read and written in pieces."""

import os
import shutil
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from implicitda.models.external.netcdf import Packing, opened

PIECE = 4_000_000
"""How many values are read at once, unless one level has more."""


class Stored(NamedTuple):
    array: Any
    dims: tuple[Hashable, ...]
    packing: Packing

    def at(self, chosen: Mapping[Hashable, slice]) -> tuple[Any, ...]:
        """An index. Of any other dimension, which is that of time, it takes the last record."""
        sizes = zip(self.dims, self.array.shape, strict=True)
        return tuple(chosen.get(name, size - 1) for name, size in sizes)


@contextmanager
def stored_variables(
    path: Path, mode: Literal["r", "r+"] = "r"
) -> Iterator[Callable[[str], Stored]]:
    """Raises `OSError` or `ValueError`."""
    with _of_zarr(path, mode) if path.is_dir() else _of_netcdf(path, mode) as (names, find):

        def variable(name: str) -> Stored:
            if name not in names:
                raise ValueError(f"it has no variable {name}")
            return find(name)

        yield variable


@contextmanager
def _of_netcdf(
    path: Path, mode: Literal["r", "r+"]
) -> Iterator[tuple[Any, Callable[[str], Stored]]]:
    with opened(path, mode) as file:
        yield file.variables, lambda e: Stored(file[e], file[e].dimensions, Packing.of(file[e]))


@contextmanager
def _of_zarr(path: Path, mode: Literal["r", "r+"]) -> Iterator[tuple[Any, Callable[[str], Stored]]]:
    import xarray as xr
    import zarr

    with warnings.catch_warnings(action="ignore"):  # about how it was written
        raw = xr.open_dataset(path, engine="zarr", decode_cf=False, create_default_indexes=False)
        group = zarr.open_group(path, mode=mode, use_consolidated=False)
    try:
        yield (
            raw.variables,
            lambda e: Stored(group[e], raw[e].dims, Packing.of(raw[e], raw[e].attrs)),
        )
    except RuntimeError as error:  # from a codec
        raise ValueError(f"{error}; it may be cut short or damaged") from None


def copy_restart(source: Path, target: Path) -> None:
    """It can be written, although its original may not."""
    if not source.is_dir():
        shutil.copyfile(source, target)
        return
    for folder, _, files in os.walk(source, followlinks=True):
        (own := target / Path(folder).relative_to(source)).mkdir()
        for name in files:
            shutil.copyfile(Path(folder, name), own / name)


def size_and_date(path: Path) -> tuple[int, int]:
    """Its bytes, and its latest change."""
    files = [each for each in path.rglob("*") if each.is_file()] if path.is_dir() else [path]
    found = [each.stat() for each in files]
    return sum(e.st_size for e in found), max((e.st_mtime_ns for e in found), default=0)
