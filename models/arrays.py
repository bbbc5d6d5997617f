"""Array types, and checked conversion of what users pass as vectors and covariances."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from implicitda.models.errors import InputError, require

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

EIGENVALUE_THRESHOLD = 1e-12
_ROUNDING = 1e-8


def as_finite(name: str, value: Any) -> Array:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold only numbers, in rows of equal length") from None
    require(np.isfinite(array).all(), f"{name} holds NaN or infinity; give finite numbers")
    return array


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
    excess = np.abs(matrix - matrix.T) - _ROUNDING * np.outer(scale, scale)
    row, column = np.unravel_index(excess.argmax(), matrix.shape)
    require(
        excess[row, column] <= 0,
        f"{name} is not symmetric: [{row}][{column}] is {matrix[row, column]:g} but "
        f"[{column}][{row}] is {matrix[column, row]:g}; make them equal",
    )
    return (matrix + matrix.T) / 2


def covariance_factor(
    name: str, value: ArrayLike, size: int, threshold: float = EIGENVALUE_THRESHOLD
) -> Array:
    """Return G, `(size, rank)`, with G Gᵀ the covariance less its negligible directions.

    Eigenvalues up to `threshold` times the largest count as zero.
    """
    covariance = as_covariance(name, value, size)
    # Signs are judged on the correlations, so that a variable in small units cannot hide.
    scale = np.sqrt(np.abs(np.diag(covariance)))
    scale[scale == 0] = scale.max() or 1.0
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if values[0] < -_ROUNDING * max(values[-1], 1.0):
        raise InputError(
            f"{name} has a negative eigenvalue ({np.linalg.eigvalsh(covariance)[0]:.3g}); "
            "no variance may be negative and no correlation may exceed 1"
        )
    if threshold > EIGENVALUE_THRESHOLD:
        scale = np.ones(size)
        values, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(values > threshold * max(values[-1], 0.0))[::-1]
    factor: Array = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    factor[np.diag(covariance) == 0] = 0.0
    return factor


def times(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix` as one BLAS call, however many leading axes `rows` has."""
    leading = rows.shape[:-1]
    product = rows.reshape(prod(leading), rows.shape[-1]) @ matrix
    return product.reshape(*leading, matrix.shape[1])


def selection(name: str, indices: Sequence[int] | None, size: int) -> Array:
    """The rows of the identity at `indices`; by default all."""
    if indices is None:
        return np.eye(size)
    require(all(0 <= i < size for i in indices), f"{name} must list indices from 0 to {size - 1}")
    return np.eye(size)[list(indices)]


def covariance_roots(covariances: Array) -> Array:
    """Rows S with SᵀS each of `(..., m, m)`. They change smoothly with it, and keep its size."""
    scale = np.sqrt(np.abs(np.diagonal(covariances, axis1=-2, axis2=-1)))[..., None, :]
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariances / safe / safe.mT)
    require(
        values.min() >= -_ROUNDING * values.shape[-1],
        "noise_covariance has a negative eigenvalue; no variance may be negative and no "
        "correlation may exceed 1",
    )
    values[values < EIGENVALUE_THRESHOLD] = 0.0
    return np.asarray((vectors * np.sqrt(values)[..., None, :]) @ vectors.mT * scale)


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
