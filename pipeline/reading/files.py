"""Reading a data file of any supported format."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.validation import shorten, within
from implicitda.pipeline.reading.dates import read_dates
from implicitda.pipeline.reading.delimited import read_delimited
from implicitda.pipeline.reading.options import DataOptions
from implicitda.pipeline.reading.series import Series, columns_of, find_column

MAX_NUMBERS = 250_000_000

_NETCDF_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}


def read_series(path: Path, options: DataOptions, has_dates: bool) -> Series:
    engine = "zarr" if path.is_dir() else _NETCDF_ENGINES.get(_signature(path))
    if engine is None:
        series, widths = read_delimited(path, options, has_dates), [1] * len(options.names)
    else:
        with within(path):
            series, widths = _read_arrays(path, engine, options, has_dates)
    for fill in options.fill_values:
        if not isinstance(fill, str):
            # A fill value that was stored in single precision is not the double in the config.
            with np.errstate(over="ignore"):
                series.values[np.isin(series.values, [fill, np.float32(fill)])] = np.nan
    ends = np.cumsum([0, *widths])[np.cumsum([len(options.columns), len(options.errors)])]
    values, *more = np.hsplit(series.values, ends)
    errors, inputs = (each if each.size else None for each in more)
    return replace(series, values=values, errors=errors, inputs=inputs)


def _signature(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(4)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None


def _read_arrays(
    path: Path, engine: str, options: DataOptions, has_dates: bool
) -> tuple[Series, list[int]]:
    """The series, and how many of its columns each variable gave."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about how the file was written, which is not ours
            with xr.open_dataset(
                path, engine=engine, decode_times=has_dates, decode_timedelta=False
            ) as data:
                names = [str(name) for name in data.variables]
                time, *variables = (
                    data[names[find_column(name, names)]] for name in (options.time, *options.names)
                )
                require(time.ndim == 1, f"{options.time!r} must have one dimension")
                size = sum(each.size for each in variables)
                require(
                    size <= MAX_NUMBERS, f"it has {size:,} numbers; the limit is {MAX_NUMBERS:,}"
                )
                times, values = time.to_numpy(), columns_of(variables, time.dims[0])
    except InputError:
        raise
    except Exception as error:
        kind = "Zarr" if engine == "zarr" else "NetCDF"
        raise InputError(
            f"cannot read it as {kind} ({shorten(str(error), 200)}); save it again"
        ) from None
    if has_dates and times.dtype.kind in "OUST":
        times = read_dates(times.astype(str).tolist(), options.date_format, "index {}".format)
    elif times.dtype == np.float32:
        times = times.astype(str).astype(np.float64)  # the decimal that was meant
    return Series(times, values), [each.size // len(times) for each in variables]
