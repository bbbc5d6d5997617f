"""Mending and mixing the members of an ensemble."""

import numpy as np

from implicitda.filters.belief import DivergenceError
from implicitda.models.arrays import Array, Indices

# A member that is this many times the size of the others is on its way to overflowing.
_RUNAWAY = 100.0
_APART = 3.0
_LAYERS = 3


def sound_rows(
    members: Array,
    residuals: Array,
    is_linear: bool,
    rng: np.random.Generator,
    usual: float = np.inf,
    is_strict: bool = False,
) -> tuple[Indices, int]:
    """Each member's row, or another's if it blew up; and how many did.

    `usual` is how large a variable was before the run, if the model makes no great leaps. Unless
    the observation `is_linear`, a rare, huge response counts too: a regression sees nothing else.
    If it `is_strict`, less will do where the others are alike in size, as in a large state.
    """
    sound = np.isfinite(np.vecdot(members, members) + np.vecdot(residuals, residuals))
    if usual < np.inf and sound.any():
        sizes = np.maximum(members.max(axis=1), -members.min(axis=1))
        smaller = np.sort(sizes[sound])[sound.sum() // 4]
        limit = _RUNAWAY * max(usual, smaller)
        if is_strict and sizes[sound].max() > _APART * usual:
            middle = np.median(sizes[sound])
            limit = min(
                limit, max(_APART * max(usual, middle), middle + _RUNAWAY * (middle - smaller))
            )
        sound &= sizes <= limit
    if not is_linear and np.abs(residuals[sound]).max(initial=0) > _RUNAWAY:
        sizes = np.abs(residuals[sound])
        is_huge = (sizes > _RUNAWAY * (1 + np.quantile(sizes, 0.75, 0, method="lower"))).any(axis=1)
        sound[sound] = ~is_huge | (is_huge.sum() > max(len(sound) / 10, 1))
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


def random_rotation(count: int, rng: np.random.Generator) -> Array:
    """`(N, N)`. Mixing the members by it keeps their mean and covariance.

    Without some mixing, a deterministic analysis gathers the spread in a few outlying members.
    """
    frame, triangle = np.linalg.qr(rng.standard_normal((count - 1, count - 1)))
    inner = np.eye(count)
    inner[1:, 1:] = frame * np.sign(np.diag(triangle))
    return _mirrored(_mirrored(np.eye(count)) @ inner)


def turned(rows: Array, angle: float, rng: np.random.Generator) -> Array:
    """`(any, N)` after a slight rotation, which leaves a member like itself by `exp(-angle²/2)`."""
    rows, pairs = _mirrored(rows), (rows.shape[1] - 1) // 2
    cosine = np.exp(-(angle**2) / (2 * _LAYERS))
    cosine, sine = max(cosine, 0.5**0.5), min((1 - cosine**2) ** 0.5, 0.5**0.5)
    for _ in range(_LAYERS):
        first, second = 1 + rng.permutation(rows.shape[1] - 1)[: 2 * pairs].reshape(2, pairs)
        one, other = rows[:, first], rows[:, second]
        rows[:, first], rows[:, second] = cosine * one + sine * other, cosine * other - sine * one
    return _mirrored(rows)


def _mirrored(rows: Array) -> Array:
    """This reflection swaps the first member with the direction of the mean."""
    count = rows.shape[1]
    normal = np.full(count, count**-0.5) - np.eye(1, count)[0]
    return np.asarray(rows - np.outer(rows @ normal, 2 * normal / (normal @ normal)))
