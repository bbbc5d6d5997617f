"""Importance sampling of a window, and the way from its weighted draws back to Gaussians.

Free draws come from the prior, and are weighed by the likelihood. Implicit draws come from the
Laplace approximation at each minimum of F, and are weighed by `exp(-F)` over its density.
"""

from itertools import combinations_with_replacement, pairwise
from math import log
from typing import NamedTuple

import numpy as np

from implicitda.filters.belief import Belief
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.curvature import Curvature
from implicitda.filters.numerics.quadratic import Quadratic
from implicitda.filters.numerics.resampling import survivors, systematic
from implicitda.filters.window import Window
from implicitda.models.arrays import Array, Indices, squares

# Every second pair of implicit draws is this much wider where the data decide, to cover a skew.
_WIDER = 2.5
_DRAWS_A_MINIMUM = 20
_MOST_NUMBERS = 20_000_000
_RIDGE = 1e-10
# The power of their weights by which components get draws, and points get seeds.
_TEMPERING = 2 / 3


class Draws(NamedTuple):
    """`path` `(1 + times, n, m)` has the window's start and its observation times.

    The mean of the weights estimates the likelihood. A draw that blew up has NaN for its own.
    `log_ratios` are the weights before the data: the prior's density over the proposal's.
    """

    path: Array
    log_weights: Array
    log_ratios: Array

    @classmethod
    def of(cls, window: Window, path: Array, log_ratios: Array) -> "Draws":
        pairs = zip(window.likelihoods, path[1:], strict=True)
        logs = log_ratios + sum(each.log_density(states) for each, states in pairs)
        return cls(path, np.where(np.isfinite(squares(path[-1])), logs, np.nan), log_ratios)

    def joined(self, other: "Draws") -> "Draws":
        return Draws(*map(np.hstack, zip(self, other, strict=True)))

    @property
    def effective_size(self) -> float:
        logs = self.log_weights[np.isfinite(self.log_weights)]
        weights = np.exp(logs - logs.max(initial=-np.inf))
        return float(weights.sum() ** 2 / weights.dot(weights)) if len(logs) else 0.0


def sampled(belief: Belief, count: int, rng: np.random.Generator) -> tuple[Array, Indices]:
    """States from a mixture, in opposite pairs around its centres, and their components."""
    assert belief.factors is not None
    chosen = systematic(belief.weights, -(-count // 2), rng.random())
    normals = rng.standard_normal((len(chosen), belief.factors.shape[1]))
    if len(belief.weights) == 1:
        moves = normals @ belief.factors[0]
    else:
        moves = np.einsum("nr,nrm->nm", normals, belief.factors.take(chosen, axis=0))
    centres = belief.centres.take(chosen, axis=0)
    return np.vstack([centres + moves, centres - moves]), np.tile(chosen, 2)


def free_draws(window: Window, belief: Belief, count: int, rng: np.random.Generator) -> Draws:
    """Light components get more than their share, so that the tails stay alive."""
    odds = belief.weights**_TEMPERING
    states, chosen = sampled(Belief(belief.centres, odds / odds.sum(), belief.factors), count, rng)
    path, ratios = [states], np.log(belief.weights * odds.sum() / odds)[chosen]
    for first, last in pairwise([0, *window.offsets]):
        path.append(window.free_run(path[-1], first, last, rng))
    return Draws.of(window, np.array(path), ratios)


def implicit_draws(
    cost: Cost, local: Quadratic, shares: Array, count: int, rng: np.random.Generator
) -> Draws | None:
    """Around the minima that the evidence favours. `shares` are the problems' prior weights."""
    logs = np.log(shares) + local.curvature.log_det_root - local.at.value + local.gain
    if not (cost.size and np.isfinite(logs).any()):
        return None
    odds = np.where(np.isfinite(logs), np.exp(logs - logs[np.isfinite(logs)].max()), 0.0)
    count = max(min(count, _MOST_NUMBERS // cost.size), _DRAWS_A_MINIMUM)
    slots = count // _DRAWS_A_MINIMUM
    rows = np.unique(systematic(odds, slots, rng.random()))
    chances = np.minimum(slots * odds[rows] / odds.sum(), 1.0)
    cost, narrow = cost.take(rows), local.curvature.take(rows)
    wide = Curvature(narrow.left, narrow.rows / _WIDER, narrow.gains / _WIDER**2)
    normals = rng.standard_normal((2, len(rows), count // len(rows) // 4, cost.size))
    moves = np.hstack([narrow.root(normals[0]), wide.root(normals[1])])
    moves = np.hstack([moves, -moves])
    points = (local.at.unknowns + local.step)[rows, None] + moves
    proposal = np.logaddexp(_log_density(narrow, moves), _log_density(wide, moves)) - log(2)
    ratios = np.log(len(rows) * shares[rows] / chances)[:, None] - proposal
    ratios -= np.vecdot(points, points) / 2
    path = np.concatenate([cost.starts_at(points)[None], cost.outcomes(points)[0]])
    return Draws.of(cost.window, path.reshape(len(path), ratios.size, -1), ratios.ravel())


def _log_density(curvature: Curvature, moves: Array) -> Array:
    along = moves @ curvature.rows.mT
    square = np.vecdot(moves, moves) + np.vecdot(along, along)
    return np.asarray(-square / 2 - curvature.log_det_root[:, None])


def regrouped(
    points: Belief, count: int, widening: float, shared: float, rng: np.random.Generator
) -> Belief:
    """At most `count` Gaussians, each with the moments of the points that are nearest to a seed.

    Each covariance gains the share `shared` of the whole one. It is multiplied by `widening` only
    in the directions that tell the groups apart; in any other, that would widen the whole belief.
    """
    weights, scale = points.weights, np.where(points.std > 0, points.std, 1.0)
    units = np.ascontiguousarray(points.centres.T) - points.mean[:, None]
    units /= scale[:, None]
    groups = _nearest(units, survivors(weights**_TEMPERING, count, rng.random())[0])
    groups = (np.bincount(groups) > 0).cumsum()[groups] - 1
    totals = np.bincount(groups, weights)
    within = weights / totals[groups]
    centres = np.array([np.bincount(groups, each) for each in within * units])
    apart = (units - centres.take(groups, axis=1)) * np.sqrt(within)
    covariances = np.empty((len(totals), len(units), len(units)))
    for row, column in combinations_with_replacement(range(len(units)), 2):
        covariances[:, row, column] = np.bincount(groups, apart[row] * apart[column])
        covariances[:, column, row] = covariances[:, row, column]
    whole = (units * weights) @ units.T
    resolved = np.linalg.solve(whole + _RIDGE * np.eye(len(units)), (centres * totals) @ centres.T)
    covariances += (widening - 1) * resolved.T @ covariances @ resolved + shared * whole
    values, axes = np.linalg.eigh(covariances)
    factors = np.sqrt(np.maximum(values, 0.0))[..., None] * axes.mT * points.std
    return Belief(points.mean + centres.T * scale, totals / totals.sum(), factors)


def _nearest(columns: Array, seeds: Indices) -> Indices:
    """For each of `columns`, which of those that are `seeds`. Single precision is twice as fast."""
    lifted = np.ones((len(columns) + 1, columns.shape[1]), np.float32)
    lifted[:-1] = columns
    chosen = lifted[:, seeds]
    chosen[-1] = -(chosen[:-1] ** 2).sum(axis=0) / 2
    return np.asarray((lifted.T @ chosen).argmax(axis=1))
