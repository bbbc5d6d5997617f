"""Array types, and checked conversion of what users pass as vectors and covariances."""

import sys
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from implicitda.models.errors import InputError, require

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Sparse = Any
"""One of scipy's sparse arrays, which have no types."""

EIGENVALUE_THRESHOLD = 1e-12
ROUNDING = 1e-8
# Up to this many rows and columns, a dense matrix is the quicker.
SMALL = 200
_SHORT = 8
# A matrix that was not given dense is never made so past this many numbers.
MOST_DENSE_NUMBERS = 64_000_000


def as_numbers(name: str, value: Any) -> Array:
    refuse_mask(name, value)
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold only numbers, in rows of equal length") from None


def as_finite(name: str, value: Any) -> Array:
    array = as_numbers(name, value)
    require(np.isfinite(array).all(), f"{name} holds NaN or infinity; give finite numbers")
    return array


def refuse_mask(name: str, value: Any) -> None:
    """numpy would drop the mask, and take the fill values under it for numbers."""
    parts: Any = value if isinstance(value, list | tuple) else [value]
    masks = [each.mask for each in parts if isinstance(each, np.ma.MaskedArray)]
    if hidden := sum(map(np.count_nonzero, masks)):
        raise InputError(
            f"{name} is a masked array, with {hidden:,} of its values masked. Leave those cells "
            "out, as array.compressed() does, or give them numbers with array.filled(value)"
        )


def as_floats(value: Any, copy: bool | None = None) -> Array:
    """With NaN under any mask."""
    if type(value) is not np.ndarray and isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, np.asarray(value, np.float64))
    return np.array(value, np.float64, copy=copy)


def reordering(have: NDArray[Any], want: NDArray[Any]) -> Indices | None:
    """Indices that make `have[indices]` equal `want` but for rounding, if there are any."""
    if have.shape != want.shape:
        return None
    order = np.empty(len(want), np.intp)
    order[np.argsort(want, kind="stable")] = np.argsort(have, kind="stable")
    kinds = {have.dtype.kind, want.dtype.kind}
    if "f" not in kinds or kinds - set("iuf"):
        return order if np.array_equal(have[order], want) else None
    gaps = np.diff(np.unique(want[np.isfinite(want)]))
    slack = np.finfo(np.float32).eps * np.nanmax(np.abs(want), initial=0)
    slack = np.clip(slack, gaps.min() / 100, gaps.min() / 10) if gaps.size else slack
    return order if np.allclose(have[order], want, rtol=0, atol=slack, equal_nan=True) else None


def as_vector(name: str, value: ArrayLike, size: int | None = None) -> Array:
    """A finite vector. Where `size` is known, one number stands for all entries."""
    vector = as_finite(name, value)
    if size is not None and vector.ndim == 0:
        return np.full(size, vector)
    vector = np.atleast_1d(vector)
    wanted = "one or more" if size is None else size
    require(
        vector.ndim == 1 and vector.size > 0 and size in (None, vector.size),
        f"{name} has shape {vector.shape}; give a flat list of {wanted} numbers",
    )
    return vector


def as_matrix(name: str, value: ArrayLike, rows: int | None, columns: int | None) -> Array:
    """A finite matrix. A flat list is a row, or a column where only `rows` is known."""
    matrix = as_finite(name, value)
    given = matrix.shape
    matrix = matrix[:, None] if matrix.ndim == 1 and columns is None else np.atleast_2d(matrix)
    require(
        matrix.ndim == 2 and rows in (None, len(matrix)) and columns in (None, matrix.shape[1]),
        f"{name} has shape {given}; it must be ({rows or 'any'}, {columns or 'any'})",
    )
    return matrix


def as_covariance(name: str, value: ArrayLike, size: int) -> Array:
    """A symmetric matrix. A number or a flat list gives its diagonal."""
    if as_finite(name, value).ndim < 2:
        return np.diag(as_vector(name, value, size))
    matrix = as_matrix(name, value, size, size)
    scale = np.sqrt(np.abs(np.diag(matrix)))
    excess = np.abs(matrix - matrix.T) - ROUNDING * np.outer(scale, scale)
    row, column = np.unravel_index(excess.argmax(), matrix.shape)
    require(
        excess[row, column] <= 0,
        f"{name} is not symmetric: [{row}][{column}] is {matrix[row, column]:g} but "
        f"[{column}][{row}] is {matrix[column, row]:g}; make them equal",
    )
    return (matrix + matrix.T) / 2


def unit_rows(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.sqrt(np.vecdot(rows, rows))[..., None], 1e-150))


def times(rows: Array, matrix: Array | Sparse) -> Array:
    """`rows @ matrix` as one BLAS call, however many leading axes `rows` has."""
    is_small = type(matrix) is np.ndarray and matrix.size < SMALL
    product: Array
    if is_small and rows.size < SMALL:
        product = rows.dot(matrix)
        return product
    leading = rows.shape[:-1]
    flat = rows.reshape(prod(leading), rows.shape[-1])
    product = flat.dot(matrix) if is_small else flat @ matrix
    return product.reshape(*leading, matrix.shape[1])


def side_by_side(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def squares(rows: Array) -> Array:
    """Each row's squared length. `vecdot` makes a call for each, which is slow for short ones."""
    if rows.shape[-1] == 1:
        return rows[..., 0] ** 2
    is_quicker = rows.size < SMALL or rows.shape[-1] > _SHORT
    result: Array = np.vecdot(rows, rows) if is_quicker else np.einsum("...i,...i", rows, rows)
    return result


def deviations(rows: Array) -> Array:
    """Of each variable: `(..., rows, m) -> (..., m)`."""
    columns, is_small = rows.mT, rows.size < SMALL
    sums = np.vecdot(columns, columns) if is_small else np.einsum("...qm,...qm->...m", rows, rows)
    found: Array = np.sqrt(sums)
    return found


def less_row(rows: Array, row: Array) -> Array:
    """`rows - row`. numpy is slow along short rows, so those go column by column."""
    result: Array = np.subtract(rows, row, order="F" if len(row) <= _SHORT < len(rows) else "K")
    return result


class Sealed(np.ndarray[Any, np.dtype[np.float64]]):
    """A model's array whose parts were computed from it, so that a change in place would be lost.

    `model.noise_factor *= 2` makes a new array and assigns it, which does take effect.
    """

    @classmethod
    def of(cls, array: Array) -> Array:
        view = array.view(cls)
        view.flags.writeable = False
        return view

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))

    def __setitem__(self, key: Any, value: Any) -> None:
        require(
            self.flags.writeable,
            "a model's array cannot be changed in place; change a copy, and assign it to the model",
        )
        super().__setitem__(key, value)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        def plain(value: Any) -> Any:
            return value.view(np.ndarray) if isinstance(value, Sealed) else value

        targets = options.pop("out", ())
        if targets and not (targets[0] is inputs[0] is self and not self.flags.writeable):
            options["out"] = tuple(map(plain, targets))
        return getattr(ufunc, method)(*map(plain, inputs), **options)


def is_sparse(value: object) -> bool:
    """scipy.sparse is slow to import, and whoever made such a matrix has done so."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(value))


def as_sparse(name: str, value: Any, rows: int | None, columns: int | None) -> Sparse:
    from scipy.sparse import csr_array

    matrix = csr_array(value, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    require(np.isfinite(matrix.data).all(), f"{name} holds NaN or infinity; give finite numbers")
    require(
        matrix.ndim == 2 and rows in (None, matrix.shape[0]) and columns in (None, matrix.shape[1]),
        f"{name} has shape {matrix.shape}; it must be ({rows or 'any'}, {columns or 'any'})",
    )
    return matrix


def as_indices(name: str, indices: Any, size: int) -> Indices:
    refuse_mask(name, indices)
    found = np.atleast_1d(np.asarray(indices))
    require(
        found.ndim == 1
        and (found.dtype.kind in "iu" or not found.size)
        and ((found >= 0) & (found < size)).all(),
        f"{name} must list indices from 0 to {size - 1}",
    )
    return found.astype(np.intp)


def selection(name: str, indices: Sequence[int] | Indices | None, size: int) -> Array | Sparse:
    """The rows of the identity at `indices`, by default all; sparse, unless they are few."""
    chosen = np.arange(size) if indices is None else as_indices(name, indices, size)
    if len(chosen) * size <= SMALL**2:
        return (chosen[:, None] == np.arange(size)).astype(np.float64)
    from scipy.sparse import csr_array

    entries = np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1)
    return csr_array(entries, shape=(len(chosen), size))
