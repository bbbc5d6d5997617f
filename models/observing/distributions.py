"""Observation errors that are not Gaussian: Student's t, Laplace's and Poisson's.

Each gives a minimiser the weight w of a quadratic with the right slope: for the whitened difference
u, the residual is `sqrt(w) u`. scipy.special is imported late, since it is slow to import.
"""

from abc import abstractmethod
from dataclasses import dataclass
from math import e, erf, log, pi, sqrt
from typing import Any, Protocol

import numpy as np

from implicitda.models.arrays import Array, deviations
from implicitda.models.errors import require
from implicitda.models.observing.likelihood import Likelihood
from implicitda.models.observing.scale_mixture import ScaleMixture
from implicitda.models.observing.whitening import LinearObservation, Whitening
from implicitda.models.records import changed

_SMALLEST_RATE = 1e-8


class Distribution(Protocol):
    def likelihood(self, *given: Any) -> Likelihood:
        """From the arguments of `Likelihood`."""

    def draw(self, exact: Array, scales: Array, quantiles: Array) -> Array:
        """The observed values at these quantiles of their distribution."""


class _Weighted(Likelihood):
    is_gaussian = False
    _flattening = 1.0

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.is_linear = False
        self.log_normaliser = float(self._whiten.log_scale)

    @abstractmethod
    def _weights(self, differences: Array) -> Array: ...

    @abstractmethod
    def _log_terms(self, differences: Array) -> Array: ...

    def residual(self, states: Array) -> Array:
        differences = self._whitened(states)
        return np.asarray(np.sqrt(self._weights(differences) / self._flattening) * differences)

    def tangent(self, states: Array, directions: Array) -> Array:
        weights = self._weights(self._whitened(states)) * self._flattening
        return np.asarray(np.sqrt(weights)[:, None] * super().tangent(states, directions))

    def log_density(self, states: Array) -> Array:
        terms = self._log_terms(self._whitened(states))
        return np.asarray(self.log_normaliser + terms.sum(axis=1))

    def surprise(self, states: Array) -> Array:
        return self._whitened(states)

    def _gaussian(
        self, moves: Array, variances: Array, spreads: Array, misfits: Array
    ) -> Likelihood:
        """With the present values moved and these variances, both in units of the errors' scales.

        Its normaliser takes off the density that it gives each of the forecast's `misfits` alone.
        """
        values, covariance = self._values.copy(), np.ones(len(self.present))
        values[self.present] += moves * self._whiten.root
        covariance[self.present] = variances * self._whiten.root**2
        observe = self._sensor.observe
        linear = observe if isinstance(observe, LinearObservation) else None
        whitening = Whitening(covariance, self.present, linear)
        found, total = (
            Likelihood(self._sensor, values, self._moment, whitening),
            spreads + variances,
        )
        found.log_normaliser += float((np.log(2 * pi * total) + misfits**2 / total).sum()) / 2
        return found


class _HeavyTailed(_Weighted):
    _mixture: ScaleMixture

    def as_gaussian(self, members: Array) -> Likelihood:
        plain = Likelihood(self._sensor, self._values, self._moment, self._whiten)
        residuals = plain.ensemble_residuals(members)
        misfits, spreads = residuals.mean(axis=0), residuals.var(axis=0, ddof=1)
        tamed, variances, log_densities = self._mixture.stand_in(misfits, spreads)
        found = self._gaussian(misfits - tamed, variances, spreads, tamed)
        found.log_normaliser += float(log_densities.sum())
        return found

    def score(self, misfits: Array, variances: Array) -> tuple[Array, Array]:
        tamed, errors, _ = self._mixture.stand_in(misfits, variances)
        return tamed / (variances + errors), 1 / (variances + errors)

    @abstractmethod
    def _tail(self, sizes: Array) -> Array:
        """The chance of an error above `sizes`."""

    def standardised(self, misfit: Array, response: Array) -> Array:
        """As the normal deviate that is as rare, so that the expected tails raise no alarm."""
        from scipy.special import ndtri

        plain = super().standardised(misfit, response)
        return np.asarray(-np.sign(plain) * ndtri(np.maximum(self._tail(np.abs(plain)), 1e-300)))


@dataclass(frozen=True)
class StudentT:
    degrees: float

    def likelihood(self, *given: Any) -> Likelihood:
        return _StudentLikelihood(self.degrees, *given)

    def draw(self, exact: Array, scales: Array, quantiles: Array) -> Array:
        from scipy.special import stdtrit

        return np.asarray(exact + scales * stdtrit(self.degrees, quantiles))


class _StudentLikelihood(_HeavyTailed):
    def __init__(self, degrees: float, *given: Any) -> None:
        from scipy.special import betaln

        super().__init__(*given)
        self._degrees, self._mixture = degrees, ScaleMixture.student(degrees)
        self.log_normaliser -= self.size * float(betaln(0.5, degrees / 2) + np.log(degrees) / 2)

    def calibrated(self) -> Likelihood:
        return changed(self, _flattening=(self._degrees + 1) / (self._degrees + 3))

    def _weights(self, differences: Array) -> Array:
        return (self._degrees + 1) / (self._degrees + differences**2)

    def _log_terms(self, differences: Array) -> Array:
        return np.asarray(-(self._degrees + 1) / 2 * np.log1p(differences**2 / self._degrees))

    def _tail(self, sizes: Array) -> Array:
        from scipy.special import stdtr

        return np.asarray(stdtr(self._degrees, -sizes))


@dataclass(frozen=True)
class Laplace:
    def likelihood(self, *given: Any) -> Likelihood:
        return _LaplaceLikelihood(*given)

    def draw(self, exact: Array, scales: Array, quantiles: Array) -> Array:
        tails = np.minimum(quantiles, 1 - quantiles)
        return np.asarray(exact - scales * np.sign(quantiles - 0.5) * np.log(2 * tails))


class _LaplaceLikelihood(_HeavyTailed):
    """The corner has no curvature to shape a proposal by, so minimisers see a parabola there."""

    _CORNER = 2.0  # which gives that parabola the distribution's own variance
    _mixture = ScaleMixture.laplace()
    _LOG_AREA = log(2 * sqrt(pi) * erf(1) / e + 2 / e**2)

    def misfit(self, states: Array) -> Array:
        sizes = np.abs(self._whitened(states))
        rounded = np.where(
            sizes < self._CORNER, (sizes**2 / self._CORNER + self._CORNER) / 2, sizes
        )
        # The constant makes the rounded density integrate to 1, as the evidence needs.
        return np.asarray((rounded + self._LOG_AREA).sum(axis=1))

    def _weights(self, differences: Array) -> Array:
        return 1 / np.maximum(np.abs(differences), self._CORNER)

    def _log_terms(self, differences: Array) -> Array:
        return np.asarray(-np.abs(differences) - np.log(2))

    def _tail(self, sizes: Array) -> Array:
        return np.exp(-sizes) / 2


@dataclass(frozen=True)
class Poisson:
    """The observation gives the rate, and there is no covariance."""

    def likelihood(self, *given: Any) -> Likelihood:
        return _PoissonLikelihood(*given)

    def draw(self, exact: Array, scales: Array, quantiles: Array) -> Array:
        from scipy.stats import poisson

        return np.asarray(poisson.ppf(quantiles, exact))


class _PoissonLikelihood(_Weighted):
    def __init__(self, *given: Any) -> None:
        from scipy.special import gammaln

        super().__init__(*given)
        self._counts = counts = self._values[self.present]
        wrong = counts[(counts < 0) | (counts != np.rint(counts))]
        require(
            not wrong.size,
            f"a Poisson observation must be a whole count, and at time {self._moment.time:g} one "
            f"is {wrong[:1].sum():g}; correct it, or choose another observation_distribution",
        )
        self.log_normaliser = -float(gammaln(self._counts + 1).sum())

    def surprise(self, states: Array) -> Array:
        """Roots have the same spread at every rate."""
        rates = np.maximum(self._rates(states), 0.0)
        return np.asarray(2 * (np.sqrt(rates + 1 / 4) - np.sqrt(self._counts + 3 / 8)))

    def foreseen(self, misfit: Array, response: Array) -> Array:
        root, spread = misfit / 2 + np.sqrt(self._counts + 3 / 8), deviations(response) / 2
        rate = np.maximum(root**2 + spread**2 - 1 / 4, 0.0)
        return np.array([rate, 2 * root * spread, np.ones(self.size)])

    def as_gaussian(self, members: Array) -> Likelihood:
        """With the mean rate as its variance, which gives the best update that is linear.

        The likelihood is the negative binomial of a rate with a gamma distribution.
        """
        from scipy.stats import nbinom

        rates = self._rates(members)
        means, spreads = rates.mean(axis=0), rates.var(axis=0, ddof=1)
        rate = np.maximum(rates, 0.0).mean(axis=0) + _SMALLEST_RATE
        excess = np.maximum(spreads, 1e-7 * rate)
        logs = nbinom.logpmf(self._counts, rate**2 / excess, rate / (rate + excess))
        found = self._gaussian(np.zeros(self.size), rate, spreads, means - self._counts)
        found.log_normaliser += float(logs.sum())
        return found

    def log_density(self, states: Array) -> Array:
        return np.asarray(self.log_normaliser + self._log_terms(self._rates(states)).sum(axis=1))

    def _rates(self, states: Array) -> Array:
        return self._observe(states)[:, self.present]

    def _weights(self, differences: Array) -> Array:
        return 1 / np.maximum(differences + self._counts, _SMALLEST_RATE)

    def _log_terms(self, rates: Array) -> Array:
        from scipy.special import xlogy

        return np.where(rates < 0, -np.inf, xlogy(self._counts, np.maximum(rates, 0.0)) - rates)
