"""The likelihood of one time's observation, as filters see it.

Filters only see whitened residuals, `R^(-1/2) (h(x) - z)`, over the components that are present.
Missing data, correlated errors and angles are therefore handled here, once, for all of them.
"""

from typing import TYPE_CHECKING

import numpy as np

from implicitda.models.arrays import Array, deviations, squares, times
from implicitda.models.observing.whitening import LinearObservation, Whitening
from implicitda.models.records import changed
from implicitda.models.stepping.functions import Asking, Batched
from implicitda.models.stepping.timeline import Moment, Timeline

if TYPE_CHECKING:
    from implicitda.models.observing.sensor import Sensor


def _unchanged(values: Array, time: float) -> Array:
    return values


class Likelihood:
    """`log p(z | x) = log_normaliser - |residual(x)|² / 2`, with `size` residuals.

    One that is not Gaussian has for its residual and tangent a quadratic that fits it near x.
    """

    is_gaussian = True

    def __init__(
        self, sensor: "Sensor", values: Array, moment: Moment, whitening: Whitening
    ) -> None:
        self._sensor, self._values, self._moment, self._whiten = sensor, values, moment, whitening
        self.present, self.size = whitening.present, whitening.size
        self.log_normaliser = whitening.log_normaliser
        self.is_linear = isinstance(sensor.observe, LinearObservation)
        if isinstance(sensor.observe, LinearObservation) and whitening.operator is not None:
            values = values - sensor.observe.offset
        self._target = whitening(values)

    def residual(self, states: Array) -> Array:
        """`(n, m) -> (n, size)`."""
        return self._whitened(states)

    def ensemble_residuals(self, states: Array) -> Array:
        """Likewise, but angles stay on one side of the circle, as a regression needs them."""
        if self._sensor.periods is None:
            return self.residual(states)
        centre = self._observe(states[np.isfinite(states).all(axis=1)][:1])
        apart: Array = self._observe(states) - centre
        apart = apart if self.is_linear else self._wrapped(apart)
        middle = np.nan_to_num(np.nanmedian(apart, axis=0))
        return self._whiten(self._wrapped(centre + middle - self._values) + apart - middle)

    def as_gaussian(self, members: Array) -> "Likelihood":
        """The Gaussian errors under which a Kalman update of `members` is most nearly right."""
        return self

    def of_values(self) -> "Likelihood":
        """The same, as a function of the exact values `(n, k)` in place of the states."""
        sensor = changed(self._sensor, observe=Batched(Asking(_unchanged), Timeline(1.0)))
        return changed(self, _sensor=sensor, _whiten=changed(self._whiten, operator=None))

    def calibrated(self) -> "Likelihood":
        """With the same slope, and a curvature that is on average the Fisher information."""
        return self

    def in_place(self, residuals: Array) -> Array:
        """The same whitened residuals, turned so that each belongs to its own observation."""
        return self._whiten.symmetric(residuals)

    def log_density(self, states: Array) -> Array:
        return self.log_density_of(self.residual(states))

    def log_density_of(self, residual: Array) -> Array:
        density: Array = self.log_normaliser - squares(residual) / 2
        return density

    def misfit(self, states: Array) -> Array:
        """What minimisers lower: `log_normaliser - log_density`, with any corner rounded off."""
        return self.log_normaliser - self.log_density(states)

    def tangent(self, states: Array, directions: Array) -> Array:
        """The residual's derivative along `(n, q, m)` directions, as `(n, q, size)`."""
        whiten, sensor = self._whiten, self._sensor
        if whiten.operator is not None:
            return times(directions[..., whiten.support], whiten.operator)
        if self.size == 0 or directions.size == 0:
            return np.zeros((*directions.shape[:2], self.size))
        if isinstance(sensor.observe, LinearObservation):
            return whiten(times(directions, sensor.observe.matrix.T))
        if sensor.jacobian is not None:
            found = sensor.jacobian.at(self._moment)(states, self._moment.time)
            return whiten(directions @ sensor.padded(found, self._moment, self.present).mT)
        function = self._observe if sensor.periods is None else self._difference
        return whiten(sensor.differences(function, states, self._moment.time, directions))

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
        root = self._whiten.root
        if root.ndim == 2:
            misfit, response = misfit @ root, response @ root
        errors = np.sqrt((root * root).sum(axis=0)) if root.ndim == 2 else 1.0
        found: Array = -misfit / np.hypot(errors, deviations(response))
        if len(found) == len(self.present):
            return found
        result = np.full(len(self.present), np.nan)
        result[self.present] = found
        return result

    def foreseen(self, misfit: Array, response: Array) -> Array:
        """`(3, present)`: that forecast's means and spread, and the errors' scales, unwhitened."""
        errors = root = self._whiten.root
        if root.ndim == 2:
            errors = np.sqrt((root * root).sum(axis=0))
            misfit, response = misfit @ root / errors, response @ root / errors
        found: Array = np.array([misfit, deviations(response), errors])
        found[:2] *= errors
        found[0] += self._values[self.present]
        return found

    def score(self, misfits: Array, variances: Array) -> tuple[Array, Array]:
        """Minus the slope of each misfit's own log density under its forecast; and its variance."""
        return misfits / (1 + variances), 1 / (1 + variances)

    def _whitened(self, states: Array) -> Array:
        whiten = self._whiten
        if self._sensor.periods is not None:
            return whiten(self._difference(states))
        predicted: Array
        if whiten.operator is not None:
            predicted = times(states[:, whiten.support], whiten.operator)
        else:
            predicted = whiten(self._observe(states))
        predicted -= self._target
        return predicted

    def _observe(self, states: Array, time: float = 0.0) -> Array:
        """The observation operator, at this observation's own time."""
        sensor, moment = self._sensor, self._moment
        return sensor.padded(sensor.exact(states, moment), moment, self.present)

    def _difference(self, states: Array, time: float = 0.0) -> Array:
        return self._wrapped(self._observe(states) - self._values)

    def _wrapped(self, differences: Array) -> Array:
        periods = self._sensor.periods
        assert periods is not None
        return differences - periods * np.rint(differences / np.where(periods > 0, periods, np.inf))
