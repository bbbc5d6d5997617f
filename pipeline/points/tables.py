"""Points from a table: one row for each, or one for each place with a column for each variable."""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError, require, unknown
from implicitda.pipeline.points.features import of_dataset
from implicitda.pipeline.points.rows import Reading, as_rows
from implicitda.pipeline.reading.dates import read_dates
from implicitda.pipeline.reading.fills import mask_fills
from implicitda.pipeline.reading.formats.delimited import Table, open_table
from implicitda.pipeline.reading.formats.layout import is_value
from implicitda.pipeline.reading.formats.unpacking import Source
from implicitda.pipeline.reading.numerals import MISSING, proven_mark, read_numbers, usual_mark
from implicitda.pipeline.reading.series import Place, bare, in_model_calendar

ALIASES = {
    "time": ("time", "date", "datetime", "date_time", "timestamp"),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "long"),
    "variable": ("variable",),
    "value": ("value",),
    **{name: (name,) for name in ("x", "y", "error", "depth", "kind", "units", "evaluate")},
    "qc": ("qc", "flag", "quality"),
    "station": ("station", "platform", "station_id", "platform_number"),
}
ALIASES["depth"] += ("level", "z", "height")
_WORDS = ("variable", "kind", "units", "evaluate", "qc", "station")
_WITH_UNITS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_LONG = 1_000_000
_YES, _NO = {"true", "yes", "1", "1.0"}, {"false", "no", "0", "0.0", *MISSING}


def columns_by_role(names: Sequence[Any], reading: Reading) -> dict[str, Any]:
    called = {bare(each): each for each in reversed(names)}
    found = {k: next((called[e] for e in own if e in called), None) for k, own in ALIASES.items()}
    for role, name in reading.names.items():
        require(bare(name) in called, f"names: {unknown('column', name, map(str, names))}")
        found[role] = called[bare(name)]
    return {role: name for role, name in found.items() if name is not None}


def of_frame(table: pd.DataFrame, reading: Reading, place: Place = "row {}".format) -> pd.DataFrame:
    named = [each for each in table.index.names if each is not None and each not in table]
    table = table.reset_index(named) if named else table
    require(len(table), "there are no observations; give a row for each")
    require(table.columns.is_unique, "two columns have the same name; rename one")
    roles = columns_by_role(list(table.columns), reading)
    axes = (
        ("x", "y") if "lat" not in roles and "lon" not in roles and "x" in roles else ("lon", "lat")
    )
    is_long = "value" in roles or "variable" in roles
    for role in ("time", *axes, *("variable", "value") * is_long):
        require(
            role in roles,
            f"there is no column {role!r}, among {', '.join(map(str, table.columns[:20]))}. "
            "Points need time, lat, lon, variable, value and error; rename it, or set "
            f'names = {{ {role} = "..." }}',
        )
    times = _times(table[roles["time"]], reading, place)
    if not is_long:
        return of_dataset(_as_dataset(table, roles, times), reading)
    numeric = dict(zip("xy", axes, strict=True)) | {e: e for e in ("value", "error", "depth")}
    columns: dict[str, Any] = {
        name: _numbers(table[roles[role]], place) for name, role in numeric.items() if role in roles
    }
    columns |= {
        e: table[roles[e]].array for e in ("variable", "kind", "units", "station") if e in roles
    }
    if (
        "error" in columns
        and (is_wrong := (columns["error"] <= 0) & ~np.isnan(columns["value"])).any()
    ):
        raise InputError(
            f"{place(int(is_wrong.argmax()))} has the error {columns['error'][is_wrong][0]:g}; "
            "give a positive standard deviation"
        )
    if "qc" in roles:
        columns["is_flagged"] = reading.is_bad(table[roles["qc"]].to_numpy())
    if "evaluate" in roles:
        columns["is_evaluated"] = _truths(table[roles["evaluate"]], place)
    others = {str(e): table[e].array for e in table.columns if e not in roles.values()}
    found = as_rows(columns | {"time": times, "is_sphere": axes[0] == "lon"}, True)
    return found.assign(**{name: each for name, each in others.items() if name not in found})


def _as_dataset(table: pd.DataFrame, roles: dict[str, Any], times: Any) -> xr.Dataset:
    units = table.attrs.get("units", {})
    own = {name: role for role, name in roles.items() if role in ("time", "lat", "lon", "station")}
    return xr.Dataset(
        {
            own.get(name, str(name)): (
                "row",
                times
                if name == roles["time"]
                else np.asarray(each, float if each.dtype.kind in "iu" else None),
                {"units": units[name]} if units.get(name) else {},
            )
            for name, each in table.items()
        }
    )


def _times(column: pd.Series, reading: Reading, place: Place) -> Any:
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    known = column.dropna()
    if in_model_calendar(known.to_numpy()[:1]):
        return column.to_numpy()
    if column.dtype.kind == "M" or not isinstance(next(iter(known), None), str):
        try:
            return _in_utc(pd.to_datetime(column, utc=True))
        except (TypeError, ValueError):
            raise InputError("the times must be numbers or dates") from None
    layout = reading.options.date_format
    if not layout and re.match(r"\d{4}-\d\d-\d\d", known.iloc[0]):
        with suppress(ValueError):
            return _in_utc(pd.to_datetime(column, format="ISO8601", utc=True))
    codes, distinct = pd.factorize(column.where(~column.isin(MISSING)))
    dates = read_dates(distinct.tolist(), layout, lambda each: place(int((codes == each).argmax())))
    return np.append(dates, np.datetime64("NaT"))[codes]


def _in_utc(dates: pd.Series) -> Any:
    return dates.dt.tz_convert(None).dt.as_unit("us").to_numpy()


def _numbers(column: pd.Series, place: Place) -> Array:
    found = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan, copy=True)
    if (is_wrong := np.isinf(found) | (np.isnan(found) & column.notna().to_numpy())).any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"{place(row)}: {str(column.iloc[row])!r} in {column.name!r} is no finite number; "
            "correct it, or mark it as missing"
        )
    return found


def _truths(column: pd.Series, place: Place) -> Any:
    words = column.astype(object).where(column.notna(), "").astype(str).str.lower()
    if (is_wrong := ~words.isin(_YES | _NO)).any():
        raise InputError(f"{place(int(is_wrong.argmax()))}: evaluate must be true or false")
    return words.isin(_YES).to_numpy()


def of_text(source: Source, reading: Reading) -> pd.DataFrame:
    table = open_table(source, reading.options, list(reading.names.values()))
    require(table.layout.header, "it has no header; name the columns time, lat, lon, and so on")
    names, units = _header(table)
    roles = columns_by_role(names, reading)
    if "time" in roles and table.layout.skipped > 1:  # by their look, odd first rows pass for notes
        table = open_table(
            source, reading.options, [table.layout.header[names.index(roles["time"])]]
        )
    if len(table.text) > _LONG and not (reading.options.fills or reading.options.decimal):
        with suppress(ValueError):
            return of_frame(_plain(table, names, units, roles), reading)
    time = names.index(roles["time"]) if "time" in roles else None
    lines, cells = table.columns(range(len(names)), time)

    def place(row: int, column: str = "") -> str:
        return f"row {lines[row]}" + f", column {column!r}" * bool(column)

    words, options = [roles[each] for each in _WORDS if each in roles], reading.options
    proven = (
        proven_mark(e[:1000]) for name, e in zip(names, cells, strict=True) if name not in words
    )
    mark, columns = options.decimal or next(filter(None, proven), None), dict[str, Any]()
    for name in names:
        own, where = cells.pop(0), partial(place, column=name)
        first = next((each for each in own if each.lower() not in MISSING), "0")
        is_date = name == roles.get("time") and (
            options.date_format or re.search(r"\d[-/:T]|\..*\.|[a-z]{3}", first)
        )
        if name in words or is_date or not (name in roles.values() or is_value(first)):
            columns[name] = pd.Series(own, dtype=object)
            continue
        try:
            decimal = mark or usual_mark(own, table.layout.delimiter, where)
            columns[name] = read_numbers(own, decimal, options.fills, where)
            mask_fills(columns[name], options.fills)
        except InputError:
            if name in roles.values():
                raise
            columns[name] = pd.Series(own, dtype=object)
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs["units"] = dict(zip(names, units, strict=True))
    return of_frame(frame, reading, place)


def _plain(table: Table, names: list[str], units: list[str], roles: dict[str, Any]) -> pd.DataFrame:
    """By pandas, which is ten times as quick. It raises `ValueError` on anything unusual."""
    if table.layout.delimiter not in ",\t":
        raise ValueError
    frame = pd.read_csv(
        io.BytesIO(table.text.encode()),
        sep=table.layout.delimiter,
        skiprows=table.layout.skipped,
        header=None,
        dtype={names.index(roles[each]): object for each in _WORDS if each in roles},
        keep_default_na=False,
        na_values=["", "NaN", "nan"],
        float_precision="round_trip",
        low_memory=False,
    ).set_axis(names, axis=1)
    frame.attrs["units"] = dict(zip(names, units, strict=True))
    return frame


def _header(table: Table) -> tuple[list[str], list[str]]:
    """The names and the units, which ERDDAP writes in brackets or in a second row."""
    header, layout = table.layout.header, table.layout
    matches = [_WITH_UNITS.fullmatch(each) for each in header]
    names = [match[1] if match else each for match, each in zip(matches, header, strict=True)]
    names = [each or f"column {index}" for index, each in enumerate(names, 1)]
    units = [match[2] if match else "" for match in matches]
    for line in table.text[:100_000].split("\n")[max(layout.skipped - 1, 0) : layout.skipped + 1]:
        row = [each.strip('" \r') for each in line.split(layout.delimiter)]
        units = row if "UTC" in row and len(row) == len(names) else units
    require(len(set(names)) == len(names), "two columns have the same name; rename one")
    return names, units
