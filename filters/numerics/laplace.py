"""The Gaussian that fits F at its minimum, carried to the observation times."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from implicitda.filters.belief import Belief, Link
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.factors import deviations, stacked
from implicitda.filters.numerics.nonlinearity import second_order_correction
from implicitda.filters.numerics.quadratic import Quadratic
from implicitda.models.arrays import Array


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """`centres` `(times, n, m)` with rows `factors` for each time, and each problem's evidence.

    `misfits` `(n, K)` and `responses` `(n, q, K)` are the residuals' forecast, by the derivatives
    at the minimum. `shrinkage` `(n, m)` is the last state's deviation before the data over that
    after. If the window wants links, `departures` `(n, m)` say how far the data moved the starts,
    and `joint` has the rows at the start and at each time, all in the same coordinates.
    """

    centres: Array
    factors: list[Array]
    log_evidence: Array
    misfits: Array
    responses: Array
    shrinkage: Array
    departures: Array
    joint: list[Array]

    @classmethod
    def joined(cls, fits: Sequence["LaplaceFit"]) -> "LaplaceFit":
        """The problems of all `fits`, in order."""
        return cls(
            np.concatenate([each.centres for each in fits], axis=1),
            [stacked(rows) for rows in zip(*(each.factors for each in fits), strict=True)],
            np.concatenate([each.log_evidence for each in fits]),
            np.concatenate([each.misfits for each in fits]),
            stacked([each.responses for each in fits]),
            np.concatenate([each.shrinkage for each in fits]),
            np.concatenate([each.departures for each in fits]),
            [stacked(rows) for rows in zip(*(each.joint for each in fits), strict=True)],
        )

    def links(self, offsets: Array, weights: Array, widening: float) -> list[Link] | None:
        """The starts lie at `offsets` `(n, m)` from the mean of the estimate before."""
        if not self.joint:
            return None
        centres = [offsets + self.departures, *self.centres]
        origin, *beliefs = map(Belief, centres, repeat(weights), self.joint)
        return Link.chain(origin, beliefs, widening)


def laplace_fit(
    cost: Cost, local: Quadratic, probes: np.random.Generator | None, is_free: bool
) -> LaplaceFit:
    """Exact for a linear model. With `probes`, the model's terms of second order are added.

    `is_free` marks a forecast that no data follow at once. A problem that blew up gets a log
    evidence of minus infinity.
    """
    at, curvature, step = local.at, local.curvature, local.step
    jacobian, sensitivities = local.jacobian, local.sensitivities
    log_evidence = cost.window.log_normaliser + curvature.log_det_root - at.value + local.gain

    if probes is not None and cost.size and cost.window.length:
        fitted = at.unknowns + step, curvature, (jacobian, sensitivities)
        centres, factors = second_order_correction(
            cost, *fitted, probes, is_free, local.is_nearly_exact
        )
    else:
        centres = cost.observed_states(at)
        for centre, sensitivity in zip(centres, sensitivities, strict=True):
            centre += (step[:, None] @ sensitivity)[:, 0]
        factors = [curvature.root(sensitivity.mT).mT for sensitivity in sensitivities]
    shrinkage = deviations(sensitivities[-1]) / deviations(factors[-1])
    for spread in factors:
        blown_up = ~np.isfinite(np.einsum("ndm,ndm->n", spread, spread) + at.value)
        spread[blown_up], log_evidence[blown_up] = 0.0, -np.inf
    misfits = at.residual - np.vecdot(jacobian, at.unknowns[:, None])
    responses = np.sqrt(curvature.gains)[..., None] * curvature.left
    departures: Array = np.zeros((len(misfits), 0))
    joint = []
    if cost.window.wants_links:
        departures, sensitivity = cost.origin(at.unknowns + step)
        extra = ((0, 0), (0, factors[0].shape[1] - cost.size), (0, 0))
        joint = [np.pad(curvature.root(sensitivity.mT).mT, extra), *factors]
    return LaplaceFit(
        centres, factors, log_evidence, misfits, responses, shrinkage, departures, joint
    )
