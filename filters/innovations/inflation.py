"""What `inflation = "auto"` learns from the innovations, and how it widens a belief.

A scalar Kalman filter follows log λ, where λ multiplies the forecast's covariance, the model's
noise included. With the squared singular values g of the forecast's whitened response, and the
coordinates a that fit the data best, the log likelihood has in log λ

    the slope (|a|² - Σ g/(1+g)) / 2    and the information Σ (g/(1+g))² / 2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from implicitda.filters.belief import Belief, Innovation
from implicitda.filters.innovations import cusum
from implicitda.filters.innovations.forecast import Conditioned, Forecast
from implicitda.filters.numerics.nonlinearity import frame
from implicitda.filters.window import Window
from implicitda.models.arrays import Array

# The variance by which log λ may drift in a window, and the largest λ.
_DRIFT = 3e-4
_LARGEST = 9.0
# The slope is lowered by an allowance, and log λ may sink below zero without deflating, so that
# chance hardly inflates a filter that is right. A limit keeps one wild value from doing so. The
# allowance and the limit are in deviations of the slope.
_LOWEST = -4 * _DRIFT**0.5
_ALLOWANCE = 0.2
_LIMIT = 5.0
_CLIMATE_WINDOWS = 1000
_MOST_NEW_DIRECTIONS = 1000


@dataclass(frozen=True, eq=False)
class Tuning:
    """`level` is log λ, with the variance `doubt`; `bias` is what a small ensemble adds to it.

    `shrinkage` is how much the latest data narrowed each variable, and `evidence` the CUSUM.
    `usual` and `scatter` are the mean and variance of the state over the `windows` so far.
    """

    usual: Array
    scatter: Array
    is_uncertain: Array
    shrinkage: Array | float = 1.0
    windows: int = 1
    is_linear: bool = True
    level: float = _LOWEST
    doubt: float = 10 * _DRIFT
    bias: float = 0.0
    evidence: float = 0.0

    @classmethod
    def starting(cls, belief: Belief) -> "Tuning":
        return cls(belief.mean, belief.std**2, np.sign(belief.std))

    @property
    def inflation(self) -> float:
        """The factor on the spread."""
        return float(np.exp((max(self.level, 0) + self.bias) / 2))

    @property
    def has_lost_the_truth(self) -> bool:
        return self.evidence >= cusum.THRESHOLD

    @property
    def widening(self) -> Array:
        """No variable gains more than the data took from it, or an unseen one would never stop."""
        return np.minimum(self.inflation, self.shrinkage)

    def inflated(self, belief: Belief) -> Belief:
        if self.inflation == 1:
            return belief
        factor = self.widening
        centres = belief.mean + factor * (belief.centres - belief.mean)
        return Belief(
            centres, belief.weights, None if belief.factors is None else factor * belief.factors
        )

    def after_data(
        self, fit: Conditioned, innovations: Sequence[Innovation], shrinkage: Array, bias: float
    ) -> "Tuning":
        """`bias` is the share of the variance that sampling loses for each direction observed."""
        gains = fit.curvature.gains[0]
        shares = gains / (1 + gains)
        information = shares @ shares / 2
        deviation = np.sqrt(information)
        slope = min((fit.best @ fit.best - shares.sum()) / 2, _LIMIT * deviation)
        doubt = 1 / (1 / (self.doubt + _DRIFT) + information)
        level = self.level + doubt * (slope - _ALLOWANCE * deviation)
        evidence = self.evidence
        for each in innovations:
            evidence = cusum.accumulate(evidence, each.statistic, each.degrees)
        return replace(
            self,
            shrinkage=np.where(shrinkage > 1, shrinkage, 1.0),
            level=float(np.clip(level, _LOWEST, np.log(_LARGEST))),
            doubt=float(doubt),
            bias=float(np.log1p(bias * shares.sum())),
            evidence=evidence,
        )

    def having_seen(self, belief: Belief) -> "Tuning":
        weight, change = 1 / min(self.windows + 1, _CLIMATE_WINDOWS), belief.mean - self.usual
        return replace(
            self,
            usual=self.usual + weight * change,
            scatter=(1 - weight) * (self.scatter + weight * change**2) + weight * belief.std**2,
            is_uncertain=np.maximum(self.is_uncertain, np.sign(belief.std)),
            windows=self.windows + 1,
        )

    def widened(
        self, window: Window, belief: Belief, forecast: Forecast, rng: np.random.Generator
    ) -> Belief:
        """Add the multiple of `scatter` that explains the innovation, at the first observation.

        Multiplying cannot give back a direction that a perfect model's covariance has lost.
        """
        size, likelihood = window.model.size, window.likelihoods[0]
        # A variable that was always certain, such as a clock, stays so.
        deviations = np.sqrt(self.scatter) * (self.is_uncertain if self.is_uncertain.any() else 1)
        if size <= _MOST_NEW_DIRECTIONS:
            rows = np.diag(deviations)
        else:
            rows = frame(_MOST_NEW_DIRECTIONS, size, rng) * deviations
        response = likelihood.tangent(belief.mean[None], rows[None])
        misfit, spread = forecast.misfit[: likelihood.size], forecast.response[:, : likelihood.size]
        excess = misfit @ misfit - np.vdot(spread, spread) - likelihood.size
        if not excess > 0 < np.vdot(response, response):
            return belief
        rows *= np.sqrt(excess / np.vdot(response, response))
        if belief.factors is None:
            draws = rng.standard_normal((len(belief.centres), len(rows))) @ rows
            return Belief(belief.centres + draws - draws.mean(axis=0), belief.weights)
        return Belief.equally_weighted(belief.mean[None], np.vstack([belief.factor(), rows])[None])
