"""Observations with their times, from arrays or labelled objects."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from implicitda.models.arrays import Array, Indices, reordering
from implicitda.models.errors import InputError, require, unknown
from implicitda.pipeline.reading.cells import cell_order, cells_of

Place = Callable[[int], str]
"""Names a row, for messages."""


@dataclass(frozen=True, eq=False)
class Series:
    """`values` is `(rows, k)`, with NaN for missing.

    `errors` and `inputs` have the same rows. With `may_count_rows`, the times are a pandas index of
    whole numbers with no name, which may be what is left of the rows' numbers. With `in_years`,
    they are dates that were written as decimal years. `names` are the values', if they have any.
    """

    times: NDArray[Any] | None
    values: Array
    place: Place = "index {}".format
    errors: Array | None = None
    inputs: Array | None = None
    may_count_rows: bool = False
    in_years: bool = False
    names: Sequence[str] = ()
    time_name: str = "time"

    def taken(self, rows: Indices) -> "Series":
        arrays = {name: getattr(self, name) for name in ("times", "values", "errors", "inputs")}
        kept: dict[str, Any] = {
            name: each[rows] for name, each in arrays.items() if each is not None
        }
        return replace(self, **kept, place=lambda row: self.place(int(rows[row])))


def normalised(name: object) -> str:
    """A column's name, whatever its case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def bare(name: object) -> str:
    """Likewise, and without the mark of a header that is written as a comment."""
    return normalised(name).lstrip("#% ")


def find_column(name: str, names: Sequence[str]) -> int:
    """An exact match wins, so that columns `x` and `X` can both be used."""
    exact = [index for index, each in enumerate(names) if each.strip() == name.strip()]
    found = exact or [i for i, each in enumerate(names) if bare(each) == bare(name)]
    require(found, unknown("column", name, filter(None, names[:50])))
    require(
        len(found) == 1,
        f"{len(found)} columns are called {name!r}; give the one that you mean by its number",
    )
    return found[0]


def as_series(observations: Any, ragged: bool = False) -> Series:
    """From an array, a pandas object indexed by time, or an xarray object."""
    if isinstance(observations, pd.Series | pd.DataFrame):
        index = observations.index
        if isinstance(index, pd.DatetimeIndex) and index.tz:
            index = index.tz_convert(None)
        is_unnamed = index.dtype.kind in "iu" and not index.name
        is_default = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
        times = None if is_unnamed and is_default else index.to_numpy()
        values = _numbers(observations.to_numpy(na_value=np.nan), ragged)
        names = list(map(str, observations.columns)) if observations.ndim == 2 else []
        return Series(times, values, may_count_rows=is_unnamed, names=names)
    if isinstance(observations, list | tuple) and _are_labelled(observations):
        first, *later = (cells_of(xr.DataArray(each), None) for each in observations)
        orders = [
            first.to_numpy().ravel(),
            *(cell_order(each, first, "the first row") for each in later),
        ]
        observations = [np.ravel(e)[order] for e, order in zip(observations, orders, strict=True)]
    if isinstance(observations, xr.DataArray):
        observations = observations.to_dataset(name="observations")
    if not isinstance(observations, xr.Dataset):
        return Series(None, _numbers(observations, ragged))
    variables = list(observations.data_vars.values())
    require(variables and variables[0].ndim, "the observations have no variable along time")
    dimension = "time" if "time" in observations.dims else variables[0].dims[0]
    labelled = dimension in observations.coords
    return Series(
        observations[dimension].to_numpy() if labelled else None, columns_of(variables, dimension)
    )


def _are_labelled(rows: Sequence[Any]) -> bool:
    """DataArrays of one size; rows of differing sizes have no cells in common."""
    return all(isinstance(e, xr.DataArray) for e in rows) and len({e.size for e in rows}) == 1


def aligned(given: Any, observations: Any, has_cells: bool) -> Any:
    """Errors or inputs, in the order of the observations, where both have the same labels."""
    if isinstance(given, pd.Series | pd.DataFrame) and isinstance(
        observations, pd.Series | pd.DataFrame
    ):
        for axis, (have, want) in enumerate(zip(given.axes, observations.axes, strict=False)):
            if (
                have.is_unique
                and len(have) == len(want)
                and set(have) == set(want)
                and (has_cells or not axis)
            ):
                given = given.take(have.get_indexer(want), axis=axis)  # type: ignore[arg-type]
        return given
    if isinstance(given, xr.Dataset) and isinstance(observations, xr.Dataset):
        names = list(observations.data_vars)
        pairs = zip(names if set(names) == set(given) else given, names, strict=False)
        if has_cells and len(given) == len(names):
            found = [aligned(given[own], observations[name], True) for own, name in pairs]
            return np.hstack([as_series(each).values for each in found])
    if isinstance(observations, xr.Dataset) and len(observations) == 1:
        [observations] = observations.data_vars.values()
    if not (isinstance(given, xr.DataArray) and isinstance(observations, xr.DataArray)):
        return given
    time = "time" if "time" in observations.dims else observations.dims[0]
    if time not in given.dims:
        return given
    if time in given.coords and time in observations.coords:
        order = reordering(given[time].to_numpy(), observations[time].to_numpy())
        given = given if order is None else given.isel({time: order})
    values = columns_of([given], time)
    if not has_cells or given.size != observations.size:
        return values
    cells = cells_of(given, time), cells_of(observations, time)
    return values[:, cell_order(*cells, "the observations")]


def columns_of(variables: Sequence[xr.DataArray], dimension: Any) -> Array:
    """Side by side; a variable with further dimensions gives several columns."""
    for each in variables:
        require(dimension in each.dims, f"{each.name!r} does not run along {dimension!r}")
        require(each.dtype.kind in "iufb", f"{each.name!r} must hold numbers")
    return np.hstack([_numbers(each.transpose(dimension, ...).to_numpy()) for each in variables])


def _numbers(values: Any, ragged: bool = False) -> Array:
    """A whole row may be one None or NaN. Short `ragged` rows lack their last values."""
    try:
        if isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object):
            values = _filled_up(values, ragged)
        array: Array = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InputError(
            "observations must be numbers, in rows of equal length unless the model has an "
            "observation_size"
        ) from None
    require(array.ndim and array.size, "there are no observations; give a row for each time")
    return array.reshape(len(array), -1)


def _filled_up(rows: Any, ragged: bool) -> list[Array]:
    flat = [np.ma.filled(np.ma.array(row, dtype=np.float64), np.nan).ravel() for row in rows]
    longest = max(map(len, flat), default=0)
    return [
        np.pad(row, (0, longest - len(row)), constant_values=np.nan)
        if len(row) < longest and (ragged or np.isnan(row).all())
        else row
        for row in flat
    ]


def show_time(time: Any) -> str:
    if isinstance(time, np.datetime64 | date):
        time = pd.Timestamp(time)
    return f"{time:.12g}" if isinstance(time, Real) else str(time).removesuffix(" 00:00:00")


def in_model_calendar(times: NDArray[Any]) -> bool:
    """Whether they are cftime's."""
    return times.dtype == object and len(times) > 0 and hasattr(times[0], "calendar")
