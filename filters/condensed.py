"""Many values that see few variables, as so few values that say the same.

With the whitened operator `W = Q R`, the residual `W x - z` is `Q (R x - Qᵀz)` and a rest that no
state changes. So a filter gets R and Qᵀz, and its forecast is taken back to the values afterwards.
This is known as collapsing the observations.
"""

from dataclasses import dataclass, replace

import numpy as np

from implicitda.filters.base import Filter
from implicitda.filters.belief import Belief, Estimate
from implicitda.filters.innovations.forecast import Traced
from implicitda.filters.numerics.factors import compress
from implicitda.filters.window import Window
from implicitda.models.arrays import MOST_DENSE_NUMBERS, Array, Sparse, is_sparse
from implicitda.models.observing.sensor import Sensor
from implicitda.models.observing.whitening import LinearObservation
from implicitda.models.parts import with_sensor
from implicitda.models.records import changed

_MANY = 400
# Values for each variable that they see.
_WORTH_IT = 1.5


def updated(
    filter: Filter, window: Window, belief: Belief, rng: np.random.Generator
) -> list[Estimate]:
    """`filter.update`, by a shorter way if there is one."""
    is_apt = window.observed >= _MANY and filter._is_global and belief.flat is None
    if not (is_apt and (found := _Condensed.of(window, filter._is_asynchronous))):
        return list(filter.update(window, belief, rng))
    [estimate] = filter.update(found.window, belief, rng)
    return [found.restored(window, estimate)]


@dataclass(frozen=True, eq=False)
class _Condensed:
    """`basis` is Q, and `rest` the part of the whitened values that lies outside it."""

    window: Window
    basis: Array
    rest: Array

    @classmethod
    def of(cls, window: Window, is_asynchronous: bool) -> "_Condensed | None":
        model, [likelihood, *later] = window.model, window.likelihoods
        if later or not window.is_gaussian or model.sensor.periods is not None:
            return None
        whitening = likelihood._whiten
        if (operator := whitening.operator) is None or (model.sensor.scattered and is_asynchronous):
            return None
        [seen] = np.ravel(abs(operator).sum(axis=1)).nonzero()
        if not 0 < _WORTH_IT * len(seen) <= window.observed <= MOST_DENSE_NUMBERS / len(seen):
            return None
        rows: Sparse = operator[seen]
        basis, triangle = np.linalg.qr((rows.toarray() if is_sparse(rows) else rows).T)
        matrix, values = np.zeros((len(seen), model.size)), likelihood._target @ basis
        matrix[:, np.arange(model.size)[whitening.support][seen]] = triangle
        observe = LinearObservation(matrix, np.zeros(len(seen)))
        sensor = Sensor(len(seen), model.sensor.differences, observe, np.ones(len(seen)))
        own = (sensor.likelihood(values, likelihood._moment),)
        short = replace(window, model=with_sensor(model, sensor), likelihoods=own)
        return cls(short, basis, likelihood._target - basis @ values)

    def restored(self, window: Window, estimate: Estimate) -> Estimate:
        square, innovation = float(self.rest @ self.rest), None
        if isinstance(estimate.innovation, Traced) and (short := estimate.innovation.forecast):
            response = compress(short.response, self.basis.shape[1]) @ self.basis.T
            forecast = replace(
                short, misfit=self.basis @ short.misfit - self.rest, response=response
            )
            [innovation] = forecast.innovations(window, short.conditioned.square + square)
        more = window.log_normaliser - self.window.log_normaliser - square / 2
        return changed(
            estimate, innovation=innovation, log_likelihood=estimate.log_likelihood + more
        )
