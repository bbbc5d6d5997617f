"""Mending and mixing the members of an ensemble."""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.belief import DivergenceError
from implicitda.models.arrays import Array, Indices

# A member that is this many times the size of the others is on its way to overflowing.
_RUNAWAY = 100.0


def sound_rows(
    members: Array, residuals: Array, rng: np.random.Generator, usual: float = np.inf
) -> tuple[Indices, int]:
    """Each member's row, or another's if it blew up; and how many did.

    `usual` is how large a variable was before the run, if the model makes no great leaps.
    """
    sound = np.isfinite(np.vecdot(members, members) + np.vecdot(residuals, residuals))
    if usual < np.inf and sound.any():
        sizes = np.maximum(members.max(axis=1), -members.min(axis=1))
        smaller = np.sort(sizes[sound])[sound.sum() // 4]
        sound &= sizes <= _RUNAWAY * max(usual, smaller)
    if not sound.any():
        raise DivergenceError("every member blew up")
    rows = np.arange(len(sound))
    if not sound.all():
        rows = np.where(sound, rows, rng.choice(np.flatnonzero(sound), len(sound)))
    return rows, int((~sound).sum())


def rotated(anomalies: Array, rng: np.random.Generator) -> Array:
    """Anomalies with the same covariance and zero mean, in a uniformly random orientation."""
    count, size = anomalies.shape
    _, values, axes = np.linalg.svd(anomalies, full_matrices=False)
    rank = min(count - 1, size)
    normals = rng.standard_normal((count, rank))
    frame, triangle = np.linalg.qr(normals - normals.mean(axis=0))
    rotated: Array = frame * (np.sign(np.diag(triangle)) * values[:rank]) @ axes[:rank]
    return rotated


@dataclass(frozen=True, eq=False)
class Rotation:
    """A random mixing of members that keeps their mean and covariance.

    Without it, a deterministic analysis gathers the spread in a few outlying members. Where they
    outnumber the variables there is no `matrix`, since `rotated` is the quicker.
    """

    matrix: Array | None
    rng: np.random.Generator

    @classmethod
    def drawn(cls, count: int, rng: np.random.Generator, fields: Array | None) -> "Rotation":
        if fields is not None and fields.size < count**2:
            return cls(None, rng)
        frame, triangle = np.linalg.qr(rng.standard_normal((count - 1, count - 1)))
        inner = np.eye(count)
        inner[1:, 1:] = frame * np.sign(np.diag(triangle))
        # This reflection swaps the first member with the direction of the mean.
        normal = np.full(count, count**-0.5) - np.eye(1, count)[0]
        mirror = np.eye(count) - 2 * np.outer(normal, normal) / (normal @ normal)
        return cls(mirror @ inner @ mirror, rng)

    def applied(self, anomalies: Array) -> Array:
        """To `(..., members)`."""
        flat = anomalies.reshape(-1, anomalies.shape[-1])
        mixed = rotated(flat.T, self.rng).T if self.matrix is None else flat @ self.matrix
        return mixed.reshape(anomalies.shape)
