"""Merging and splitting of Gaussian components. Both keep the mean and the covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from implicitda.filters.belief import Belief
from implicitda.filters.numerics.cost import Cost, Trajectory
from implicitda.filters.numerics.curvature import Curvature
from implicitda.filters.numerics.factors import stacked
from implicitda.filters.window import Window
from implicitda.models.arrays import Array, Indices

_NEGLIGIBLE_WEIGHT = 1e-9
# A direction is only split if that narrows it to less than this.
_WORTH_SPLITTING = 0.9


def merge(
    belief: Belief, count: int, shorten: Callable[[Array], Array], rng: np.random.Generator
) -> Belief:
    """Group neighbouring components into at most `count`, each with its group's moments.

    `shorten` cuts down the rows of a group's covariance.
    """
    assert belief.factors is not None
    if len(belief.weights) == 1:
        return belief
    kept = belief.weights > _NEGLIGIBLE_WEIGHT * belief.weights.max()
    centres, factors = belief.centres[kept], belief.factors[kept]
    weights = belief.weights[kept] / belief.weights[kept].sum()
    if len(weights) == 1:
        return Belief(centres, weights, factors)
    groups = _group(centres / np.where(belief.std > 0, belief.std, 1.0), weights, count, rng)
    members = [groups == group for group in np.unique(groups)]
    totals = np.array([weights[each].sum() for each in members])
    parts = [
        Belief(centres[each], weights[each] / total, factors[each])
        for each, total in zip(members, totals, strict=True)
    ]
    merged = stacked([shorten(part.factor())[None] for part in parts])
    return Belief(np.array([part.mean for part in parts]), totals, merged)


def _group(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Draw seeds by weight times squared distance from the earlier ones; join the nearest."""
    groups, nearest = np.zeros(len(points), dtype=np.intp), np.full(len(points), np.inf)
    chance = weights
    for group in range(count):
        if not chance.sum() > 0:
            break
        apart = points - points[rng.choice(len(points), p=chance / chance.sum())]
        distance = np.vecdot(apart, apart)
        groups[distance < nearest] = group
        nearest = np.minimum(nearest, distance)
        chance = weights * nearest
    return groups


@dataclass(frozen=True, eq=False)
class Children:
    """Gaussians `N(shifts[j], T²)` that, with the weights `shares`, have the moments of N(0, I).

    T scales the orthonormal `axes` `(q, d)` by `widths` and leaves the rest alone.
    """

    shifts: Array
    shares: Array
    axes: Array
    widths: Array

    @classmethod
    def unsplit(cls, size: int) -> "Children":
        return cls(np.zeros((1, size)), np.ones(1), np.zeros((0, size)), np.zeros(0))

    def narrow(self, vectors: Array) -> Array:
        """T applied to `(..., d)`."""
        return vectors - (vectors @ self.axes.T * (1 - self.widths)) @ self.axes


def split(sensitivity: Array, count: int, fineness: float, rng: np.random.Generator) -> Children:
    """Split the unknowns where they spread the forecast most; `sensitivity` is `(d, m)`.

    The widest directions are cut down to a common width, so a child has `count ** -fineness` of
    the volume. The children then both narrow and overlap as `count` grows.
    """
    size = len(sensitivity)
    principal = Curvature.of(sensitivity.T[None])
    order = np.argsort(-principal.gains[0])[: count - 1]
    spreads = np.sqrt(principal.gains[0, order])
    spreads = spreads[spreads > 1e-6 * spreads.max(initial=1e-40)]
    levels = (np.cumsum(np.log(spreads)) - fineness * np.log(count)) / np.arange(
        1, len(spreads) + 1
    )
    widths = np.exp(levels.max(initial=-np.inf)) / spreads
    widths = widths[widths < _WORTH_SPLITTING]
    if not widths.size:
        return Children.unsplit(size)
    axes = principal.rows[0, order[: len(widths)]] / spreads[: len(widths), None]
    points, shares = _normal_rule(count, len(widths), rng)
    return Children(points * np.sqrt(1 - widths**2) @ axes, shares, axes, widths)


def _normal_rule(count: int, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Evenly spread points, with weights that give them the first two moments of N(0, I).

    The points have the variance `1 + 2 / size` of an optimal quantiser. Equal weights would leave
    the tails bare, and bias every update by a surprising observation.
    """
    # scipy.special is slow to import, and most commands never get here.
    from scipy.special import ndtri

    # A lattice: in order on the first axis, by multiples of golden ratios on the rest.
    ratio = np.abs(np.roots([1, *[0] * (size - 2), -1, -1])).max() if size > 1 else 1.0
    cells = np.outer(np.arange(count), ratio ** -np.arange(float(size))) + rng.random(size)
    cells[:, 0] = np.arange(count)
    cells[:, 1:] %= 1
    points = ndtri((cells.argsort(axis=0).argsort(axis=0) + 0.5) / count)
    shares = np.exp(-np.vecdot(points, points) / size)
    shares /= shares.sum()
    root = np.sqrt(shares)[:, None]
    frame, triangle = np.linalg.qr(np.hstack([root, root * points]))
    return (frame * np.copysign(1.0, np.diag(triangle)) / root)[:, 1:], shares


class ChildCost(Cost):
    """F for the children of several parents, each in its own standard normal coordinates."""

    def __init__(self, window: Window, parents: Belief, families: list[Children]) -> None:
        assert parents.factors is not None
        lineage = np.repeat(np.arange(len(families)), [len(each.shifts) for each in families])
        super().__init__(window, parents.centres[lineage], parents.factors[lineage])
        self.weights = parents.weights[lineage] * np.hstack([each.shares for each in families])
        self._shifts = np.vstack([each.shifts for each in families])
        cuts = np.zeros((len(families), max(len(each.axes) for each in families), self.size))
        for cut, each in zip(cuts, families, strict=True):
            cut[: len(each.axes)] = np.sqrt(1 - each.widths)[:, None] * each.axes
        self._cuts = cuts[lineage]

    def take(self, rows: Indices) -> Self:
        if (part := super().take(rows)) is not self:
            part._shifts, part._cuts = self._shifts[rows], self._cuts[rows]
        return part

    def starts_at(self, points: Array) -> Array:
        return super().starts_at(self._shifts[:, None] + self._narrow(points))

    def outcomes(self, points: Array) -> tuple[Array, Array]:
        return super().outcomes(self._shifts[:, None] + self._narrow(points))

    def push(self, at: Trajectory, directions: Array) -> Array:
        return super().push(at, self._narrow(directions))

    def pull(self, at: Trajectory, covectors: Array) -> Array:
        return self._narrow(super().pull(at, covectors))

    def linearise(self, at: Trajectory) -> tuple[Array, list[Array]]:
        jacobian, sensitivities = super().linearise(at)
        return self._narrow(jacobian), [self._narrow(each.mT).mT for each in sensitivities]

    def origin(self, unknowns: Array) -> tuple[Array, Array]:
        shift, sensitivity = super().origin(self._increments(unknowns))
        return shift, self._narrow(sensitivity.mT).mT

    def _increments(self, unknowns: Array) -> Array:
        return self._shifts + self._narrow(unknowns[:, None])[:, 0]

    def _narrow(self, vectors: Array) -> Array:
        return vectors - vectors @ self._cuts.mT @ self._cuts if self._cuts.size else vectors
