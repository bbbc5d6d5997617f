"""4D-Var: the most probable trajectory over a window of observations.

The background of each window is the Gaussian fitted at the previous window's minimum, which also
gives the reported spread.
"""

from typing import ClassVar

import numpy as np

from implicitda.filters.belief import Belief, DivergenceError, Estimate
from implicitda.filters.families.minimising import GaussianMinimising
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.laplace import laplace_fit
from implicitda.filters.window import Window


class WeakVariational(GaussianMinimising):
    """Weak constraint: the unknowns are the starting state and every step's noise."""

    _forced: ClassVar[bool] = True

    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        background = self.background(window, belief)
        if not self._forced:
            model_error = np.sqrt(window.length) * window.model.noise_factor.T[None]
            background = np.concatenate([background, model_error], axis=1)
        cost = Cost(window, belief.centres, background, forced=self._forced)
        found = self.minimise(cost)
        fit = laplace_fit(cost, found, self.rank)
        if not np.isfinite(fit.log_evidence[0]):
            raise DivergenceError("the trajectory blew up")
        beliefs = list(map(Belief.equally_weighted, fit.centres, fit.factors))
        return window.estimates(beliefs, fit.log_evidence.item(), found.iterations.item())


class StrongVariational(WeakVariational):
    """Strong constraint: the model is perfect within a window, and only its start is unknown.

    Where the model has noise, the window's share of it widens the background instead. Otherwise
    the background would shrink to nothing and the data be ignored.
    """

    _forced: ClassVar[bool] = False
