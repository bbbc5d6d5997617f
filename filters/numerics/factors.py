"""Covariances held as rows S, meaning SᵀS, so that they stay positive however singular."""

from collections.abc import Sequence
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, deviations

ROUNDING = 1e-9
# It allows for derivatives by differences.
_CANCELLED = 1e-7
_UNDERFLOW = 1e-140
# So few directions are not worth cutting; and from so many on, a pivoted factor is worth its call.
_FEWEST = 16
_MANY_ROWS = 150
_SMALL_NUMBERS = 2000
_WIDE, _BLOCK = 400, 64


@cache
def _lapack() -> Any:
    """For one small matrix, numpy's wrappers take several times as long as the work."""
    return import_module("scipy.linalg.lapack")


@lru_cache(maxsize=16)
def _upper(shape: tuple[int, ...]) -> Array:
    return np.triu(np.ones(shape))


def triangle(rows: Array) -> Array:
    """The same covariance in no more rows than columns."""
    count, size = rows.shape[-2:]
    if count >= size >= _WIDE and rows.size == count * size:
        # The same reflections, in blocks that are factored recursively: twice as fast.
        upper: Array = _lapack().dgeqrt(_BLOCK, rows.reshape(count, size))[0][:size]
        return np.triu(upper)[(None,) * (rows.ndim - 2)]
    if not 0 < rows.size == count * size <= _SMALL_NUMBERS:
        return np.asarray(np.linalg.qr(rows, mode="r"))
    found: Array = _lapack().dgeqrf(rows.reshape(count, size))[0][:size]
    return np.multiply(found, _upper(found.shape), order="C")[(None,) * (rows.ndim - 2)]


def frame(count: int, size: int, rng: np.random.Generator) -> Array:
    """At most `count` random orthonormal rows. Times `sqrt(size)` they pass for normal draws."""
    normals = rng.standard_normal((size, min(count, size)))
    if normals.size > _SMALL_NUMBERS:
        return np.linalg.qr(normals).Q.T
    found: Array = _lapack().dorgqr(*_lapack().dgeqrf(normals)[:2])[0]
    return found.T


def compress(rows: Array, rank: int) -> Array:
    """At most `rank` rows with the nearest covariance; exact if `rank` reaches the state's size.

    Works on `(..., rows, m)`.
    """
    count, size = rows.shape[-2:]
    if count <= min(rank, size):
        return rows
    if size <= rank:
        return triangle(rows)
    if count <= size:
        return np.asarray(np.linalg.eigh(rows @ rows.mT).eigenvectors[..., -rank:].mT @ rows)
    values, vectors = np.linalg.eigh(rows.mT @ rows)
    return np.asarray(np.sqrt(np.maximum(values[..., -rank:, None], 0)) * vectors[..., -rank:].mT)


def compress_by_spectrum(rows: Array, dropped: float, most: int) -> Array:
    """The rows that hold all but the share `dropped` of the variance, and at most `most`.

    Each variable counts by its own spread, so units do not matter.
    """
    rows = compress(rows, rows.shape[-1])
    if rows.shape[-2] <= (_FEWEST if dropped else most):
        return rows
    spread = deviations(rows)[..., None, :]
    scaled = rows / np.where(spread > 0, spread, 1.0)
    gram = scaled @ scaled.mT
    is_large = dropped and gram.size == gram.shape[-1] ** 2 > _MANY_ROWS**2
    values, vectors = _leading_eigenpairs(gram, dropped / 10) if is_large else np.linalg.eigh(gram)
    tails = values.cumsum(axis=-1)
    needed = int((tails > dropped * tails[..., -1:]).sum(axis=-1).max())
    return np.asarray(vectors[..., -min(max(needed, _FEWEST), most) :].mT @ rows)


def _leading_eigenpairs(gram: Array, dropped: float) -> tuple[Array, Array]:
    """`eigh` of one matrix, in a pivoted Cholesky factor that lacks at most `dropped` of it."""
    *leading, count, _ = gram.shape
    square = gram.reshape(count, count)
    if not 0 < (total := np.trace(square)) < np.inf:
        return np.linalg.eigh(gram)
    factor, order, rank, _ = _lapack().dpstrf(square, tol=dropped * total / count)
    root = np.triu(factor[:rank])[:, np.argsort(order)]
    values, turns = np.linalg.eigh(root @ root.T)
    vectors = root.T @ (turns / np.sqrt(values))
    return values.reshape(*leading, rank), vectors.reshape(*leading, count, rank)


def stacked(factors: Sequence[Array]) -> Array:
    """Join `(n, rows, m)` along n; rows of zeros make up a difference in rank."""
    longest = max(each.shape[1] for each in factors)
    if all(each.shape[1] == longest for each in factors):
        return np.concatenate(factors)
    return np.concatenate(
        [np.pad(each, ((0, 0), (0, longest - each.shape[1]), (0, 0))) for each in factors]
    )


def cancelling_product(first: Array, second: Array) -> Array:
    """`first @ second`, with exact zeros where its terms cancel but for rounding."""
    product = first @ second
    return np.where(np.abs(product) > _CANCELLED * (np.abs(first) @ np.abs(second)), product, 0.0)


def coordinates_of(rows: Array, least: float = ROUNDING) -> Array:
    """`(m, rank)`: it takes a deviation with this covariance to standard normal coordinates.

    Each variable counts by its own spread, and the widest directions come first. Those narrower
    than `least` of that spread are left out.
    """
    rows = compress(rows, rows.shape[1])
    spread = np.linalg.norm(rows, axis=0)
    spread[spread < _UNDERFLOW] = np.inf
    _, values, axes = np.linalg.svd(rows / spread, full_matrices=False)
    kept = values > least
    return np.asarray(axes[kept].T / values[kept] / spread[:, None])
