"""From a covariance or a factor, in any form that users give, to its `Rows`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import (
    EIGENVALUE_THRESHOLD,
    ROUNDING,
    SMALL,
    Array,
    Indices,
    Sparse,
    as_covariance,
    as_finite,
    as_matrix,
    as_sparse,
    as_vector,
    is_sparse,
)
from implicitda.models.errors import InputError, require
from implicitda.models.uncertainty.rows import DenseRows, Rows, SparseRows
from implicitda.models.uncertainty.tapering import ModulatedRows

# Up to here a diagonal has its directions in the order of a dense one's, which twins rest on.
_ORDERED_AS_DENSE = 20_000
_NEGATIVE = "no variance may be negative and no correlation may exceed 1"


def as_rows(name: str, factor: Any, covariance: Any, size: int, threshold: float) -> Rows:
    if covariance is not None:
        require(factor is None, f"give {name}_factor or {name}_covariance, not both")
        name = f"{name}_covariance"
        covariance = as_compact_covariance(name, covariance, size)
        if is_sparse(covariance):
            return SparseRows(sparse_root(name, covariance, is_singular=True))
        if covariance.ndim == 1 and size > SMALL:
            return SparseRows(_diagonal_factor(name, covariance, threshold))
        return DenseRows(covariance_factor(name, covariance, size, threshold).T)
    if factor is None:
        return DenseRows(np.zeros((0, size)))
    if isinstance(factor, ModulatedRows):
        return factor
    if is_sparse(factor):
        matrix = as_sparse(f"{name}_factor", factor, size, None)
        if matrix.nnz:
            return SparseRows(matrix[:, np.unique(matrix.indices)])
        return DenseRows(np.zeros((0, size)))
    matrix = as_matrix(f"{name}_factor", factor, size, None)
    return DenseRows(np.ascontiguousarray(matrix[:, matrix.any(axis=0)]).T)


def as_compact_covariance(name: str, value: Any, size: int) -> Array | Sparse:
    """A number or a list as the diagonal, and a matrix as it is, unless it is small and sparse."""
    if not is_sparse(value):
        is_flat = as_finite(name, value).ndim < 2
        return as_vector(name, value, size) if is_flat else as_covariance(name, value, size)
    matrix = as_sparse(name, value, size, size)
    if matrix.nnz == np.count_nonzero(matrix.diagonal()):
        return matrix.diagonal()
    if size <= SMALL:
        return as_covariance(name, matrix.toarray(), size)
    is_symmetric = abs(matrix - matrix.T).max() <= ROUNDING * abs(matrix).max()
    require(is_symmetric, f"{name} is not symmetric; make it equal to its transpose")
    return matrix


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
    if values[0] < -ROUNDING * max(values[-1], 1.0):
        raise InputError(
            f"{name} has a negative eigenvalue ({np.linalg.eigvalsh(covariance)[0]:.3g}); "
            + _NEGATIVE
        )
    if threshold > EIGENVALUE_THRESHOLD:
        scale = np.ones(size)
        values, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(values > threshold * max(values[-1], 0.0))[::-1]
    factor: Array = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    factor[np.diag(covariance) == 0] = 0.0
    return factor


def _diagonal_factor(name: str, variances: Array, threshold: float) -> Sparse:
    """What `covariance_factor` gives for a diagonal, bit for bit."""
    require((variances >= 0).all(), f"{name} has a negative eigenvalue; {_NEGATIVE}")
    scale = np.sqrt(variances)
    if threshold > EIGENVALUE_THRESHOLD:
        scale = np.ones(len(scale))
    values = variances / np.where(scale > 0, scale * scale, 1.0)
    order = _as_lapack_sorts(values)
    kept = order[values[order] > threshold * values.max()][::-1]
    from scipy.sparse import csr_array

    entries = scale[kept] * np.sqrt(values[kept]), (kept, np.arange(len(kept)))
    return csr_array(entries, shape=(len(values), len(kept)))


def _as_lapack_sorts(values: Array) -> Indices:
    """By selection, which leaves equal values in an order of its own."""
    if len(values) > _ORDERED_AS_DENSE or (np.diff(values) >= 0).all():
        return np.argsort(values, kind="stable")
    values, order = values.copy(), np.arange(len(values))
    for first in range(len(values)):
        least = first + int(values[first:].argmin())
        values[least], order[first], order[least] = values[first], order[least], order[first]
    return order


def sparse_root(name: str, covariance: Sparse, is_singular: bool) -> Sparse:
    """G with G Gᵀ the covariance. It is triangular in an order that keeps it sparse.

    If it `is_singular`, or may be, a variance at the level of rounding is added.
    """
    from scipy.sparse import diags_array, eye_array
    from scipy.sparse.linalg import splu

    variances = covariance.diagonal()
    scale = np.sqrt(np.abs(variances))
    inverse = diags_array(1 / np.where(scale > 0, scale, 1.0))
    correlation = inverse @ covariance @ inverse + is_singular * 1e-10 * eye_array(len(scale))
    try:
        parts = splu(
            correlation.tocsc(),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        pivots = parts.U.diagonal()
        is_positive = (pivots > 0).all() and (parts.perm_r == parts.perm_c).all()
    except RuntimeError:
        is_positive = False
    require(
        is_positive,
        f"{name} has a {'' if is_singular else 'zero or '}negative eigenvalue; {_NEGATIVE}",
    )
    root = (parts.L @ diags_array(np.sqrt(pivots))).tocsr()[parts.perm_c][:, parts.perm_c]
    return (diags_array(scale) @ root).tocsr()


def covariance_roots(covariances: Array) -> Array:
    """Rows S with SᵀS each of `(..., m, m)`. They change smoothly with it, and keep its size."""
    scale = np.sqrt(np.abs(np.diagonal(covariances, axis1=-2, axis2=-1)))[..., None, :]
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariances / safe / safe.mT)
    require(
        values.min() >= -ROUNDING * values.shape[-1],
        f"noise_covariance has a negative eigenvalue; {_NEGATIVE}",
    )
    values[values < EIGENVALUE_THRESHOLD] = 0.0
    return np.asarray((vectors * np.sqrt(values)[..., None, :]) @ vectors.mT * scale)
