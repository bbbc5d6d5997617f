"""The likelihood of one time's observation, as filters see it.

Filters only see whitened residuals, `R^(-1/2) (h(x) - z)`, over the components that are present.
Missing data, correlated errors and angles are therefore handled here, once, for all of them.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.models.arrays import Array, times
from implicitda.models.observing.whitening import LinearObservation, Whitening
from implicitda.models.stepping.differences import Differences
from implicitda.models.stepping.functions import StateFunction


@dataclass(frozen=True, eq=False)
class Reading:
    """`values` `(k,)` seen at `time` through `observe`. A period of 0 means that there is none."""

    values: Array
    time: float
    observe: StateFunction
    jacobian: StateFunction | None
    periods: Array | None
    differences: Differences


class Likelihood:
    """`log p(z | x) = log_normaliser - |residual(x)|² / 2`, with `size` residuals.

    One that is not Gaussian has for its residual and tangent a quadratic that fits it near x.
    """

    is_gaussian = True

    def __init__(self, reading: Reading, whitening: Whitening) -> None:
        self._reading = reading
        self._whiten = whitening
        self.present = whitening.present
        self.size = int(whitening.present.sum())
        self.log_normaliser = float(whitening.log_scale - self.size * np.log(2 * np.pi) / 2)
        self.is_linear = isinstance(reading.observe, LinearObservation) or self.size == 0
        values = reading.values
        if isinstance(reading.observe, LinearObservation) and whitening.operator is not None:
            values = values - reading.observe.offset
        self._target = whitening(values)

    def residual(self, states: Array) -> Array:
        """`(n, m) -> (n, size)`."""
        return self._whitened(states)

    def ensemble_residuals(self, states: Array) -> Array:
        """Likewise, but angles stay on one side of the circle, as a regression needs them."""
        reading = self._reading
        if reading.periods is None:
            return self.residual(states)
        centre = reading.observe(states[np.isfinite(states).all(axis=1)][:1], reading.time)
        apart: Array = reading.observe(states, reading.time) - centre
        apart = apart if self.is_linear else self._wrapped(apart)
        middle = np.nan_to_num(np.nanmedian(apart, axis=0))
        return self._whiten(self._wrapped(centre + middle - reading.values) + apart - middle)

    def log_density(self, states: Array) -> Array:
        return self.log_density_of(self.residual(states))

    def log_density_of(self, residual: Array) -> Array:
        density: Array = self.log_normaliser - np.vecdot(residual, residual) / 2
        return density

    def misfit(self, states: Array) -> Array:
        """What minimisers lower: `log_normaliser - log_density`, with any corner rounded off."""
        return self.log_normaliser - self.log_density(states)

    def tangent(self, states: Array, directions: Array) -> Array:
        """The residual's derivative along `(n, q, m)` directions, as `(n, q, size)`."""
        whiten, reading = self._whiten, self._reading
        if whiten.operator is not None:
            return times(directions[..., whiten.support], whiten.operator)
        if self.size == 0 or directions.size == 0:
            return np.zeros((*directions.shape[:2], self.size))
        if isinstance(reading.observe, LinearObservation):
            return whiten(times(directions, reading.observe.matrix.T))
        if reading.jacobian is not None:
            return whiten(directions @ reading.jacobian(states, reading.time).mT)
        function = reading.observe if reading.periods is None else self._difference
        return whiten(reading.differences(function, states, reading.time, directions))

    def adjoint(self, states: Array, covectors: Array) -> Array:
        """The transpose of `tangent`: `(n, q, size) -> (n, q, m)`."""
        whiten = self._whiten
        count, size = states.shape
        if whiten.operator is None or not self.is_gaussian:
            axes = np.broadcast_to(np.eye(size), (count, size, size))
            return covectors @ self.tangent(states, axes).mT
        result = np.zeros((*covectors.shape[:2], size))
        result[..., whiten.support] = times(covectors, whiten.operator.T)
        return result

    def surprise(self, states: Array) -> Array:
        """`(n, present)`: minus the errors, in units of their spread, for the innovations."""
        return self.ensemble_residuals(states)

    def standardised(self, misfit: Array, response: Array) -> Array:
        """`(z - forecast) / deviation` for each of the k components, with NaN for the missing.

        The forecast's `surprise` has the mean `misfit`, and the rows `response` as its spread.
        """
        root, variance = self._whiten.root, np.ones(len(misfit))
        if root.ndim == 2:
            misfit, response, variance = misfit @ root, response @ root, (root * root).sum(axis=0)
        result = np.full(len(self.present), np.nan)
        result[self.present] = -misfit / np.sqrt(
            variance + np.einsum("qk,qk->k", response, response)
        )
        return result

    def _whitened(self, states: Array) -> Array:
        whiten, reading = self._whiten, self._reading
        if reading.periods is not None:
            return whiten(self._difference(states, reading.time))
        predicted: Array
        if whiten.operator is not None:
            predicted = states[:, whiten.support] @ whiten.operator
        else:
            predicted = whiten(reading.observe(states, reading.time))
        predicted -= self._target
        return predicted

    def _difference(self, states: Array, time: float) -> Array:
        return self._wrapped(self._reading.observe(states, time) - self._reading.values)

    def _wrapped(self, differences: Array) -> Array:
        periods = self._reading.periods
        assert periods is not None
        return differences - periods * np.rint(differences / np.where(periods > 0, periods, np.inf))
