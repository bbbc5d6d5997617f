"""The Gaussian that fits F at its minimum, carried to the observation times."""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.curvature import Curvature
from implicitda.filters.numerics.factors import compress
from implicitda.filters.numerics.minimise import Minimum
from implicitda.filters.numerics.sketch import with_residual
from implicitda.models.arrays import Array


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """`centres` `(times, n, m)`, `factors` `(times, n, rank, m)`, and each problem's evidence."""

    centres: Array
    factors: Array
    log_evidence: Array


def laplace_fit(cost: Cost, found: Minimum, rank: int) -> LaplaceFit:
    """Exact for a linear model. A problem that blew up gets a log evidence of minus infinity."""
    at = found.at
    jacobian, sensitivities = cost.linearise(at)
    if found.directions is None:
        curvature = Curvature.of(jacobian)
    else:
        basis = with_residual(found.directions, at)
        curvature = Curvature.of(basis @ jacobian).in_basis(basis)
    # This Jacobian also gives one more Newton step, which is free where it is short enough to
    # apply to first order.
    step = curvature.newton_step(at.unknowns, at.residual)
    gain = -np.vecdot(curvature.gradient(at.unknowns, at.residual), step) / 2
    step[~(gain < 1)], gain[~(gain < 1)] = 0.0, 0.0
    log_evidence = cost.window.log_normaliser + curvature.log_det_root - at.value + gain

    centres, factors = cost.observed_states(at), []
    for centre, sensitivity in zip(centres, sensitivities, strict=True):
        centre += (step[:, None] @ sensitivity)[:, 0]
        spread = curvature.root(sensitivity.mT).mT
        blown_up = ~np.isfinite(np.einsum("ndm,ndm->n", spread, spread) + at.value)
        spread[blown_up], log_evidence[blown_up] = 0.0, -np.inf
        factors.append(compress(spread, rank))
    return LaplaceFit(centres, np.array(factors), log_evidence)
