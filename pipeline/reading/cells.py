"""Matching the cells of two gridded variables by their dimensions and coordinates."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from implicitda.models.arrays import Indices, reordering
from implicitda.models.errors import InputError, require

_REMEDY = "put them on one grid, or make them plain arrays in the model's order"


def cells_of(variable: xr.DataArray, time: Hashable | None) -> xr.DataArray:
    """The numbers of the columns that one time's values make, with their coordinates."""
    sizes = {name: size for name, size in variable.sizes.items() if name != time}
    coordinates = {
        name: (each.dims, each.to_numpy())
        for name, each in variable.coords.items()
        if each.dims and time not in each.dims
    }
    numbers = np.arange(np.prod(list(sizes.values()), dtype=int)).reshape(*sizes.values(), -1)
    cells = xr.DataArray(numbers[..., 0], dims=list(sizes), name=variable.name)
    return cells.assign_coords(xr.Coordinates(coordinates, indexes={}))


def cell_order(have: xr.DataArray, want: xr.DataArray, other: str) -> Indices:
    """The columns of `have` in the order of `want`, which is `other`'s."""
    name = "the values" if have.name is None else repr(have.name)
    have, want = _squeezed(have, want), _squeezed(want, have)
    if set(have.dims) != set(want.dims):
        have = _renamed(have, want, f"the dimensions of {name} are not those in {other}")
    have = have.transpose(*want.dims)
    require(
        have.shape == want.shape,
        f"the shape of {name} is {have.shape}, and in {other} {want.shape}; {_REMEDY}",
    )
    shared = [each for each in want.coords if each in have.coords]
    for dimension in want.dims:
        along = [each for each in shared if want[each].dims == have[each].dims == (dimension,)]
        # A station's name says more than its number, which may just count the file's stations.
        for each in sorted(along, key=lambda each: each == dimension):
            is_unique = len(np.unique(want[each])) == want[each].size
            order = reordering(have[each].to_numpy(), want[each].to_numpy()) if is_unique else None
            if order is not None:
                have = have.isel({dimension: order})
                is_count = np.array_equal(want[dimension], np.arange(want.sizes[dimension]))
                shared = [e for e in shared if e != dimension or not is_count]
                break
    for each in shared:
        require(
            set(have[each].dims) == set(want[each].dims)
            and _agree(have[each].transpose(*want[each].dims), want[each]),
            f"the coordinate {each!r} of {name} is not that in {other}; {_REMEDY}",
        )
    return np.asarray(have.to_numpy().ravel(), np.intp)


def _squeezed(cells: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    lone = [name for name, size in cells.sizes.items() if size == 1 and name not in other.dims]
    return cells.squeeze(lone, drop=True)


def _renamed(have: xr.DataArray, want: xr.DataArray, refusal: str) -> xr.DataArray:
    """`latitude` is `lat` if it has its values; or, where either has none, if it has its place."""
    strange, free = (
        [e for e in one.dims if e not in two.dims] for one, two in ((have, want), (want, have))
    )
    require(len(strange) == len(free), f"{refusal}; {_REMEDY}")
    names: dict[Hashable, Hashable] = {}
    for name, same_place in zip(strange, free, strict=True):
        if name not in have.coords or same_place not in want.coords:
            fitting = [same_place]
        else:
            values = have[name].to_numpy()
            fitting = [e for e in free if reordering(values, want[e].to_numpy()) is not None]
            fitting = [e for e in fitting if str(e)[:3].lower() == str(name)[:3].lower()] or fitting
        if len(fitting) != 1 or fitting[0] in names.values():
            raise InputError(f"{refusal}; {_REMEDY}")
        names[name] = fitting[0]
    return have.rename(names)


def _agree(first: xr.DataArray, second: xr.DataArray) -> bool:
    one, other = first.to_numpy().ravel(), second.to_numpy().ravel()
    if one.dtype.kind == other.dtype.kind == "f" and np.allclose(one, other, 2e-7, 0, True):
        return True
    order = reordering(one, other)
    return order is not None and np.array_equal(order, np.arange(len(order)))
