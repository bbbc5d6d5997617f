"""A state as variables of a NetCDF file.

The netCDF4 package packs, casts and masks without a word, so here it only moves the stored numbers.
"""

import threading
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from implicitda.models.arrays import Array, Mask, reordering
from implicitda.models.external.classic import check_whole

# The netCDF library is not safe among threads.
_lock = threading.Lock()
_SINGLE = np.finfo(np.float32)


class OutOfRangeError(Exception):
    """The file cannot hold this state, though it may hold others."""


@dataclass(frozen=True, eq=False)
class Layout:
    """A variable's dimensions, in order, with any coordinates; and the `extremes` of its values.

    If only some of its `cells` are in the state, they are marked along its flat array.
    """

    axes: Mapping[str, Array | None]
    size: int
    extremes: Array
    cells: Mask | None = None


Layouts = Mapping[str, Layout]

Masks = Mapping[str, tuple[Sequence[Hashable], Mask]]
"""A grid's variables, each with its dimensions and the cells that are in the state."""


def write_variables(path: Path, state: Array, fields: Mapping[str, int], masks: Masks) -> Layouts:
    """A file that is there already keeps all but these variables' values."""
    parts = np.split(state, np.cumsum(list(fields.values()))[:-1])
    with opened(path, "r+" if path.exists() else "w") as file:
        found = {}
        for name, values in zip(fields, parts, strict=True):
            if name not in file.variables:
                if masks:
                    raise ValueError(f"it has no variable {name}")
                file.createVariable(name, "f8", file.createDimension(f"n_{name}", len(values)))
            cells = _cells(file[name], masks, len(values))
            _write(file[name], values, cells)
            found[name] = _layout(file[name], values, cells)
        return found


def read_variables(path: Path, fields: Mapping[str, int], like: Layouts) -> Array:
    """With NaN for what is missing. Cells are put in the order that they have in `like`."""
    with opened(path, "r") as file:
        if absent := [name for name in fields if name not in file.variables]:
            raise ValueError(f"it has no variable {absent[0]}")
        return np.concatenate([_read(file[name], like.get(name)).ravel() for name in fields])


def layouts_in(path: Path, fields: Mapping[str, int], masks: Masks | None) -> Layouts:
    """With no `masks`, not even empty ones, every cell counts."""
    with opened(path, "r") as file:
        found = {}
        for each in (file[name] for name in fields if name in file.variables and file[name].size):
            cells = None if masks is None else _cells(each, masks, fields[each.name])
            found[each.name] = _layout(each, np.zeros(0), cells)
        return found


def _cells(variable: Any, masks: Masks, count: int) -> Mask | None:
    """Those of a grid, in the last record. Or else those with a value, if `count` allows."""
    if variable.name in masks:
        dims, mask = masks[variable.name]
        own = [e for e in variable.dimensions if e in dims]
        last = tuple(slice(None) if each in dims else -1 for each in variable.dimensions)
        cells = np.zeros(variable.shape, bool)
        if own != list(dims) or not cells.size or cells[last].shape != mask.shape:
            raise ValueError(
                f"its {variable.name} has the dimensions {variable.dimensions} of "
                f"{variable.shape}, and the grid's has {tuple(dims)} of {mask.shape}"
            )
        cells[last] = mask
        return cells.ravel()
    if count == variable.size or not variable.size:
        return None
    has_value = np.isfinite(Packing.of(variable).unpacked(variable[...])).ravel()
    return has_value if has_value.any() and count in (0, has_value.sum()) else None


@contextmanager
def opened(path: Path, mode: Literal["r", "r+", "w"]) -> Iterator[Any]:
    import netCDF4

    if mode != "w":
        check_whole(path)
    try:
        with _lock, netCDF4.Dataset(path, mode, format="NETCDF3_64BIT_OFFSET") as file:
            file.set_auto_maskandscale(False)
            with np.errstate(all="ignore"):
                yield file
    except RuntimeError as error:
        raise ValueError(f"{error}; it may be cut short or damaged") from None
    except OSError as error:
        if (error.errno or 0) >= 0:  # the library's own codes are negative
            raise
        raise ValueError(f"{error.strerror}; it may be cut short or damaged") from None


@dataclass(frozen=True, eq=False)
class Packing:
    """`value = scale * stored + offset`, by the CF conventions, unless `stored` is a fill value."""

    dtype: np.dtype[Any]
    scale: float
    offset: float
    fills: NDArray[Any]

    @classmethod
    def of(cls, variable: Any, attributes: Mapping[Any, Any] | None = None) -> "Packing":
        from netCDF4 import default_fillvals

        given = vars(variable) if attributes is None else attributes
        if (dtype := np.dtype(variable.dtype).newbyteorder("=")).kind not in "iuf":
            raise ValueError(f"its {variable.name} does not hold numbers")
        default: Any = default_fillvals.get(dtype.str[1:], []) if dtype.itemsize > 1 else []
        named = map(np.ravel, (given.get("_FillValue", default), given.get("missing_value", [])))
        fills = np.concatenate([each.astype(dtype) for each in named if each.dtype.kind in "iuf"])
        if dtype.kind == "i" and str(given.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
        scale, offset = given.get("scale_factor", 1.0), given.get("add_offset", 0.0)
        return cls(dtype, float(scale), float(offset), fills.view(dtype))

    @property
    def is_plain(self) -> bool:
        return (self.scale, self.offset) == (1, 0)

    def unpacked(self, stored: Any, kind: Any = np.float64) -> Array:
        numbers = np.asarray(stored).astype(self.dtype, copy=False)
        values: Array = numbers.astype(kind)
        if not self.is_plain:
            values = np.asarray(values * self.scale + self.offset)
        values[np.isin(numbers, self.fills)] = np.nan
        return values

    def nearest(self, values: Array) -> tuple[NDArray[Any], int]:
        """The stored numbers that are nearest to `values`, and how many lay beyond their range."""
        stored = values if self.is_plain else (values - self.offset) / self.scale
        if self.dtype.kind == "f":
            return stored.astype(self.dtype, copy=False), 0
        low, high = np.iinfo(self.dtype).min, np.iinfo(self.dtype).max
        held = np.clip(rounded := np.rint(stored), low, high).astype(self.dtype)
        while (is_fill := np.isin(held, self.fills)).any():
            inwards = np.where(held[is_fill] > (low + high) // 2, -1, 1)
            held[is_fill] = held[is_fill] + inwards
        return held, int(np.count_nonzero(np.abs(held - rounded) > 1))


def _write(variable: Any, values: Array, cells: Mask | None) -> None:
    name, packing = variable.name, Packing.of(variable)
    shape = tuple(max(each, 1) for each in variable.shape)  # it may have no record yet
    if not variable.size and variable.ndim == 1:
        shape = values.shape
    if cells is None and np.prod(shape) != len(values):
        raise ValueError(f"its {name} has {np.prod(shape):.0f} values, not {len(values)}")
    stored, is_whole = (values - packing.offset) / packing.scale, packing.dtype.kind != "f"
    limits: Any = np.iinfo(packing.dtype) if is_whole else np.finfo(packing.dtype)
    rounded = np.rint(stored) if is_whole else stored
    if is_whole and packing.scale == 1 and (broken := np.abs(rounded - stored) > 1e-9).any():
        raise ValueError(
            f"its {name} holds only whole numbers, and the state has {values[broken][0]:g}; "
            "store it as float or double"
        )
    if (beyond := (rounded < float(limits.min)) | (rounded >= float(limits.max) + 1)).any():
        low, high = sorted(
            float(e) * packing.scale + packing.offset for e in (limits.min, limits.max)
        )
        raise OutOfRangeError(
            f"{name} is {values[beyond][0]:g}, and as a {'packed ' * (packing.scale != 1)}"
            f"{packing.dtype} its range is {low:g} to {high:g}; store it as double, with no packing"
        )
    whole = numbers = rounded.astype(packing.dtype).astype(variable.dtype)
    if cells is not None:
        whole = np.array(variable[...]).ravel()
        whole[cells] = numbers
    variable[...] = whole.reshape(shape)
    kept = packing.unpacked(variable[...]).ravel()[slice(None) if cells is None else cells]
    if np.isnan(kept).any():
        raise OutOfRangeError(
            f"{name} is {values[np.isnan(kept)][0]:g}, which is stored as its fill value; give it "
            "another _FillValue"
        )
    if np.abs(kept - values).max() > _SINGLE.eps * np.abs(values).max():
        step = f"packed in steps of {abs(packing.scale):.2g}" if is_whole else "kept to few digits"
        warnings.warn(
            f"{name} is {step} in the program's file, so each state is rounded; to avoid that, "
            "store it as double, with no packing",
            stacklevel=1,
        )


def _read(variable: Any, like: Layout | None) -> Array:
    packing = Packing.of(variable)
    values = packing.unpacked(variable[...])
    if like is not None:
        if values.size != like.size:
            raise ValueError(f"its {variable.name} has {values.size} values, not {like.size}")
        values = _arranged(values, _layout(variable, np.zeros(0)), like)
        values = values if like.cells is None else values.ravel()[like.cells]
    # A state may stray past a valid range. What lies far outside it marks a missing value.
    low, high = _valid_range(variable, packing)
    usual = values[(values >= low) & (values <= high)]
    usual = np.concatenate([[low, high], _extremes(usual), like.extremes if like else []])
    if (usual := _extremes(usual[np.isfinite(usual)])).size:
        margin = np.ptp(usual) or np.abs(usual).max() or 1.0
        is_far = (values < min(low, usual[0]) - margin) | (values > max(high, usual[1]) + margin)
        if is_far.any():
            raise ValueError(
                f"its {variable.name} has {values[is_far][0]:g}, far outside its valid range"
            )
    return values


def _valid_range(variable: Any, packing: Packing) -> list[float]:
    given = vars(variable)
    ends = np.ravel(given.get("valid_range", []))
    if len(ends) != 2:
        ends = np.array([given.get("valid_min", -np.inf), given.get("valid_max", np.inf)])
    if ends.dtype.kind not in "iuf":
        return [-np.inf, np.inf]
    if ends.dtype.kind == "i":
        ends = ends.astype(packing.dtype)
    # A range is in packed units, unless its type shows that it cannot be.
    kinds = {np.asarray(given[key]).dtype.kind for key in given if key.startswith("valid_")}
    if "f" in kinds and packing.dtype.kind != "f":
        return sorted(map(float, ends))
    return sorted(float(each) * packing.scale + packing.offset for each in ends)


def _extremes(values: Array) -> Array:
    return np.array([values.min(), values.max()] if values.size else [])


def _layout(variable: Any, values: Array, cells: Mask | None = None) -> Layout:
    axes: dict[str, Array | None] = {}
    for name, length in zip(variable.dimensions, variable.shape, strict=True):
        along = variable.group().variables.get(name)
        is_coordinate = along is not None and along is not variable and along.shape == (length,)
        axes[name] = np.asarray(along[:]) if is_coordinate else None
    return Layout(axes, variable.size, _extremes(values), cells)


def _arranged(values: Array, found: Layout, wanted: Layout) -> Array:
    """Dimensions are matched by name, and cells by their coordinates."""
    names = list(found.axes)
    if len(names) != values.ndim:
        return values
    for axis, (name, have) in enumerate(found.axes.items()):
        want = wanted.axes.get(name)
        if have is not None and want is not None and (order := reordering(have, want)) is not None:
            values = values.take(order, axis)
    long = [name for name, length in zip(names, values.shape, strict=True) if length > 1]
    if not set(long) <= set(wanted.axes):
        return values
    return values.squeeze().transpose([long.index(name) for name in wanted.axes if name in long])
