"""The observation equation `z = h(x, t) + noise`, and the likelihood of one observation.

Filters only see whitened residuals, `R^(-1/2) (h(x) - z)`, over the components that are present.
Missing data and correlated noise are therefore handled here, once, for all of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from implicitda.models.arrays import Array, Mask, times
from implicitda.models.functions import StateFunction, differences

_CACHED_PATTERNS = 32


@dataclass(frozen=True, eq=False)
class LinearObservation:
    """`h(x) = matrix @ x + offset`."""

    matrix: Array
    offset: Array

    @cached_property
    def support(self) -> slice:
        """The variables that are read; products skip the unobserved fields around them."""
        used = np.flatnonzero(self.matrix.any(axis=0))
        return slice(used[0], used[-1] + 1) if used.size else slice(0, 0)

    def __call__(self, states: Array, time: float) -> Array:
        return states[:, self.support] @ self.matrix[:, self.support].T + self.offset


class _Whitening:
    """`R^(-1/2)` for one pattern of present components."""

    def __init__(self, sensor: "Sensor", present: Mask) -> None:
        self.present = present
        root = np.linalg.cholesky(sensor.covariance[np.ix_(present, present)])
        diagonal, is_correlated = np.diag(root), np.tril(root, -1).any()
        self.root = root.T if is_correlated else diagonal
        self.inverse_root = np.linalg.inv(root).T if is_correlated else 1 / diagonal
        self.log_normaliser = -np.log(diagonal).sum() - len(root) * np.log(2 * np.pi) / 2
        self.operator: Array | None = None
        self.support = slice(None)
        if isinstance(sensor.observe, LinearObservation):
            self.support = sensor.observe.support
            self.operator = np.ascontiguousarray(self(sensor.observe.matrix.T[self.support]))

    def __call__(self, values: Array) -> Array:
        values = values[..., self.present]
        if self.inverse_root.ndim == 1:
            return values * self.inverse_root
        return times(values, self.inverse_root)


class Sensor:
    """What is observed, and how well."""

    def __init__(
        self,
        observe: StateFunction,
        covariance: Array,
        jacobian: StateFunction | None,
        state_scale: Array,
    ) -> None:
        self.observe = observe
        self.covariance = covariance
        self.jacobian = jacobian
        self.state_scale = state_scale
        self.size = len(covariance)
        self.is_linear = isinstance(observe, LinearObservation)
        self._root = np.linalg.cholesky(covariance)
        self._whitenings: dict[bytes, _Whitening] = {}

    def noise(self, normals: Array) -> Array:
        """Turn standard normals `(..., k)` into observation errors."""
        return times(normals, self._root.T)

    def likelihood(self, values: Array, time: float) -> "Likelihood":
        """The likelihood of `values` `(k,)`, in which NaN means missing."""
        present = ~np.isnan(values)
        whitening = self._whitenings.get(present.tobytes())
        if whitening is None:
            if len(self._whitenings) >= _CACHED_PATTERNS:
                self._whitenings.clear()
            whitening = self._whitenings[present.tobytes()] = _Whitening(self, present)
        return Likelihood(self, whitening, values, time)


class Likelihood:
    """`log p(z | x) = log_normaliser - |residual(x)|² / 2`, with `size` residuals."""

    def __init__(self, sensor: Sensor, whitening: _Whitening, values: Array, time: float) -> None:
        self._sensor = sensor
        self._whiten = whitening
        self._time = time
        self.present = whitening.present
        self.size = int(whitening.present.sum())
        self.log_normaliser = float(whitening.log_normaliser)
        self.is_linear = sensor.is_linear or self.size == 0
        if isinstance(sensor.observe, LinearObservation):
            values = values - sensor.observe.offset
        self._target = whitening(values)

    def residual(self, states: Array) -> Array:
        """`(n, m) -> (n, size)`."""
        whiten = self._whiten
        predicted: Array
        if whiten.operator is not None:
            predicted = states[:, whiten.support] @ whiten.operator
        else:
            predicted = whiten(self._sensor.observe(states, self._time))
        predicted -= self._target
        return predicted

    def standardised(self, misfit: Array, response: Array) -> Array:
        """`(z - forecast) / deviation` for each of the k components, with NaN for the missing.

        The forecast's residual has the mean `misfit`, and the rows `response` as its spread.
        """
        root, variance = self._whiten.root, np.ones(self.size)
        if root.ndim == 2:
            misfit, response, variance = misfit @ root, response @ root, (root * root).sum(axis=0)
        result = np.full(len(self.present), np.nan)
        result[self.present] = -misfit / np.sqrt(variance + np.vecdot(response.T, response.T))
        return result

    def log_density(self, states: Array) -> Array:
        return self.log_density_of(self.residual(states))

    def log_density_of(self, residual: Array) -> Array:
        density: Array = self.log_normaliser - np.vecdot(residual, residual) / 2
        return density

    def tangent(self, states: Array, directions: Array) -> Array:
        """The residual's derivative along `(n, q, m)` directions, as `(n, q, size)`."""
        whiten, sensor = self._whiten, self._sensor
        if whiten.operator is not None:
            return times(directions[..., whiten.support], whiten.operator)
        if self.size == 0 or directions.size == 0:
            return np.zeros((*directions.shape[:2], self.size))
        if sensor.jacobian is not None:
            return whiten(directions @ sensor.jacobian(states, self._time).mT)
        return whiten(
            differences(sensor.observe, states, self._time, directions, sensor.state_scale)
        )

    def adjoint(self, states: Array, covectors: Array) -> Array:
        """The transpose of `tangent`: `(n, q, size) -> (n, q, m)`."""
        whiten = self._whiten
        count, size = states.shape
        if whiten.operator is None:
            axes = np.broadcast_to(np.eye(size), (count, size, size))
            return covectors @ self.tangent(states, axes).mT
        result = np.zeros((*covectors.shape[:2], size))
        result[..., whiten.support] = times(covectors, whiten.operator.T)
        return result
