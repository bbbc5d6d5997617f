"""Weights in logarithms, systematic resampling, and jitter."""

from math import isfinite, log

import numpy as np

from implicitda.filters.belief import Belief, DivergenceError
from implicitda.filters.numerics.factors import compress
from implicitda.models.arrays import Array, Indices

# Above this, what underflows in a sum of weights does not matter.
_SAFE_TOTAL = 1e-30


def reweigh(
    weights: Array, log_increments: Array, is_positive: bool = True
) -> tuple[Array, float, int]:
    """The new weights, the log of the increments' weighted mean, and how many were lost.

    An increment that is not finite marks a particle that blew up; it gets weight zero. Unless
    the likelihood `is_positive` everywhere, minus infinity only says that the data rule it out.
    """
    if len(weights) == 1 and isfinite(lone := log_increments.item()):
        return weights, lone, 0
    if isfinite(log_increments.dot(log_increments)):
        most = float(log_increments[log_increments.argmax()])
        scaled = weights * np.exp(log_increments - most)
        if (total := float(np.add.reduce(scaled))) > _SAFE_TOTAL:
            return scaled / total, most + log(total), 0
    alive, sound = weights > 0, np.isfinite(log_increments)
    is_lost = alive & ~sound & (is_positive | ~np.isneginf(log_increments))
    if not (alive & sound).any():
        cause = "blew up" if is_lost[alive].all() else "has likelihood zero"
        raise DivergenceError(f"every particle {cause}")
    logs = np.full(len(weights), -np.inf)
    logs[alive & sound] = np.log(weights[alive & sound]) + log_increments[alive & sound]
    scaled = np.exp(logs - logs.max())
    total = scaled.sum()
    return scaled / total, float(logs.max() + np.log(total)), int(is_lost.sum())


def has_collapsed(weights: Array) -> bool:
    """Whether one of `weights`, and under 1% of the others, carry them all."""
    return len(weights) > 1 and bool(1 / weights.dot(weights) < 1 + 0.01 * (len(weights) - 1))


def survivors(weights: Array, count: int, offset: float) -> tuple[Indices, Indices]:
    """Systematic resampling: the particles that are drawn, and which of them each copy is of.

    The `count` positions are evenly spaced, and shifted by `offset` in [0, 1).
    """
    # Each particle's share ends at an edge, and the positions before it are counted. Equal edges
    # give a dead particle none, whatever the rounding.
    edges = weights.cumsum()
    last = edges.searchsorted(edges[-1])
    edges *= count / edges[-1]
    edges -= offset
    ends = np.zeros(len(weights) + 1, dtype=np.intp)
    np.ceil(edges, out=ends[1:], casting="unsafe")
    ends[last + 1 :] = count
    [drawn] = (ends[1:] > ends[:-1]).nonzero()
    is_first = np.zeros(count + 2, dtype=np.intp)
    is_first[ends] = 1
    is_first[0] = 0
    return drawn, is_first[:count].cumsum()


def systematic(weights: Array, count: int, offset: float) -> Indices:
    """The ancestor of each of those copies, in order."""
    drawn, lineage = survivors(weights, count, offset)
    return drawn[lineage]


def jittered(belief: Belief, ancestors: Indices, scale: float, rng: np.random.Generator) -> Array:
    """The resampled particles, with every duplicate moved by a kernel of the weighted covariance.

    The bandwidth is `scale * particles^(-1 / (state + 4))`.
    """
    particles = belief.centres[ancestors]
    count, size = particles.shape
    copies = np.bincount(ancestors)[ancestors] > 1
    unbiased = 1 / max(1 - 1 / belief.effective_size, 1 / count)
    kernel = (
        scale * count ** (-1 / (size + 4)) * np.sqrt(unbiased) * compress(belief.factor(), size)
    )
    particles[copies] += rng.standard_normal((copies.sum(), len(kernel))) @ kernel
    return particles
