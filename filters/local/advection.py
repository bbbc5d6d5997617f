"""How fast information travels across the domain, from the members' own correlations.

An observation speaks of an earlier state upstream of it. So the taper for a window's start is moved
to the centroid of its squared correlations with the observations, averaged over place and time.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.local.domains import Domains, Nearby
from implicitda.models.arrays import Array

_MEMORY = 0.97
# In radii. A shift that keeps changing would keep the neighbours from being reused.
_NOTCH = 0.125


@dataclass(frozen=True, eq=False)
class Advection:
    """Weighted sums of the offsets, and of the model steps that they took."""

    offsets: Array | float = 0.0
    steps: float = 0.0

    def shift(self, domains: Domains, steps: int) -> Array | float:
        if self.steps <= 0 or domains.radius is None:
            return 0.0
        radii = np.clip(self.offsets / self.steps * steps / domains.radius, -1, 1)
        return np.asarray(np.rint(radii / _NOTCH) * _NOTCH * domains.radius)

    def after(
        self,
        domains: Domains,
        nearby: Nearby,
        places: Array,
        start: Array,
        response: Array,
        steps: int,
    ) -> "Advection":
        """From the first part's domains. `start` is `(m, N)`, and `response` `(k, N)`."""
        geometry, variables = domains.geometry, domains.parts[0].variables
        if geometry is None or variables is None or geometry.own_distance:
            return self
        central = variables.rows[np.arange(len(variables.rows)), variables.weights.argmax(axis=1)]
        first, second = _normalised(start[central]), _normalised(response[nearby.rows])
        chance = np.vecdot(first, first)[:, None] * np.vecdot(second, second) / (start.shape[1] - 1)
        weights = (np.vecdot(first[:, None], second) ** 2 - chance) * nearby.weights**2
        offsets = places[nearby.rows] - geometry.positions[central, None]
        turns = offsets / np.where(geometry.periods > 0, geometry.periods, np.inf)
        offsets -= geometry.periods * np.rint(turns)
        moved = _MEMORY * self.offsets + np.tensordot(weights, offsets, 2)
        return Advection(moved, _MEMORY * self.steps + steps * float(weights.sum()))


def _normalised(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-150))
