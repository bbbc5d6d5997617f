"""Climbing a log likelihood in few values, smooth or noisy, by the scores of its rows.

A round takes a value on each side along p axes, as one batch. Their differences, row by row, give
the slope and also the correlations of the information (Berndt, Hall, Hall and Hausman 1974), for
which sums alone would take p² values. A Newton step follows, and the next axes are those of the
curvature, long enough to stand out from the noise. All is in the parameters' free coordinates.

Those correlations are rough where the rows are few or the model is wrong. Where no polish follows,
a smooth surface is climbed with `corners`: one more value for each pair of axes measures them.
"""

from dataclasses import dataclass
from itertools import combinations
from math import sqrt

import numpy as np

from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.box import narrowed
from implicitda.pipeline.fitting.numerics.surface import NOISY, Surface, with_roughness

_FIRST_AXIS, _GROWTH, _RETRIES = 0.1, 4.0, 4
# In the free coordinates of a bounded parameter, before a line search lengthens it.
_LONGEST_STEP = 1.5
_DOUBLINGS = 8
# After a smaller gain, the noise is taken to be what it was.
_NEARBY = 30.0
# After a larger one, the curvature that was measured says nothing any more.
_FAR = 1e5
_WITHIN_REACH = 4.0


@dataclass(frozen=True, eq=False)
class Climb:
    """`rows` are a standard deviation long. The last round rose by `gain`."""

    centre: Array
    rows: Array
    height: float = -np.inf
    roughness: float = 0.0
    gain: float = 0.0
    is_done: bool = False

    @classmethod
    def starting(cls, surface: Surface, point: Array) -> "Climb":
        return cls(surface.box.free(point), _FIRST_AXIS / 2 * np.eye(len(point)))


def climbed(surface: Surface, climb: Climb, rounds: int, corners: bool = False) -> Climb:
    for _ in range(rounds):
        if not climb.is_done:
            climb = _round(surface, climb, corners)
    return climb


def _round(surface: Surface, climb: Climb, corners: bool) -> Climb:
    centre, size = climb.centre, len(climb.centre)
    height, noise = climb.height, climb.roughness
    if not 0 < climb.gain < _NEARBY:
        height, noise = with_roughness(surface, centre, climb.rows.sum(axis=0) / sqrt(size))
    if not np.isfinite(height):
        return Climb(centre, climb.rows, height, climb.roughness, is_done=True)
    wanted = max(2.0, 8 * noise)
    axes = narrowed(
        surface.box, climb.rows * sqrt(max(wanted, min(climb.gain / size, 10 * wanted)))
    )
    axes, terms = _around(surface, centre, axes, height, wanted)
    scores = np.subtract(*np.where(np.isfinite(terms.sum(axis=(0, 2)))[:, None], terms, 0.0)) / 2
    sides = terms.sum(axis=2)
    information = _information(scores, 2 * height - sides.sum(axis=0), noise)
    if corners and noise <= NOISY:
        information = _by_corners(surface, centre, axes, height, sides, information)
    slope = scores.sum(axis=1)
    step = np.linalg.solve(information, slope)
    expected = float(slope @ step) / 2
    move = step @ axes
    move /= max(np.abs(move * surface.box.is_bounded).max() / _LONGEST_STEP, 1.0)
    move, found = _along(surface, centre, move, height, expected, noise)
    if sides.max() > found + 2 * noise:
        side, axis = np.unravel_index(sides.argmax(), sides.shape)
        move, found = (1 - 2 * side) * axes[axis], float(sides.max())
    values, vectors = np.linalg.eigh(information)
    rows = vectors.T / np.sqrt(np.maximum(values, wanted / _GROWTH**2))[:, None] @ axes
    by_chance = noise**2 / 2 * np.trace(np.linalg.inv(information))
    is_done = min(expected, found - height + 3 * noise) < 0.05 + noise + by_chance
    is_done &= found - height < 0.5 + 3 * noise
    # A rough peak is measured afterwards, so a short step that went as foreseen needs no check.
    is_foreseen = abs(found - height - expected) < 2 * noise + expected / 4
    is_done |= noise > NOISY and expected < _WITHIN_REACH and is_foreseen
    sizes = np.where(surface.box.is_bounded, 1.0, np.abs(centre) + 1)
    # An axis that was too short to show any bend may hide a slope too.
    is_done &= not (np.linalg.norm(rows / sizes, axis=1)[values < wanted / _GROWTH**2] < 1).any()
    if found - height > _FAR:
        rows = (
            _FIRST_AXIS
            / 2
            * np.diag(np.where(surface.box.is_bounded, 1.0, np.abs(centre + move) + 1e-9))
        )
    return Climb(centre + move, rows, found, noise, max(found - height, 0.0), bool(is_done))


def _around(
    surface: Surface, centre: Array, axes: Array, height: float, wanted: float
) -> tuple[Array, Array]:
    """The axes, shortened where no parabola holds, and the terms `(2, p, rows)` at their ends."""
    axes, chosen, terms = axes.copy(), np.arange(len(axes)), None
    for tries in range(_RETRIES, -1, -1):
        found = surface.terms_at_free(centre + np.vstack([axes[chosen], -axes[chosen]]))
        found = found.reshape(2, len(chosen), -1)
        terms = found if terms is None else terms
        terms[:, chosen] = found
        sides = found.sum(axis=2) - height
        excess = -sides.sum(axis=0) / (30 * wanted + 3 * np.maximum(sides.max(axis=0), 0))
        if not (tries and (is_long := excess > 1).any()):
            break
        chosen = chosen[is_long]
        excess = excess[is_long, None]
        axes[chosen] /= np.where(np.isfinite(excess), np.minimum(np.sqrt(10 * excess), 30), 5)
    assert terms is not None
    return axes, terms


def _information(scores: Array, bends: Array, noise: float) -> Array:
    """Far from the peak the scores' squares are much too large, so a clear bend counts instead."""
    size, rows = len(scores), np.count_nonzero(scores.any(axis=0))
    products = scores @ scores.T
    squares = products.diagonal() + 1e-6
    bends = np.where(np.isfinite(bends), np.maximum(bends, 1e-6), squares + 1)
    trust = 1 / (1 + ((10 * noise + 1e-3) / bends) ** 2)
    roots = np.sqrt(bends**trust * squares ** (1 - trust))
    doubt = 0.01 + size / (size + rows) / 2
    correlations = (1 - doubt) * products / np.sqrt(np.outer(squares, squares))
    np.fill_diagonal(correlations, 1.0)
    return np.asarray(correlations * np.outer(roots, roots))


def _by_corners(
    surface: Surface, centre: Array, axes: Array, height: float, sides: Array, guess: Array
) -> Array:
    """The information by differences, made positive; or the `guess`, where the model fails."""
    found = np.diag(2 * height - sides.sum(axis=0))
    for one, other in combinations(range(len(axes)), 2):
        corner = surface.at_free(centre + axes[one] + axes[other])
        found[one, other] = found[other, one] = sides[0, one] + sides[0, other] - height - corner
    if not np.isfinite(found).all():
        return guess
    values, vectors = np.linalg.eigh(found)
    return np.asarray(vectors * np.maximum(abs(values), 1e-6) @ vectors.T)


def _along(
    surface: Surface, centre: Array, move: Array, height: float, expected: float, noise: float
) -> tuple[Array, float]:
    """A line search, which trusts the step where noise would hide its gain."""
    found = surface.at_free(centre + move)
    if found - height > max(expected, 1.0 + 5 * noise) or found - height > 30 * (1 + noise):
        for _ in range(_DOUBLINGS):
            if not (further := surface.at_free(centre + 2 * move)) > found:
                break
            move, found = 2 * move, further
    for _ in range(_RETRIES):
        if found > height - 2 * noise:
            return move, found
        found = surface.at_free(centre + (move := move / 3))
    return (move, found) if found > height else (0 * move, height)
