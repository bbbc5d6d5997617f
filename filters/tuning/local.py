"""The parts of a local ensemble filter: its localisation, its inflation and its trust region."""

from collections.abc import Collection
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from implicitda.filters.base import Positive, or_auto
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.local.domains import WIDTH
from implicitda.filters.local.weights import Problem
from implicitda.filters.tuning.part import AtLeastOne, AtLeastZero, Part
from implicitda.models.arrays import Array

_GRID_POINTS, _FIRST_LOGARITHM = 31, 0.004
_HALVINGS = 60

Radius = Annotated[Positive | Literal["auto"] | None, or_auto("a positive number")]


class Localisation(Part):
    """Domain localisation by the Gaspari-Cohn taper of half-width `radius`; None is global.

    Variables share one analysis over a `width`, in radii. A radius that is "auto" is the best one
    for a single analysis, times up to `widening`.
    """

    radius: Radius = None
    width: Annotated[float, Field(gt=0, le=2)] = WIDTH
    widening: Positive = 1.5


class FiniteSize(Part):
    """The finite-size inflation of Bocquet (2011), up to `largest`, in each domain.

    N members leave the prior's covariance itself uncertain. Allowing for that makes λ the minimiser
    of `Σ y² / (1 + λ g) + confidence N (1/λ + log λ)`, for the eigenvalues g of JᵀJ and the
    components y of the innovation. Data that would move the mean by more than `farthest` anomalies
    of a member are weakened, since a regression does not hold out there.
    """

    confidence: Positive = 1.0
    largest: Annotated[float, Field(ge=1.01)] = 30.0
    farthest: Positive = 1.5

    def apply(self, problem: Problem, confidence: float) -> tuple[Problem, Array]:
        """The problem to solve, and each domain's λ. `confidence` multiplies our own."""
        members, span = problem.axes.shape[2], np.log(self.largest) / _FIRST_LOGARITHM
        logs = _FIRST_LOGARITHM * span ** (np.arange(-1, _GRID_POINTS) / (_GRID_POINTS - 1))
        logs[0] = 0.0
        shrunk = problem.gains[..., None] * (grid := np.exp(logs))
        shrunk += 1
        costs = ((problem.misfits**2)[:, None] @ np.reciprocal(shrunk, out=shrunk))[:, 0]
        costs += self.confidence * confidence * members * (1 / grid + logs)
        inflation = grid[costs.argmin(axis=1)]

        gains = inflation[:, None] * problem.gains
        pulls = inflation[:, None] * problem.gains**0.5 * problem.misfits
        shares = np.ones((len(gains), 1))
        for _ in range(_HALVINGS):
            centres = shares * pulls / (1 + shares * gains)
            if not (is_far := np.vecdot(centres, centres) > self.farthest**2 * (members - 1)).any():
                break
            shares[is_far] /= 2
        tempered = Problem(shares * problem.gains, problem.axes, np.sqrt(shares) * problem.misfits)
        return tempered, inflation


class Relaxation(Part):
    """Relaxation to prior spread: each variable's spread is multiplied by `(before / after) ** a`.

    The exponent a starts at `first`, and climbs the innovations' likelihood at `rate`, between
    `least` and `most`. It moves `1 + haste * a` times as fast, so that a bad spell is soon
    forgotten. Too little spread does more harm than too much, so the slope is raised by an
    `allowance`. No innovation counts for more than `wild` times its variance. On a forecast that is
    too wide, a would feed on itself, and is held to `safe`. Below zero it raises the finite-size
    confidence instead, by the factor `exp(-trust * a)`.

    Noise that is learnt stands for the model's errors, so a is then at most `beside_noise`.
    """

    first: float = 0.05
    rate: AtLeastZero = 0.01
    least: Annotated[float, Field(le=0)] = -0.3
    most: AtLeastZero = 1.2
    haste: AtLeastZero = 8.0
    allowance: AtLeastZero = 0.03
    wild: AtLeastOne = 16.0
    safe: AtLeastZero = 0.5
    trust: AtLeastZero = 4.0
    beside_noise: AtLeastZero = 0.2

    def beside(self, subjects: Collection[str]) -> Self:
        """With these learnt too. Errors that shrink as the spread grows would hide any excess."""
        changes = {"most": min(self.most, self.beside_noise)} if "noise" in subjects else {}
        if "observation_error" in subjects:
            changes = changes or {"most": min(self.most, self.safe), "allowance": 0.0}
        return self.model_copy(update=changes)

    def confidence(self, exponent: float) -> float:
        return float(np.exp(-self.trust * min(exponent, 0)))

    def applied(self, exponent: float, forecast: Forecast) -> float:
        """The exponent for this forecast's analysis."""
        is_too_wide = forecast.variances.sum() > forecast.misfit @ forecast.misfit
        return max(min(exponent, self.safe) if is_too_wide else exponent, 0)

    def learn(self, exponent: float, forecast: Forecast) -> float:
        spread = forecast.variances
        shares = spread / (1 + spread)
        information = shares @ shares / 2
        slope = shares @ (np.minimum(forecast.misfit**2 / (1 + spread), self.wild) - 1) / 2
        slope = min(slope, information + 3 * np.sqrt(information)) + self.allowance * information
        rate = self.rate * (1 + self.haste * max(exponent, 0))
        exponent += rate * float(slope / (1 + information / 2))
        return min(max(exponent, self.least), self.most)


class TrustRegion(Part):
    """How far the implicit ensemble filter trusts its Gauss-Newton steps.

    A step is at most `longest_step` anomalies of a member. The model is run with a prior inflated
    by at most `widest_run`, and with at least `narrowest_run` of its spread. The rest are squares
    of a step in deviations of the posterior, for each direction that the data decide: below
    `converged` the iteration ends, around `doubtful` a domain falls back on the LETKF, and past
    `astray` the lag starts afresh.
    """

    longest_step: Positive = 0.7
    widest_run: AtLeastOne = 4.0
    narrowest_run: AtLeastZero = 0.2
    converged: AtLeastZero = 0.1
    doubtful: Positive = 2.0
    astray: AtLeastZero = 0.15


UNLIMITED = {"longest_step": 1e100, "widest_run": 1e100, "narrowest_run": 0.0}
UNLIMITED |= {"doubtful": 1e100, "astray": 1e100}
"""What is left of a trust region that is switched off."""
