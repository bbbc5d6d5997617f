"""What a filter expected to observe, set against what was observed.

A forecast is summed up by the mean and the spread of its whitened residuals, so that the
innovation d has the covariance `I + YᵀY` for the rows Y. If the filter is right,
`d (I + YᵀY)⁻¹ dᵀ` is χ² with a degree of freedom for each observed value.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import isfinite, log1p, sqrt

import numpy as np

from implicitda.filters.belief import Belief, DivergenceError, Innovation
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.curvature import Curvature
from implicitda.filters.numerics.linearity import is_affine
from implicitda.filters.numerics.resampling import systematic
from implicitda.filters.window import Window, no_innovations, observed_run, of_seen
from implicitda.models.arrays import Array
from implicitda.models.records import cached

_SAMPLE = 40
# With fewer samples than this for each value, their correlations would be mostly noise.
_SAMPLES_PER_VALUE = 20


class Conditioned:
    """`a ~ N(0, I)`, given that `misfit + a @ response` is standard normal.

    `best` is its mean, `square` the innovation's χ², and `log_likelihood` lacks the observation's
    normaliser. A single value takes Potter's update, which needs no decomposition.
    """

    def __init__(self, misfit: Array, response: Array) -> None:
        self._response, first = response, misfit.item() if len(misfit) == 1 else None
        self._gain = gain = float(np.vdot(response, response))
        if not isfinite(gain + (misfit.dot(misfit) if first is None else first)):
            raise DivergenceError("the forecast blew up")
        if first is None:
            self.best = self.curvature.regress(misfit[None, None])[0, 0]
            left = misfit + self.best.dot(response)
            self.square = float(self.best.dot(self.best) + left.dot(left))
            self.log_likelihood = float(self.curvature.log_det_root[0] - self.square / 2)
        else:
            self.best, self.square = (
                response[:, 0] * (-first / (1 + gain)),
                first * first / (1 + gain),
            )
            self.log_likelihood = -(log1p(gain) + self.square) / 2

    @cached
    def curvature(self) -> Curvature:
        return Curvature.of(self._response.T[None])

    @property
    def gains(self) -> list[float]:
        """The squared singular values of the response."""
        return [self._gain] if self._response.shape[1] == 1 else self.curvature.gains[0].tolist()

    def narrowed(self, rows: Array) -> Array:
        """The rows `(q, any)` of anything that is linear in a, given the data."""
        if self._response.shape[1] != 1:
            return np.asarray(self.curvature.root_of_rows(rows[None])[0])
        norm, response = sqrt(1 + self._gain), self._response
        found: Array = rows - (response / (norm * (1 + norm))).dot(response.T.dot(rows))
        return found


class Traced(Innovation):
    """A window's last innovation hands `Stream` the `forecast` that they all came from."""

    forecast: "Forecast | None" = None


@dataclass(eq=False)
class Forecast:
    """Residuals of a window's K values: their mean `misfit` `(K,)` and spread `response` `(q, K)`.

    `samples` says how many draws the spread rests on, if it does. For learning, a filter may add
    the state's `mean` before the data. An ensemble also says if it `is_local`, and by
    `is_informed()` which variables are plainly correlated with the values. For scattered
    observations it adds the members' values as `seen`, and their mean after the analysis.
    """

    misfit: Array
    response: Array
    samples: float = np.inf
    mean: Array | None = None
    is_local: bool = False
    is_informed: Callable[[], Array] | None = None
    seen: Array | None = None
    analysed: Array | None = None

    @classmethod
    def pooled(cls, weights: Array, residuals: Array, responses: Array | None = None) -> "Forecast":
        """Of weighted points `(n, K)`, or of Gaussians around them. Blown-up ones are left out."""
        if responses is not None and len(weights) == 1:
            return cls(residuals[0], responses[0])
        if responses is None and residuals.shape[1] == 1:
            mean = weights.dot(residuals)
            apart = residuals[:, 0] - mean[0]
            if isfinite(variance := weights.dot(apart * apart)):
                return cls(mean, np.array([[sqrt(variance)]]), 1 / weights.dot(weights))
        if responses is not None or not isfinite(np.vdot(residuals, residuals)):
            sizes = np.vecdot(residuals, residuals)
            if responses is not None:
                sizes += np.einsum("nqk,nqk->n", responses, responses)
            weights = np.where(np.isfinite(sizes), weights, 0.0)
            if not weights.any():
                return cls(np.full(residuals.shape[1], np.nan), residuals[:0])
            weights /= weights.sum()
        belief = Belief(residuals, weights, responses)
        samples = belief.effective_size if responses is None else np.inf
        return cls(belief.mean, belief.factor(), samples)

    @classmethod
    def of_members(cls, residuals: Array) -> "Forecast":
        misfit, count = residuals.mean(axis=0), len(residuals)
        return cls(misfit, (residuals - misfit) / sqrt(count - 1), count)

    @classmethod
    def sampled(cls, window: Window, belief: Belief, rng: np.random.Generator) -> "Forecast":
        """From the belief at the window's start, for a filter that makes no forecast of its own."""
        live = belief.support
        if window.model.sensor.density is not None:  # a density does not say how rare a value is
            return cls(np.zeros(0), np.zeros((0, 0)))
        if live.factors is not None and is_affine(window, live, rng):
            cost = Cost(window, live.centres, live.factors)
            at = cost.free_run()
            return cls.pooled(live.weights, at.residual, cost.linearise(at)[0].mT)
        chosen = systematic(live.weights, _SAMPLE, rng.random())
        states = live.centres[chosen]
        if live.factors is not None:
            normals = rng.standard_normal((_SAMPLE, live.factors.shape[1]))
            states += np.array([a @ live.factors[j] for a, j in zip(normals, chosen, strict=True)])
        residuals, now = [], 0
        for offset, likelihood in zip(window.offsets, window.likelihoods, strict=True):
            if window.model.sensor.scattered:
                seen = observed_run(window, states, partial(window.free_run, rng=rng))[1]
                residuals.append(of_seen(window).surprise(seen))
                continue
            states, now = window.free_run(states, now, offset, rng), offset
            residuals.append(likelihood.surprise(states))
        found = cls.pooled(np.full(_SAMPLE, 1 / _SAMPLE), np.hstack(residuals))
        # This gives a further draw the mean square 1, as for Student's t.
        widening = np.sqrt((_SAMPLE + 1) / (_SAMPLE - 3))
        return cls(found.misfit, widening * found.response, found.samples)

    @cached
    def variances(self) -> Array:
        """Of each value's forecast, over that of its error."""
        return np.asarray(np.einsum("qk,qk->k", self.response, self.response))

    @property
    def log_likelihood_one_by_one(self) -> float:
        """As if the values were independent, and less the observations' normaliser."""
        spread = self.variances
        return -float((np.log1p(spread) + self.misfit**2 / (1 + spread)).sum()) / 2

    @cached
    def conditioned(self) -> Conditioned:
        return Conditioned(self.misfit, self.response)

    def innovations(self, window: Window, square: float | None = None) -> Sequence[Innovation]:
        """One for each observation. They share the window's statistic; `square` is its χ²."""
        *earlier, last = self._innovations(window, square)
        traced = Traced(*last)
        traced.forecast = self
        return [*earlier, traced]

    def _innovations(self, window: Window, square: float | None) -> Sequence[Innovation]:
        size = len(self.misfit)
        if not window.is_gaussian:
            return self._one_by_one(window)
        if size == window.model.observation_size == len(window.offsets) == 1:
            deviation = sqrt(1 + np.vdot(self.response, self.response))
            if isfinite(lone := -self.misfit.item() / deviation):
                return [Innovation(np.array([lone]), lone * lone, 1.0)]
        if not size:
            statistic, degrees = np.nan, 0.0
        elif not isfinite(self.misfit.dot(self.misfit)):
            statistic, degrees = np.inf, float(size)
        elif square is not None or self.samples >= _SAMPLES_PER_VALUE * size:
            statistic = (self.conditioned.square if square is None else square) / size
            degrees = float(size)
        else:
            statistic, degrees = self._without_correlations()
        found = []
        for each, standardised in zip(window.likelihoods, self._standardised(window), strict=True):
            share = each.size / max(size, 1)
            found.append(Innovation(standardised, statistic if share else np.nan, degrees * share))
        return found

    def _one_by_one(self, window: Window) -> Sequence[Innovation]:
        """Errors that are not Gaussian have no χ², so each value counts by how rare it is alone."""
        if not self.response.size:
            return no_innovations(window)
        share, found = self._without_correlations()[1] / len(self.misfit), []
        for standardised in self._standardised(window):
            known = standardised[~np.isnan(standardised)]
            statistic = float(known @ known / known.size) if known.size else np.nan
            found.append(Innovation(standardised, statistic, share * known.size))
        return found

    def _standardised(self, window: Window) -> Iterator[Array]:
        end = 0
        for each in window.likelihoods:
            part = slice(end, end := end + each.size)
            yield each.standardised(self.misfit[part], self.response[:, part])

    def _without_correlations(self) -> tuple[float, float]:
        """The mean square of the standardised values, and as many degrees as its variance has."""
        size, spread = len(self.misfit), self.variances
        rows = self.response[:: -(-len(self.response) // _SAMPLE)]
        shares = spread / (1 + spread)
        rows = rows * np.sqrt(shares / np.maximum(np.einsum("qk,qk->k", rows, rows), 1e-300))
        gram = rows @ rows.T
        correlations = max(np.vdot(gram, gram) - shares @ shares, 0.0)
        return float(np.mean(self.misfit**2 / (1 + spread))), size**2 / (size + correlations)
