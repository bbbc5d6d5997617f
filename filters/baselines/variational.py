"""4D-Var: the most probable trajectory over a window of observations.

The background of each window is the Gaussian fitted at the previous window's minimum, which also
gives the reported spread.
"""

from typing import ClassVar

import numpy as np

from implicitda.filters.bases.minimising import GaussianMinimising
from implicitda.filters.bases.options import explained
from implicitda.filters.belief import Belief, DivergenceError
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.factors import compress
from implicitda.filters.tuning.cycle import Analysis
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.parts import has_constant_noise


@explained
class WeakVariational(GaussianMinimising):
    """Weak-constraint 4D-Var: the unknowns are the starting state and every step's noise."""

    _forced: ClassVar[bool] = True

    def _analyse(
        self, window: Window, belief: Belief, is_linear: bool, rng: np.random.Generator
    ) -> Analysis:
        lumped = None if self._forced else _model_error(window, belief)
        cost = Cost(window, belief.centres, self.background(window, belief), lumped=lumped)
        fit = self._laplace.fit(cost, is_linear, rng, self._laplace.leap(cost, is_linear))
        if not np.isfinite(fit.log_evidence[0]):
            raise DivergenceError("the trajectory blew up")
        beliefs = list(map(Belief.equally_weighted, fit.centres, fit.factors))
        forecast = Forecast(fit.misfits[0], fit.responses[0])
        inflation = self._fixed_inflation(window)
        estimates = window.estimates(
            beliefs,
            fit.log_evidence.item(),
            fit.iterations.item(),
            innovations=forecast.innovations(window) if window.is_gaussian else None,
            links=fit.links(cost, belief, belief.weights, inflation),
            inflation=inflation,
        )
        return Analysis(estimates, forecast, lambda: fit.shrinkage()[0])


@explained
class StrongVariational(WeakVariational):
    """Strong-constraint 4D-Var: the model is perfect in a window, and only its start unknown.

    Where the model has noise, the window's share of it widens the background instead. Otherwise
    the background would shrink to nothing and the data be ignored.
    """

    _forced: ClassVar[bool] = False


def _model_error(window: Window, belief: Belief) -> Array:
    """Rows for the summed noise of the window's steps."""
    model = window.model
    if has_constant_noise(model):
        return np.asarray(np.sqrt(window.length) * model.noise_rows(belief.centres, window.start))
    steps = range(window.start, window.start + window.length)
    rows = [model.noise_rows(belief.centres, index).reshape(-1, model.size) for index in steps]
    return compress(np.vstack([np.zeros((0, model.size)), *rows]), model.size)
