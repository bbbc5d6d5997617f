"""The curvature of F by the cheapest route.

Smooth noise moves many observations in few directions. A few tangent sweeps find those directions,
and one adjoint sweep for each then gives the Jacobian within them. The current residual is always
among them, so the gradient stays exact and only the curvature is approximate.
"""

from functools import lru_cache

import numpy as np

from implicitda.filters.numerics.cost import Cost, Trajectory
from implicitda.filters.numerics.curvature import Curvature
from implicitda.models.arrays import Array

_FIRST_PROBES = 32
_SPARE_PROBES = 3
# In observation standard deviations. Less than this bends F by under 1% of what the prior does.
_NEGLIGIBLE = 0.1
# The same for each of many rows, and the size up to which a Gram matrix can show so little.
_NEGLIGIBLE_ROW, _GRAM_LIMIT = 0.02, 1e10


@lru_cache(maxsize=4)
def _probes(count: int, size: int) -> Array:
    """Generic directions. They are constants, and take no part in the sampling."""
    return np.random.default_rng(0).standard_normal((1, count, size))


def responsive_directions(cost: Cost, at: Trajectory) -> Array | None:
    """Orthonormal rows `(q, K)` in which the first problem's residuals respond, if they are few."""
    count, response = _FIRST_PROBES, at.residual[:0]
    while _pays(cost, count):
        first, more = np.arange(1), _probes(count, cost.size)[:, len(response) :]
        response = np.vstack([response, cost.take(first).push(at.take(first), more)[0]])
        if not np.isfinite(response).all():
            break
        _, sizes, directions = np.linalg.svd(response, full_matrices=False)
        if sizes[-_SPARE_PROBES] < _NEGLIGIBLE:
            return directions[sizes >= _NEGLIGIBLE]
        count *= 2
    return None


def guessed_directions(cost: Cost) -> Array | None:
    """The same for no sweep: what the last data narrowed, and the noise, will respond again."""
    if not _pays(cost, _FIRST_PROBES):
        return None
    directions = spanning_directions(cost.unmoved_response())
    return directions if directions is not None and _pays(cost, len(directions)) else None


def spanning_directions(response: Array) -> Array | None:
    """Orthonormal rows that hold all that matters of `response` `(q, K)`, if rounding allows."""
    # scipy.linalg is slow to import, and most commands never get here.
    from scipy.linalg.lapack import dpstrf

    gram = response @ response.T
    if not _NEGLIGIBLE < np.trace(gram) < _GRAM_LIMIT:
        return None
    _, order, rank, _ = dpstrf(gram, tol=_NEGLIGIBLE_ROW**2)
    return np.linalg.qr(response[order[:rank] - 1].T).Q.T


def _pays(cost: Cost, count: int) -> bool:
    return (
        cost.has_adjoint
        and 2 * count <= cost.window.observed
        and 2 * count * cost.window.length <= cost.forward_work
    )


def curvature_at(cost: Cost, at: Trajectory, directions: Array | None = None) -> Curvature:
    """Within `directions` if given; else exact, by tangent or adjoint sweeps, whichever is less."""
    count, observed = at.residual.shape
    if directions is not None:
        basis = with_residual(directions, at)
        return Curvature.of(cost.pull(at, basis)).in_basis(basis)
    if cost.has_adjoint and observed * cost.window.length < cost.forward_work:
        axes = np.broadcast_to(np.eye(observed), (count, observed, observed))
        return Curvature.of(cost.pull(at, axes))
    return Curvature.of(cost.linearise(at)[0])


def low_rank_curvature(cost: Cost, at: Trajectory, rank: int) -> Curvature:
    """The curvature in about `rank` stiff directions of each problem, in `rank * d` memory."""
    probes = _probes(min(rank, cost.size), cost.size)
    response = cost.push(at, np.broadcast_to(probes, (len(at.value), *probes.shape[1:])))
    return curvature_at(cost, at, np.where(np.isfinite(response), response, 0.0))


def with_residual(directions: Array, at: Trajectory) -> Array:
    """An orthonormal basis `(n, q + 1, K)` of `directions` and each problem's residual."""
    rows = np.broadcast_to(directions, (len(at.value), *directions.shape[-2:]))
    return np.linalg.qr(np.concatenate([rows, at.residual[:, None]], axis=1).mT).Q.mT
