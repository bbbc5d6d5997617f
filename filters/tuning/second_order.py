"""The second-order correction of a Gaussian that is carried by derivatives.

Derivatives miss what the model does at second order: a shift of the mean, and variance in
directions that may have none. That is why such filters need inflation when the model is perfect.
Here pairs of opposite draws are run through the model, to measure those terms. What the derivatives
miss of a draw would also have changed its residuals, so a Newton step takes back the part that the
data forbid. The rest is new variance where a pair has it in common, and else corrects the
derivative.
"""

from functools import lru_cache

import numpy as np

from implicitda.filters.base import Count
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.factors import frame
from implicitda.filters.numerics.quadratic import Quadratic
from implicitda.filters.tuning.part import AtLeastZero, Part
from implicitda.models.arrays import Array, deviations

_BLOWN_UP = 10.0
# In standard errors of a deviation that is measured by the pairs.
_MARGIN = 4.0


class SecondOrder(Part):
    """Adds the model's terms of second order, as `pairs` pairs of draws show them.

    It takes `few_pairs` where a window is nearly linear, and `forecast_pairs` where no data follow.
    With many directions in effect, the new variance counts `weight` times.
    """

    pairs: Count = 32
    few_pairs: Count = 10
    forecast_pairs: Count = 128
    weight: AtLeastZero = 2.0

    def apply(
        self, cost: Cost, local: Quadratic, is_free: bool, rng: np.random.Generator
    ) -> tuple[Array, list[Array]]:
        """Carry the Gaussians at the minima to the observation times.

        A forecast that `is_free` of any data takes the draws' own spread, which levels off where
        the derivative's would grow for ever. Returns the centres `(times, n, m)`, and the rows
        `(n, any, m)` for each time.
        """
        most = self.few_pairs if local.is_nearly_exact else self.pairs
        axes = frame(self.forecast_pairs if is_free else most, cost.size, rng)
        count, root = len(axes), cost.size**0.5
        states, foreseen, trust = _drawn(cost, local, axes)
        centres, rows = states[:, :, 0].copy(), []
        for row, sensitivity in enumerate(local.sensitivities):
            centre, spread = centres[row], local.curvature.root_of_rows(sensitivity)
            missed = states[row, :, 1:] - centre[:, None] - foreseen @ sensitivity
            # A pair that blows up says nothing about the others.
            if not np.vdot(missed, missed) < (_BLOWN_UP * cost.model.sensor.least_scale) ** 2 / 2:
                usual = np.abs(centre) + cost.model.sensor.state_scale + deviations(spread)
                sizes = np.abs(missed[:, :count]) + np.abs(missed[:, count:])
                missed[np.tile(~(sizes < _BLOWN_UP * usual[:, None]).all(axis=2), 2)] = 0.0
            ahead, behind = missed[:, :count], missed[:, count:]
            even, odd = trust * (ahead + behind), trust * (ahead - behind)
            shift = np.add.reduce(even, axis=1, keepdims=True) / count
            centre += shift[:, 0]
            counted = [1.0] if is_free else [self.weight * e for e in _noise_like(axes @ spread)]
            even = (even - shift) * np.array([[[(each / count) ** 0.5]] for each in counted])
            spread += axes.T @ odd / root
            if is_free and count < cost.size:
                margin = (1 + _MARGIN / np.sqrt(2 * count)) * root / np.sqrt(count)
                ratio = margin * deviations(axes @ spread) / deviations(spread)
                spread *= np.fmin(ratio, 1.0)[:, None]
            rows.append(np.concatenate([spread, even], axis=1))
        return centres, rows


@lru_cache(maxsize=16)
def _opposites(count: int, size: int) -> Array:
    """It takes orthonormal axes to zero, to as many normal draws, and to their opposites."""
    return np.asarray(size**0.5 * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)]))


def _drawn(cost: Cost, local: Quadratic, axes: Array) -> tuple[Array, Array, Array]:
    """The states from the minimum and from each draw; what is foreseen of those; and their weight.

    Where the data would not allow a draw at all, the expansion says little, and counts for less.
    """
    count = len(axes)
    points = local.curvature.root(_opposites(count, cost.size).dot(axes))
    states, residuals = cost.outcomes((local.at.unknowns + local.step)[:, None] + points)
    shifts = points[:, 1:]
    unforeseen = residuals[:, 1:] - residuals[:, :1] - shifts @ local.jacobian.mT
    if not cost.window.is_gaussian:  # such residuals only stand for a quadratic at one point
        unforeseen[:] = 0.0
    strains, observed = np.vecdot(unforeseen, unforeseen), max(cost.window.observed, 1)
    trust = observed / 2 / (observed + np.maximum(strains[:, :count], strains[:, count:]))
    return states, shifts - local.curvature.regress(unforeseen), trust[..., None]


def _noise_like(rows: Array) -> list[float]:
    """`(1 - 1/n)²` for n directions in effect.

    Products of many variables act as noise, and as they last from one window to the next, they
    count for more than once. The square of a single variable is no new uncertainty at all: later
    data that narrow the variable remove it too.
    """
    scaled = rows / (deviations(rows)[:, None] + 1e-300)
    grams, count = (scaled @ scaled.mT).reshape(len(rows), -1), rows.shape[1]
    return [(1 - float(e.dot(e)) / max(sum(e[:: count + 1].tolist()), 1) ** 2) ** 2 for e in grams]
