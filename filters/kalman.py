"""The extended Kalman filter in square-root form. It is exact for a linear model."""

from typing import ClassVar

import numpy as np

from implicitda.filters.belief import Belief, DivergenceError
from implicitda.filters.families.inflating import Analysis, Inflating
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.factors import compress
from implicitda.filters.numerics.laplace import laplace_fit
from implicitda.filters.numerics.minimise import Minimum
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.model import Model


class Kalman(Inflating):
    """Linearises about the mean. `inflation` multiplies the spread after each analysis.

    With `inflation="auto"` it tunes itself, and its forecast is of second order.
    """

    _linearises: ClassVar[bool] = True
    _needs_gaussian_errors: ClassVar[bool] = True

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.prior(model)

    def analyse(
        self, window: Window, belief: Belief, is_linear: bool, rng: np.random.Generator
    ) -> Analysis:
        likelihood = window.likelihoods[0]
        if self.is_self_tuning and not is_linear and window.length:
            mean, factor = _second_order_forecast(window, belief, rng)
        else:
            mean, factor = _forecast(window, belief)
        forecast = Forecast(likelihood.residual(mean)[0], likelihood.tangent(mean, factor)[0])
        fit = forecast.conditioned
        posterior = Belief.equally_weighted(
            mean + fit.best @ factor[0],
            self.fixed_inflation(window) * fit.curvature.root(factor.mT).mT,
        )
        estimates = window.estimates(
            [posterior],
            likelihood.log_normaliser + fit.log_likelihood,
            innovations=forecast.innovations(window),
        )
        return Analysis(estimates, forecast, np.linalg.norm(factor[0], axis=0) / posterior.std)

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        return 2 * model.size, 3

    def numbers_held(self, model: Model) -> int:
        return model.size**2


def _forecast(window: Window, belief: Belief) -> tuple[Array, Array]:
    assert belief.factors is not None
    model, mean, factor = window.model, belief.centres, belief.factors
    for index in range(window.start, window.start + window.length):
        moved = model.tangent(mean, index, factor)
        noise = model.noise_rows(mean, index).reshape(1, model.rank, model.size)
        factor = np.concatenate([moved, noise], axis=1)
        mean = model.advance(mean, index)
        if factor.shape[1] > 1.5 * model.size:
            factor = compress(factor, model.size)
    return mean, factor


def _second_order_forecast(
    window: Window, belief: Belief, rng: np.random.Generator
) -> tuple[Array, Array]:
    cost = Cost(window.split_at_first_observation()[0], belief.centres, belief.factors)
    fit = laplace_fit(cost, Minimum.starting(cost), rng, is_free=not window.observed)
    if not np.isfinite(fit.log_evidence[0]):
        raise DivergenceError("the forecast blew up")
    return fit.centres[0], compress(fit.factors[0], window.model.size)
