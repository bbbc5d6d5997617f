"""Each variable's quantiles, of weighted points and of mixtures."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import Array, as_vector
from implicitda.models.errors import require

_HALVINGS = 16


def as_levels(levels: ArrayLike) -> Array:
    found = as_vector("quantiles", levels)
    require(((found > 0) & (found < 1)).all(), "quantiles must lie between 0 and 1, as 0.975 does")
    return found


def of_points(points: Array, weights: Array, levels: Array) -> Array:
    """`(levels, m)`. Each point stands at the middle of its share, with straight lines between."""
    order = points.argsort(axis=0)
    ordered, shares = np.take_along_axis(points, order, axis=0), weights[order]
    middles = shares.cumsum(axis=0) - shares / 2
    above = np.array([(middles < each).sum(axis=0) for each in levels])
    ends = np.clip([above - 1, above], 0, len(points) - 1), np.arange(points.shape[1])
    (first, second), (low, high) = ordered[ends], middles[ends]
    share = np.divide(levels[:, None] - low, high - low, out=np.zeros(low.shape), where=high > low)
    return np.asarray(first + share * (second - first))


def of_gaussians(centres: Array, std: Array, weights: Array, levels: Array) -> Array:
    from scipy.special import ndtr, ndtri

    own = centres + std * ndtri(levels)[:, None, None]
    return by_bisection(lambda x: ndtr((x - centres) / (std + 1e-300)), weights, own, levels)


def by_bisection(cdf: Callable[[Array], Array], weights: Array, own: Array, levels: Array) -> Array:
    """A mixture's quantile lies between its components' `own`, `(levels, n, m)`."""
    low, high = own.min(axis=1), own.max(axis=1)
    for _ in range(_HALVINGS * (len(weights) > 1)):
        middle = (low + high) / 2
        is_low = weights @ cdf(middle[:, None]) < levels[:, None]
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.asarray((low + high) / 2)
