"""Estimates within bounds. Gaussians are truncated, and members moved so that their mean stays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from implicitda.filters.belief import Belief
from implicitda.filters.quantiles import as_levels, by_bisection
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array, deviations
from implicitda.models.uncertainty.bounds import Bounds, TruncatedNormal

_TAIL = 8.0


def members_within(members: Array, bounds: Bounds) -> Array:
    """Where some are outside, all are bent away from the bound, in their order.

    They are then drawn towards it until the mean is what it was. A mean that is outside, or nearly
    so, moves in by the members' mean excess, but no further than that of a truncated normal.
    """
    if not (is_crossed := bounds.is_outside(members).any(axis=0)).any():
        return members
    found, own = members.copy(), bounds.of(is_crossed)
    values = members[:, is_crossed]
    for sign, edges in ((1.0, own.lower), (-1.0, own.upper)):
        columns = np.flatnonzero((sign * (values - edges) < 0).any(axis=0))
        values[:, columns] = edges[columns] + sign * _positive(sign * (values - edges)[:, columns])
    found[:, is_crossed] = own.clipped(values)
    return found


def _positive(values: Array) -> Array:
    mean, excess = values.mean(axis=0), np.maximum(-values, 0.0).mean(axis=0)
    half_line = Bounds(np.zeros_like(mean), np.full_like(mean, np.inf))
    truncated = TruncatedNormal(mean, values.std(axis=0), half_line).moments()[0]
    bent = excess * np.logaddexp(0.0, values / excess)
    return np.asarray(bent * (np.maximum(mean, np.minimum(excess, truncated)) / bent.mean(axis=0)))


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class Truncated(Belief):
    """The Gaussians of `whole`, with each variable cut off at its `lower` and `upper` bound.

    Its own centres and factors have the means and the deviations of what is left.
    """

    whole: Belief
    lower: Array
    upper: Array

    @classmethod
    def of(cls, whole: Belief, bounds: Bounds) -> Belief:
        whole = whole.support
        assert whole.factors is not None
        std, centres, factors = (
            deviations(whole.factors),
            whole.centres.copy(),
            whole.factors.copy(),
        )
        is_felt = (
            bounds.is_outside(centres - _TAIL * std) | bounds.is_outside(centres + _TAIL * std)
        ).any(axis=0)
        if not is_felt.any():
            return whole
        normal = TruncatedNormal(centres[:, is_felt], std[:, is_felt], bounds.of(is_felt))
        centres[:, is_felt], narrowed = normal.moments()
        factors[..., is_felt] *= (narrowed / np.maximum(std[:, is_felt], 1e-150))[:, None]
        logs = np.log(whole.weights) + normal.log_mass.sum(axis=1)
        weights = np.exp(logs - logs.max())
        return cls(
            centres,
            weights / weights.sum(),
            factors,
            whole=whole,
            lower=bounds.lower,
            upper=bounds.upper,
        )

    def marginal(self, variables: slice) -> Belief:
        own, whole = super().marginal(variables), self.whole.marginal(variables)
        cut = {"lower": self.lower[variables], "upper": self.upper[variables]}
        return Truncated(own.centres, own.weights, own.factors, whole=whole, **cut)

    def quantiles(self, levels: ArrayLike) -> Array:
        from scipy.special import ndtri

        normal, wanted = self._normal(slice(None)), as_levels(levels)
        own = normal.like(ndtri(wanted)[:, None, None])
        return by_bisection(normal.cdf, self.weights, own, wanted)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        assert self.whole.factors is not None
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        moves = self.whole._moves(chosen, rng)
        return self._normal(chosen).like(moves / (deviations(self.whole.factors)[chosen] + 1e-300))

    def _normal(self, chosen: slice | np.ndarray) -> TruncatedNormal:
        assert self.whole.factors is not None
        std = deviations(self.whole.factors)[chosen]
        return TruncatedNormal(self.whole.centres[chosen], std, Bounds(self.lower, self.upper))
