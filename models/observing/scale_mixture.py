"""Heavy-tailed errors as Gaussians of many variances, and the one Gaussian that acts like them.

Under a Gaussian forecast of variance s², an innovation d has the density p = Σ π N(0, s² + v).
The exact update moves the forecast by s² g, for the score g = -p'/p, and on average takes s⁴ J from
its variance, for J = E g² (Masreliez 1975). A Kalman update does the same if it is given the
innovation g / J, and the error variance 1/J - s².
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from implicitda.models.arrays import Array

_LOG_SPREADS = np.linspace(-10, 9, 39)
_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False)
class ScaleMixture:
    variances: Array
    log_shares: Array

    @staticmethod
    @cache
    def student(degrees: float) -> "ScaleMixture":
        logs = np.arange(-20, 60) * min(0.6, (1.5 / degrees) ** 0.5)
        return ScaleMixture._of(logs, -degrees / 2 * (logs + np.expm1(-logs)))

    @staticmethod
    @cache
    def laplace() -> "ScaleMixture":
        logs = np.arange(-40, 40) * 0.3
        return ScaleMixture._of(logs, logs - np.exp(logs) / 2)

    @classmethod
    def _of(cls, logs: Array, log_shares: Array) -> "ScaleMixture":
        return cls(np.exp(logs), log_shares - np.logaddexp.reduce(log_shares))

    def stand_in(self, innovations: Array, spreads: Array) -> tuple[Array, Array, Array]:
        """For the forecast's variances `spreads`: the Gaussian's innovation and variance; log p."""
        parts = 1 + len(spreads) // _AT_ONCE
        blocks = map(self._predicted, *(np.array_split(e, parts) for e in (innovations, spreads)))
        log_density, score = np.hstack(list(blocks))
        errors = np.interp(np.log(spreads + 1e-300), _LOG_SPREADS, self._errors)
        return score * (spreads + errors), errors, log_density

    def _predicted(self, innovations: Array, spreads: Array) -> Array:
        total = spreads[:, None] + self.variances
        logs = self.log_shares - (np.log(2 * np.pi * total) + innovations[:, None] ** 2 / total) / 2
        shares = np.exp(logs - (most := logs.max(axis=1))[:, None])
        whole = shares.sum(axis=1)
        return np.array([most + np.log(whole), innovations * (shares / total).sum(axis=1) / whole])

    @cached_property
    def _errors(self) -> Array:
        """1/J - s² for each of the tabled spreads, by the midpoint rule in arsinh(d / s)."""
        grid, found = np.arange(0.025, 20, 0.05), []
        for spread in np.exp(_LOG_SPREADS):
            logs, score = self._predicted(spread**0.5 * np.sinh(grid), np.full(len(grid), spread))
            found.append(1 / np.average(score**2, weights=np.exp(logs) * np.cosh(grid)) - spread)
        return np.array(found)
