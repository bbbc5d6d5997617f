"""A user's own log density of an observation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicitda.models.arrays import Array, as_floats
from implicitda.models.errors import require
from implicitda.models.observing.likelihood import Likelihood
from implicitda.models.stepping.functions import Asking
from implicitda.models.stepping.timeline import Moment

_STEP = 1e-4
_BLOCK_NUMBERS = 4_000_000
# Where the density has a slope and no curvature, this share of the slope's square stands in.
_LEAST_CURVATURE = 0.01
# A curvature counts as none if a Newton step by it would be so many times the variables' size.
_LONGEST_STEP = 10.0


class OwnDensity(Likelihood):
    """With the gradient g and Hessian H of `-log p`, the residual is `H^(-1/2) g`.

    Both come from differences, in about `2 m²` values of the density. Only the proposals rest on
    them; weights use the density itself.
    """

    is_gaussian = False

    def __init__(self, density: Callable[[Array], Array], values: Array, scale: Array) -> None:
        self._density, self._scale = density, scale
        self.present = ~np.isnan(values)
        self.size = len(scale)
        self.log_normaliser = 0.0
        self.is_linear = False

    def log_density(self, states: Array) -> Array:
        return self._density(states)

    def residual(self, states: Array) -> Array:
        return self._quadratic(states)[0]

    def tangent(self, states: Array, directions: Array) -> Array:
        return directions @ self._quadratic(states)[1]

    def adjoint(self, states: Array, covectors: Array) -> Array:
        return covectors @ self._quadratic(states)[1].mT

    def _quadratic(self, states: Array) -> tuple[Array, Array]:
        blocks = -(-len(states) * 2 * self.size**3 // _BLOCK_NUMBERS)
        parts = [self._fitted(each) for each in np.array_split(states, min(blocks, len(states)))]
        residuals, slopes = zip(*parts, strict=True)
        return np.concatenate(residuals), np.concatenate(slopes)

    def _fitted(self, states: Array) -> tuple[Array, Array]:
        size, axes = self.size, np.eye(self.size)
        units = np.abs(states) + self._scale
        first, second = np.triu_indices(size, 1)
        moves = np.vstack([np.zeros(size), axes, axes[first] + axes[second]])
        points = states[:, None] + _STEP * units[:, None] * np.array([moves, -moves])[:, None]
        ahead, behind = -self._density(points.reshape(-1, size)).reshape(points.shape[:3])
        gradient = (ahead - behind)[:, 1 : size + 1] / (2 * _STEP)
        along, across = np.split((ahead + behind - 2 * ahead[:, :1])[:, 1:] / _STEP**2, [size], 1)
        hessian = along[:, None] * axes
        hessian[:, first, second] = (across - along[:, first] - along[:, second]) / 2
        hessian[:, second, first] = hessian[:, first, second]
        # Beside the edge of the density's support there is no quadratic, and nothing to steer by.
        is_sound = np.isfinite(hessian).all(axis=(1, 2))
        hessian[~is_sound], gradient[~is_sound] = 0.0, 0.0
        values, vectors = np.linalg.eigh(hessian)
        slopes = (gradient[:, None] @ vectors)[:, 0]
        least = _LEAST_CURVATURE * slopes**2 * (_LONGEST_STEP * np.abs(values) < np.abs(slopes))
        roots = np.sqrt(np.maximum(np.abs(values), least + 1e-200))
        residual = (vectors @ (slopes / roots)[..., None])[..., 0]
        return residual, (vectors * roots[:, None]) @ vectors.mT / units[..., None]


@dataclass(frozen=True, eq=False)
class LogDensity:
    """A user's `function(states (n, m), values (k,), time) -> (n,)`."""

    function: Asking

    def of(self, values: Array, moment: Moment) -> Callable[[Array], Array]:
        bound = self.function.at(moment)

        def density(states: Array) -> Array:
            result = as_floats(bound(states.copy(), values.copy(), moment.time))
            require(
                result.shape in ((len(states),), (len(states), 1)),
                f"observation_log_density returns shape {result.shape} for {len(states)} states; "
                "it must return one number for each",
            )
            require(
                not (np.isnan(values).any() and np.isnan(result).all()),
                f"observation_log_density is NaN at time {moment.time:g}, where some values are "
                "missing; have it leave out those that are NaN, as np.nansum does",
            )
            return result.reshape(-1)

        return density
