"""Covariances held as rows S, meaning SᵀS, so that they stay positive however singular."""

from collections.abc import Sequence

import numpy as np

from implicitda.models.arrays import Array

_ROUNDING = 1e-9
_UNDERFLOW = 1e-140


def triangle(rows: Array) -> Array:
    """The same covariance in no more rows than columns."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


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


def compress_by_spectrum(rows: Array, dropped: float, fewest: int, most: int) -> Array:
    """The rows that hold all but the share `dropped` of the variance, within `fewest` to `most`.

    Each variable counts by its own spread, so units do not matter.
    """
    rows = compress(rows, rows.shape[-1])
    if rows.shape[-2] <= (fewest if dropped else most):
        return rows
    spread = np.linalg.norm(rows, axis=-2, keepdims=True)
    scaled = rows / np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(scaled @ scaled.mT)
    tails = values.cumsum(axis=-1)
    needed = int((tails > dropped * tails[..., -1:]).sum(axis=-1).max())
    return np.asarray(vectors[..., -min(max(needed, fewest), most) :].mT @ rows)


def stacked(factors: Sequence[Array]) -> Array:
    """Join `(n, rows, m)` along n; rows of zeros make up a difference in rank."""
    longest = max(each.shape[1] for each in factors)
    if all(each.shape[1] == longest for each in factors):
        return np.concatenate(factors)
    return np.concatenate(
        [np.pad(each, ((0, 0), (0, longest - each.shape[1]), (0, 0))) for each in factors]
    )


def coordinates_of(rows: Array) -> Array:
    """`(m, rank)`: it takes a deviation with this covariance to standard normal coordinates.

    Each variable counts by its own spread, and the widest directions come first.
    """
    rows = compress(rows, rows.shape[1])
    spread = np.linalg.norm(rows, axis=0)
    spread[spread < _UNDERFLOW] = np.inf
    _, values, axes = np.linalg.svd(rows / spread, full_matrices=False)
    kept = values > _ROUNDING
    return np.asarray(axes[kept].T / values[kept] / spread[:, None])
