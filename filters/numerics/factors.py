"""Covariances held as rows S, meaning SᵀS, so that they stay positive however singular."""

import numpy as np

from implicitda.models.arrays import Array


def compress(rows: Array, rank: int) -> Array:
    """At most `rank` rows with the nearest covariance; exact if `rank` reaches the state's size.

    Works on `(..., rows, m)`.
    """
    count, size = rows.shape[-2:]
    if count <= min(rank, size):
        return rows
    if size <= rank:
        return np.asarray(np.linalg.qr(rows, mode="r"))
    if count <= size:
        return np.asarray(np.linalg.eigh(rows @ rows.mT).eigenvectors[..., -rank:].mT @ rows)
    values, vectors = np.linalg.eigh(rows.mT @ rows)
    return np.asarray(np.sqrt(np.maximum(values[..., -rank:, None], 0)) * vectors[..., -rank:].mT)
