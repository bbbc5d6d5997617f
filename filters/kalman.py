"""The extended Kalman filter in square-root form. It is exact for a linear model."""

import numpy as np
from pydantic import Field

from implicitda.filters.base import Filter
from implicitda.filters.belief import Belief, DivergenceError, Estimate
from implicitda.filters.numerics.curvature import Curvature
from implicitda.filters.numerics.factors import compress
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.model import Model


def gaussian_update(residual: Array, response: Array) -> tuple[Array, Curvature, float]:
    """Condition `a ~ N(0, I)` on `residual + a @ response` being standard normal.

    Returns the mean of a, its precision, and the log likelihood less the observation's normaliser.
    """
    if not np.isfinite(residual @ residual + np.vdot(response, response)):
        raise DivergenceError("the forecast blew up")
    curvature = Curvature.of(response.T[None])
    best = curvature.regress(residual[None, None])[0, 0]
    left = residual + best @ response
    return best, curvature, float(curvature.log_det_root[0] - (best @ best + left @ left) / 2)


class Kalman(Filter):
    """Linearises about the mean. `inflation` multiplies the spread after each analysis."""

    inflation: float = Field(default=1.0, ge=1)

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.prior(model)

    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        assert belief.factors is not None
        model, likelihood = window.model, window.likelihoods[0]
        mean, factor = belief.centres, belief.factors
        for index in range(window.start, window.start + window.length):
            moved = model.tangent(mean, index, factor)
            factor = np.concatenate([moved, model.noise_factor.T[None]], axis=1)
            mean = model.advance(mean, index)
            if factor.shape[1] > 1.5 * model.size:
                factor = compress(factor, model.size)
        best, curvature, fit = gaussian_update(
            likelihood.residual(mean)[0], likelihood.tangent(mean, factor)[0]
        )
        inflation = self.inflation if likelihood.size else 1.0
        posterior = Belief.equally_weighted(
            mean + best @ factor[0], inflation * curvature.root(factor.mT).mT
        )
        return window.estimates([posterior], likelihood.log_normaliser + fit)

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        return 2 * model.size, 3

    def numbers_held(self, model: Model) -> int:
        return model.size**2
