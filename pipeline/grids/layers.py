"""One variable of a grid: its dimensions, its mesh, its levels and its mask."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from implicitda.models.arrays import Array, Indices, Mask
from implicitda.models.errors import require
from implicitda.pipeline.grids.axes import coordinate_of
from implicitda.pipeline.grids.meshes import Mesh
from implicitda.pipeline.grids.units import Vertical

_OF_MEMBERS = ("member", "members", "ens", "ensemble", "realization", "realisation", "number")


@dataclass(frozen=True, eq=False)
class Layers:
    """`is_active` marks the cells that are in the state, along the variable's own `dims`.

    `across` are the mesh's dimensions. `levels` are None if it has no vertical coordinate.
    """

    name: str
    dims: tuple[Hashable, ...]
    attributes: Mapping[str, Any]
    is_active: Mask
    mesh: Mesh
    across: tuple[Hashable, ...]
    levels: Array | None
    vertical: Vertical

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.is_active))

    @property
    def depth(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    @property
    def surface(self) -> int:
        """The number of the level that is nearest to it."""
        if self.levels is None:
            return 0
        return int((-self.levels if self.vertical.is_air_pressure else abs(self.levels)).argmin())

    @cached_property
    def has_cells(self) -> Mask:
        """For each column."""
        return np.asarray(self.stacked(self.is_active).any(axis=0))

    def stacked(self, values: np.ndarray) -> np.ndarray:
        """From the variable's own dimensions to `(levels, columns)`."""
        ends = [self.dims.index(each) for each in self.across]
        return np.moveaxis(values, ends, range(-len(ends), 0)).reshape(self.depth, -1)

    def cells(self, levels: Indices, columns: Indices) -> Indices:
        """Their flat numbers in the variable's own array."""
        shape = self.is_active.shape
        strides = {name: prod(shape[axis + 1 :]) for axis, name in enumerate(self.dims)}
        places = np.unravel_index(columns, self.mesh.x.shape)
        cells = sum(strides[name] * each for name, each in zip(self.across, places, strict=True))
        upright = [e for e, size in zip(self.dims, shape, strict=True) if size > 1]
        return np.asarray(cells + levels * sum(strides[e] for e in upright if e not in self.across))

    def places(self, cells: Indices) -> tuple[Indices, Indices]:
        """The way back."""
        own = dict(zip(self.dims, np.unravel_index(cells, self.is_active.shape), strict=True))
        columns = np.ravel_multi_index([own.pop(each) for each in self.across], self.mesh.x.shape)
        return sum(own.values(), np.zeros_like(cells)), np.asarray(columns)


def layers_of(
    dataset: xr.Dataset,
    name: Hashable,
    horizontal: tuple[Hashable, Hashable],
    verticals: list[Hashable],
    is_active: Mask,
    meshes: dict[Any, Any],
    is_sphere: bool,
) -> Layers:
    """`meshes` are those of the variables before it, which it may share."""
    variable = dataset[name]
    if horizontal not in meshes:
        meshes[horizontal] = _mesh(dataset[horizontal[0]], dataset[horizontal[1]], is_sphere)
    mesh, across = meshes[horizontal]
    others = [each for each in variable.dims if each not in across]
    upright = [each for each in others if variable.sizes[each] > 1]
    require(
        len(upright) < 2 and not any(str(each).lower() in _OF_MEMBERS for each in upright),
        f"{name!r} runs along {' and '.join(map(repr, upright))} too; give one state, as with "
        f"dataset.isel({next(iter(upright), '')}=0)",
    )
    fitting = [e for e in verticals if dataset[e].dims == tuple(upright or dataset[e].dims)]
    along = coordinate_of(dataset, name, [e for e in fitting if upright or dataset[e].size == 1])
    along = next(iter(upright), None) if along is None else along
    levels, vertical = None, Vertical()
    if along is not None:
        levels, vertical = np.ravel(dataset[along]), Vertical.of(dataset[along])
        require(
            levels.dtype.kind in "iuf" and len(set(levels[np.isfinite(levels)])) == len(levels),
            f"the levels {along!r} of {name!r} must be numbers that all differ",
        )
        levels = _as_written(levels)
    found = Layers(
        str(name), variable.dims, dict(variable.attrs), is_active, mesh, across, levels, vertical
    )
    require(
        np.isfinite(mesh.points[found.has_cells]).all(),
        f"some cells of {name!r} have a value and no coordinates; mask them",
    )
    return found


def _as_written(values: np.ndarray) -> Array:
    """0.1 in single precision is 0.1."""
    if values.dtype == np.float32 and values.size < 100_000:
        values = values.astype(str)
    return values.astype(np.float64)


def _mesh(x: xr.DataArray, y: xr.DataArray, is_sphere: bool) -> tuple[Mesh, tuple[Hashable, ...]]:
    require(
        x.dtype.kind in "iuf" and y.dtype.kind in "iuf",
        f"the coordinates {x.name!r} and {y.name!r} must hold numbers",
    )
    scales = [
        180 / np.pi if is_sphere and "radian" in str(e.attrs.get("units")) else 1 for e in (y, x)
    ]
    plain = (
        xr.DataArray(s * _as_written(e.to_numpy()), dims=e.dims)
        for s, e in zip(scales, (y, x), strict=True)
    )
    ys, xs = xr.broadcast(*plain)
    require(xs.ndim <= 2, f"{x.name!r} and {y.name!r} must have at most two dimensions in all")
    require(
        not (is_sphere and (abs(ys) > 90.001).any()),
        f"the latitude {y.name!r} reaches {float(abs(ys).max()):g}; it may be swapped with "
        f"{x.name!r}",
    )
    for order in (xs.dims, xs.dims[::-1]) if xs.ndim == 2 else ():
        first, second = (each.transpose(*order).to_numpy() for each in (xs, ys))
        if (first == first[:1]).all() and (second == second[:, :1]).all():
            return Mesh(first, second, is_sphere, True), order
    return Mesh(xs.to_numpy(), ys.to_numpy(), is_sphere, False), xs.dims
