"""A state in a file: NetCDF, numpy's .npy, or else text."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.external.netcdf import Layouts, Masks, read_variables, write_variables

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
_NETCDF_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# Fortran has d and q for e, drops the letter before three digits, and writes three zeros as 3*0.
_EXPONENT = re.compile(r"(?<=[\d.])(?:[dq]|(?=[-+]\d{3,4}$))")
_MOST_REPEATS = 10**9
_FEWEST_ALIKE = 2


def is_netcdf(path: Path) -> bool:
    """Restart files go by many names."""
    if path.suffix in _NETCDF_SUFFIXES or not path.is_file():
        return path.suffix in _NETCDF_SUFFIXES
    with path.open("rb") as file:
        return file.read(4) in _NETCDF_STARTS


def write_state(path: Path, state: Array, fields: Mapping[str, int], masks: Masks) -> Layouts:
    if is_netcdf(path):
        return write_variables(path, state, fields, masks)
    with path.open("wb") as file:
        if path.suffix == ".npy":
            np.save(file, state)
        else:
            np.savetxt(file, state, fmt="%.17g")
    return {}


def read_state(
    path: Path, fields: Mapping[str, int] | None = None, like: Layouts | None = None
) -> Array:
    """Raises `OSError` or `ValueError`. Without `fields`, a NetCDF file's variable is x."""
    if is_netcdf(path):
        return read_variables(path, fields or {"x": 0}, like or {})
    if path.suffix != ".npy":
        return _from_text(path.read_text("utf-8-sig").lower())
    with path.open("rb") as file:
        try:
            values = np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            raise ValueError(f"it is cut short, or no array of numbers: {error}") from None
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it holds {values.dtype}, and a state is of real numbers")
    return values.astype(np.float64).ravel()


def _from_text(text: str) -> Array:
    words = text.replace(",", " ").split()
    if len(words) > _FEWEST_ALIKE and text.endswith(words[-1]):
        *others, last = (len(each.partition(".")[2]) for each in words)
        # Only a fixed format shows it, and the shortest form of 0.25 beside 0.5 is none.
        if min(others) == max(others) > max(last, 3):
            raise ValueError(f"it is cut short in its last number, {words[-1]!r}")
    try:
        return np.array(words, dtype=np.float64)
    except ValueError:
        return np.concatenate([_fortran_values(word) for word in words])


def _fortran_values(word: str) -> Array:
    count, _, number = word.rpartition("*")
    if not number:
        raise ValueError("it has stars, where a number overflowed its format")
    try:
        value, repeats = float(_EXPONENT.sub("e", number)), int(count or 1)
    except ValueError:
        repeats = 0
    if not 0 < repeats <= _MOST_REPEATS:
        raise ValueError(f"{word[:40]!r} is no number; write only numbers, with spaces between")
    return np.broadcast_to(value, repeats)
