"""NetCDF and Zarr, with missing values and times as the CF conventions define them."""

import io
import re
import tempfile
import warnings
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from implicitda.models.errors import InputError, require
from implicitda.models.external.classic import check_whole
from implicitda.pipeline.config.validation import shorten, within
from implicitda.pipeline.reading.formats.unpacking import POINTS, Source, sources
from implicitda.pipeline.reading.options import Key
from implicitda.pipeline.reading.series import find_column

MAX_NUMBERS, MAX_TIMES = 250_000_000, 50_000_000

ENGINES = {"netcdf": "scipy", "cdf5": "netcdf4", "hdf5": "h5netcdf", "zarr": "zarr"}
# What netCDF leaves where nothing was written. It names none for single bytes.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_FEW_TIMES = 1_000_000
_LABEL = re.compile(r"lat(itude)?|lon(gitude)?|(station|site)_?(id|name)?s?", re.I)
_IN_MONTHS = re.compile(r"\s*(month|year)s? since (\d+)-(\d+)(?:-(\d+))?(?:[ T](\d+):(\d+))?", re.I)
_IN_WEEKS = re.compile(r"^\s*weeks? ", re.I)


@contextmanager
def open_arrays(source: Source, group: str | None = None) -> Iterator[xr.Dataset]:
    """Nothing is decoded yet. With a `group`, even an empty one, a file may have groups."""
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):  # about how it was written
        require(source.format != "dart", f"it is a DART sequence, which {POINTS}")
        path = source.content
        if isinstance(path, bytes):
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked.nc"
            path.write_bytes(source.content)  # type: ignore[arg-type]
        try:
            if source.format != "zarr":
                check_whole(path)
            options: dict[str, Any] = {"phony_dims": "sort"} if source.format == "hdf5" else {}
            options |= {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
            options["create_default_indexes"] = False  # which would load every axis, however long
            options |= {"group": group} if group else {}
            with xr.open_dataset(path, engine=ENGINES[source.format], **options) as data:
                if source.format == "hdf5" and not data.data_vars and group is None:
                    _refuse_groups(groups_of(source))
                yield data
        except (InputError, MemoryError):
            raise
        except Exception as error:
            kind = "Zarr" if source.format == "zarr" else "NetCDF"
            raise InputError(
                f"cannot read it as {kind} ({shorten(str(error), 200)}); it may be damaged or cut "
                "short, so download or save it again"
            ) from None


def groups_of(source: Source) -> list[str]:
    import h5netcdf

    content = io.BytesIO(source.content) if isinstance(source.content, bytes) else source.content
    with suppress(OSError), h5netcdf.File(content, "r", phony_dims="sort") as file:
        return list(file.groups)
    return []


def _refuse_groups(groups: list[str]) -> None:
    require("ObsValue" not in groups, f"it is an IODA file, which {POINTS}")
    require(
        not groups,
        f"its variables lie in groups ({shorten(', '.join(groups), 60)}), which are not read; save "
        "the one that you need as a file of its own",
    )


def read_dataset(path: Path, first_time: bool = False) -> xr.Dataset:
    """A file's variables, `decoded`. With `first_time`, any later ones are not read."""
    source = next(sources(path))
    with within(source.name):
        require(source.format in ENGINES, "it is no NetCDF file, and no Zarr store")
        with open_arrays(source) as data:
            times = (e.dims for e in data.variables.values() if e.ndim == 1 and has_dates(e))
            return decoded(data.isel({e[0]: slice(1) for e in times} if first_time else {}), source)


def decoded(data: xr.Dataset, source: Source) -> xr.Dataset:
    """In memory, with NaN for missing, with dates, and with text for bytes."""
    found = {}
    for name, raw in data.variables.items():
        each = unmasked(variable(data, str(name)), source.format != "zarr").variable
        if each.dtype.kind == "S":
            each = each.copy(data=np.char.decode(each.to_numpy(), errors="replace"))
        if has_dates(each) and each.dtype.kind in "iuf":
            each = _as_dates(each)
        each.encoding = {key: e for key, e in raw.encoding.items() if key == "coordinates"}
        each.encoding["dtype"] = np.dtype(float) if "scale_factor" in raw.attrs else raw.dtype
        found[name] = each
    return xr.Dataset(found, attrs=data.attrs).set_coords(list(data.coords))


def _as_dates(time: xr.Variable) -> xr.Variable:
    numbers = time.to_numpy().ravel()
    is_known = np.isfinite(numbers)
    dates = decoded_times(xr.DataArray(np.where(is_known, numbers, 0), attrs=time.attrs))
    dates[~is_known] = None
    attributes = {key: e for key, e in time.attrs.items() if key in ("standard_name", "axis")}
    return xr.Variable(time.dims, dates.reshape(time.shape), attributes)


def variable(data: xr.Dataset, key: Key) -> xr.DataArray:
    names = [str(name) for name in data.variables]
    require(
        isinstance(key, str), f"its variables have no numbers; name one of {', '.join(names[:20])}"
    )
    found = data[names[find_column(str(key), names)]]
    require(
        found.size <= MAX_NUMBERS,
        f"{key!r} has {found.size:,} numbers; the limit is {MAX_NUMBERS:,}",
    )
    return found


def time_variable(data: xr.Dataset, key: Key, has_default_fill: bool) -> xr.DataArray:
    """A small file may declare a vast axis that was never written, so its ends are read first."""
    found = variable(data, key)
    require(found.ndim == 1, f"{found.name!r} must have one dimension")
    require(found.size <= MAX_TIMES, f"it has {found.size:,} times; the limit is {MAX_TIMES:,}")
    for index in (0, found.size - 1) if found.size > _FEW_TIMES else ():
        is_missing = unmasked(found[[index]], has_default_fill).isnull().item()
        require(not is_missing, f"index {index}: the time is missing; give every row a time")
    return unmasked(found, has_default_fill)


def labels(data: xr.Dataset, key: Key, along: Hashable) -> list[str]:
    found = variable(data, key)
    require(found.dims == (along,), f"{key!r} must run along {along!r} alone, to label its rows")
    values = found.to_numpy()
    values = np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values
    return [each.strip() for each in values.astype(str).tolist()]


def with_labels(data: xr.Dataset, found: xr.DataArray) -> xr.DataArray:
    """With the names and places of its stations, which not every file declares as coordinates."""
    known = {
        name: each.variable
        for name, each in data.data_vars.items()
        if each.dims and set(each.dims) < set(found.dims) and _LABEL.fullmatch(str(name))
    }
    return found.assign_coords(known)


def unmasked(raw: xr.DataArray, has_default_fill: bool) -> xr.DataArray:
    """Unpacked, with NaN for fill values and for what is outside the valid range."""
    raw = raw.load()
    plain = xr.Dataset({"values": raw.variable.copy(deep=False)})
    for name in ("_FillValue", "missing_value") if raw.dtype.kind == "f" else ():
        with suppress(KeyError, ValueError):  # a double is not the float that was stored for it
            plain["values"].attrs[name] = np.asarray(raw.attrs[name]).astype(raw.dtype)[()]
    values = xr.decode_cf(plain, decode_times=False, decode_timedelta=False, decode_coords=False)[
        "values"
    ]
    values = values.rename(raw.name)
    if raw.dtype.kind not in "iuf":
        return values
    stored, attributes = raw.to_numpy(), raw.attrs
    is_missing = np.zeros(stored.shape, dtype=bool)
    fill = _DEFAULT_FILLS.get(stored.dtype.str[1:])
    if has_default_fill and "_FillValue" not in attributes and fill is not None:
        is_missing |= stored == stored.dtype.type(fill)
    ends = np.ravel(attributes.get("valid_range", []))
    limits = (
        ends if len(ends) == 2 else [attributes.get(f"valid_{each}") for each in ("min", "max")]
    )
    for limit, is_beyond in zip(limits, (np.less, np.greater), strict=True):
        if (limit := np.asarray(limit)).dtype.kind not in "iuf":
            continue
        # A range is in packed units, unless its type shows that it cannot be.
        compared = values.to_numpy() if limit.dtype.kind == "f" != stored.dtype.kind else stored
        if (
            str(attributes.get("_Unsigned")).lower() == "true"
            and compared is stored
            and stored.dtype.kind == "i"
        ):
            compared, limit = (
                each.astype(stored.dtype.str.replace("i", "u")) for each in (stored, limit)
            )
        is_missing |= is_beyond(
            compared, limit.astype(compared.dtype) if compared.dtype.kind == "f" else limit
        )
    return values.where(~is_missing) if is_missing.any() else values


def has_dates(time: xr.DataArray | xr.Variable) -> bool:
    return " since " in str(time.attrs.get("units", "")).lower()


def decoded_times(time: xr.DataArray) -> NDArray[Any]:
    """numpy's dates for the real calendar, and cftime's for a model's."""
    import cftime

    numbers, units = time.to_numpy(), time.attrs["units"]
    calendar = str(time.attrs.get("calendar", "standard")).lower()
    require(
        np.isfinite(numbers).all(), f"index {np.argmin(np.isfinite(numbers))}: the time is missing"
    )
    if (match := _IN_MONTHS.match(units)) and (calendar != "360_day" or match[1].lower() == "year"):
        months = numbers * (12 if match[1].lower() == "year" else 1) + int(match[3]) - 1
        whole = np.floor(months + 0.02).astype(np.int64)
        firsts = (whole + 12 * (int(match[2]) - 1970)).astype("M8[M]")
        day, hour, minute = (int(each or 0) for each in match.groups()[3:])
        lasts = (firsts + 1).astype("M8[D]") - 1
        days = np.minimum(firsts.astype("M8[D]") + max(day - 1, 0), lasts)
        days += np.rint(30 * np.maximum(months - whole, 0)).astype("m8[D]")
        return np.asarray(days + np.timedelta64(60 * hour + minute, "m"), "M8[us]")
    if _IN_WEEKS.match(units):
        numbers, units = 7 * numbers.astype(np.float64), _IN_WEEKS.sub("days ", units)
    calendar = "standard" if calendar == "utc" else calendar  # leap seconds are not counted
    try:
        coder = xr.coders.CFDatetimeCoder(time_unit="us")
        with warnings.catch_warnings(action="ignore"):  # that the year 1 is read as 0001
            coded = xr.Variable("t", numbers, {"units": units, "calendar": calendar})
            found = coder.decode(coded).to_numpy()
    except (ValueError, OverflowError):
        try:
            found = cftime.num2date(numbers, units, calendar)
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"its times, in {units!r} and the calendar {calendar!r}, are no dates ({error}); "
                "give start and step as numbers in those units"
            ) from None
    if found.dtype == object and calendar in ("standard", "gregorian", "proleptic_gregorian"):
        with suppress(ValueError):  # a leap day that only the Julian calendar had
            return np.array([each.isoformat() for each in found], dtype="M8[us]")
    return np.asarray(found)
