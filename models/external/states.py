"""A state in a file, whose suffix says which kind: .nc, .npy, or else text."""

import threading
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from implicitda.models.arrays import Array

_NETCDF = (".nc", ".nc4", ".cdf")
# The netCDF library is not safe among threads.
_netcdf_lock = threading.Lock()


def write_state(path: Path, state: Array, fields: Mapping[str, int]) -> None:
    """A NetCDF file that is there already keeps all but these variables, and their shapes."""
    if path.suffix == ".npy":
        np.save(path, state)
    elif path.suffix not in _NETCDF:
        np.savetxt(path, state, fmt="%.17g")
    else:
        import netCDF4

        parts = np.split(state, np.cumsum(list(fields.values()))[:-1])
        mode = "r+" if path.exists() else "w"
        with _netcdf_lock, netCDF4.Dataset(path, mode, format="NETCDF3_64BIT_OFFSET") as file:  # type: ignore[arg-type]
            for name, values in zip(fields, parts, strict=True):
                if name not in file.variables:
                    file.createVariable(name, "f8", file.createDimension(f"n_{name}", len(values)))
                if file[name].size != len(values):
                    raise ValueError(f"its {name} has {file[name].size} values, not {len(values)}")
                file[name][...] = values.reshape(file[name].shape)


def read_state(path: Path, fields: Mapping[str, int] | None = None) -> Array:
    """Raises `OSError` or `ValueError`. Without `fields`, a NetCDF file's variable is x."""
    if path.suffix == ".npy":
        try:
            return np.asarray(np.load(path, allow_pickle=False), np.float64).ravel()
        except EOFError:
            raise ValueError("it is empty") from None
    if path.suffix not in _NETCDF:
        words = path.read_text("utf-8-sig").lower().replace(",", " ").split()
        return np.array([value for word in words for value in _fortran_values(word)])
    import netCDF4

    with _netcdf_lock, netCDF4.Dataset(path) as file:
        if absent := [name for name in fields or ["x"] if name not in file.variables]:
            raise ValueError(f"it has no variable {absent[0]}")
        parts = (np.ma.filled(file[name][...].astype(float), np.nan) for name in fields or ["x"])
        return np.concatenate([each.ravel() for each in parts])


def _fortran_values(word: str) -> list[float]:
    """Fortran writes an exponent with d, and may write three zeros as 3*0."""
    count, _, number = word.rpartition("*")
    if not number:
        raise ValueError("it has stars, where a number overflowed its format")
    return [float(number.replace("d", "e"))] * int(count or 1)
