"""Maps from a standard normal reference ξ to samples near the minimum of F.

Each returns the trajectories and their log weights, `-F + |ξ|²/2 + log |det dv/dξ|`, whose
exponential has the mean `∫ exp(-F) dv / (2π)^(d/2)`. L is `curvature.root`.
"""

import numpy as np

from implicitda.filters.numerics.cost import Cost, Trajectory
from implicitda.filters.numerics.curvature import Curvature
from implicitda.models.arrays import Array

_MAX_ITERATIONS = 80
_ROUNDING = 1e-12
_DEFENSIVE_SHARE = 0.1


def linear_map(
    cost: Cost, minimum: Trajectory, curvature: Curvature, reference: Array
) -> tuple[Trajectory, Array]:
    """`v = μ + L ξ`. Its weights are exact for any F, any μ and any L."""
    sample = cost.run(minimum.unknowns + curvature.root(reference[:, None])[:, 0])
    return sample, np.vecdot(reference, reference) / 2 - sample.value + curvature.log_det_root


def defensive_map(
    cost: Cost,
    minimum: Trajectory,
    curvature: Curvature,
    reference: Array,
    rng: np.random.Generator,
) -> tuple[Trajectory, Array]:
    """The linear map, but that a share of the particles keep `v = ξ` and so follow the prior.

    A likelihood with heavy tails or a corner leaves the posterior wider than its curvature says,
    or gives it a second valley. Weighed by the mixture of both proposals, the weights are exact
    for any F, and bounded.
    """
    steered = minimum.unknowns + curvature.root(reference[:, None])[:, 0]
    is_free = rng.random((len(reference), 1)) < _DEFENSIVE_SHARE
    sample = cost.run(np.where(is_free, reference, steered))
    apart = sample.unknowns - minimum.unknowns
    bends = np.vecdot(curvature.rows, apart[:, None])
    log_prior = -np.vecdot(sample.unknowns, sample.unknowns) / 2
    log_steered = -(np.vecdot(apart, apart) + np.vecdot(bends, bends)) / 2 - curvature.log_det_root
    log_proposal = np.logaddexp(
        np.log(_DEFENSIVE_SHARE) + log_prior, np.log1p(-_DEFENSIVE_SHARE) + log_steered
    )
    pairs = zip(cost.window.likelihoods, cost.observed_states(sample), strict=True)
    log_density = sum(each.log_density(states) for each, states in pairs)
    return sample, log_density - cost.window.log_normaliser + log_prior - log_proposal


def random_map(
    cost: Cost, minimum: Trajectory, curvature: Curvature, reference: Array, tolerance: float
) -> tuple[Trajectory, Array]:
    """`v = μ + λ L ξ / |ξ|`, with the stretch λ that solves `F(v) - φ = |ξ|² / 2`.

    Its weights are exact where φ is the true minimum and F rises along every ray from μ.
    """
    radius = np.linalg.norm(reference, axis=1)
    ray = curvature.root(reference[:, None])[:, 0] / radius[:, None]
    sample, stretch, slope = _solve_stretch(cost, minimum, ray, radius, tolerance)
    log_jacobian = (cost.size - 1) * np.log(stretch / radius) + np.log(radius / np.abs(slope))
    return sample, log_jacobian + curvature.log_det_root - minimum.value


def _solve_stretch(
    cost: Cost, minimum: Trajectory, ray: Array, radius: Array, tolerance: float
) -> tuple[Trajectory, Array, Array]:
    """The trajectory at the root, λ, and dF/dλ there; the last is NaN where no root was found.

    Newton's method runs on `sqrt(2 (F - φ))`, which is linear in λ for a quadratic F, and bisects
    when it would leave the bracket.
    """
    count = len(radius)
    height = radius**2 / 2
    allowed = tolerance * np.minimum(height, 1.0) + _ROUNDING * minimum.value
    stretch, slopes = radius.copy(), np.full(count, np.nan)
    low, high = np.zeros(count), np.full(count, np.inf)
    sample = minimum
    active = np.flatnonzero(np.isfinite(minimum.value))
    for _ in range(_MAX_ITERATIONS):
        if not active.size:
            break
        part, direction, current = cost.take(active), ray[active], stretch[active]
        trial = part.run(minimum.unknowns[active] + current[:, None] * direction)
        response = part.push(trial, direction[:, None])[:, 0]
        slope = np.vecdot(trial.unknowns, direction) + np.vecdot(trial.residual, response)
        rise = trial.value - minimum.value[active]
        solved = np.abs(rise - height[active]) <= allowed[active]
        sample = sample.replaced(active[solved], trial.take(np.flatnonzero(solved)))
        slopes[active[solved]] = slope[solved]

        short = rise < height[active]
        low[active[short]], high[active[~short]] = current[short], current[~short]
        below, above = low[active], high[active]
        level = np.sqrt(2 * rise)
        newton = current - (level - radius[active]) * level / slope
        halved = np.where(np.isfinite(above), (below + above) / 2, 2 * current)
        inside = (below < newton) & (newton < np.minimum(above, 10 * current))
        stretch[active] = np.where(solved, current, np.where(inside, newton, halved))
        active = active[~solved]
    return sample, stretch, slopes
