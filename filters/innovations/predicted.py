"""The forecast of the observed quantities, and the interval in which a new value should lie."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from implicitda.filters.belief import Belief, Observation, Predicted
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.numerics.factors import compress
from implicitda.filters.window import Window
from implicitda.models.arrays import Array, is_sparse
from implicitda.models.observing.distributions import Poisson
from implicitda.models.observing.sensor import Sensor
from implicitda.models.observing.whitening import LinearObservation
from implicitda.models.stepping.timeline import Moment

_DRAWS = 1000
_MOST_NUMBERS, _MANY_VALUES = 2_000_000, 400
_TAIL, _DEVIATIONS = 0.025, 1.959963984540054


def predicted_values(
    window: Window,
    forecast: Forecast | None,
    observations: Sequence[Observation],
    beliefs: Sequence[Belief],
) -> list[Array]:
    """`(3, k)` for each time: the values' means, their spread, and the scales of their errors.

    A value that was used is forecast from before it. Any other follows from its time's estimate.
    """
    sensor, found, end = window.model.sensor, [], 0
    for likelihood, observation, belief in zip(
        window.likelihoods, observations, beliefs, strict=True
    ):
        part = slice(end, end := end + likelihood.size)
        if forecast and likelihood.size == sensor.size and sensor.density is None:
            found.append(likelihood.foreseen(forecast.misfit[part], forecast.response[:, part]))
            continue
        found.append(rows := np.full((3, sensor.size), np.nan))
        if sensor.density is not None:
            continue
        if belief.flat is None and not (sensor.is_ragged and likelihood.size):
            try:
                moment = window.model.timeline.at(observation.step)
                own = values_of(sensor, belief.support, moment, observation)
                rows[:, : own.shape[1]] = own
            except Exception as error:  # the user's functions need not be defined without data
                warnings.warn(
                    "the predicted values are NaN at some times without data, since the model's "
                    f"observation raises {type(error).__name__} there",
                    stacklevel=1,
                )
        if forecast and likelihood.size:
            own = likelihood.foreseen(forecast.misfit[part], forecast.response[:, part])
            rows[:, likelihood.present] = own
    return found


class Compared(NamedTuple):
    """Scattered observations' `forecast`, its `spread`, their `analysis`, and the errors' scales.

    `ahead` is the state's mean before the analysis.
    """

    forecast: Array
    spread: Array
    errors: Array
    analysis: Array
    ahead: Array


def compared(
    window: Window,
    forecast: Forecast | None,
    observation: Observation,
    unaided: Callable[[], Belief],
    after: Belief,
) -> Compared:
    """Of all the values, used or not. Only an ensemble has its own forecast of those."""
    sensor, moment = window.model.sensor, window.model.timeline.at(observation.step)

    def of(belief: Belief) -> Array:
        found = values_of(sensor, belief.support, moment, observation)
        return found if belief.flat is None else found * [[np.nan], [np.nan], [1]]

    if forecast is None or forecast.seen is None or forecast.mean is None:
        mean, spread, errors = of(before := unaided())
        return Compared(mean, spread, errors, of(after)[0], before.mean)
    mean, analysis = forecast.seen.mean(axis=0), forecast.analysed
    if analysis is None and window.observed:
        states = after.mean[None] if sensor.is_linear else after.centres
        analysis = sensor.exact(states, moment).mean(axis=0)
    spread, errors = (
        forecast.seen.std(axis=0, ddof=1),
        sensor.deviations(moment, observation.errors),
    )
    return Compared(mean, spread, errors, mean if analysis is None else analysis, forecast.mean)


def values_of(sensor: Sensor, belief: Belief, moment: Moment, observation: Observation) -> Array:
    """`(3, k)`: the observed quantities' means and spread, and the scales of their errors."""
    if belief.factors is not None and not sensor.is_linear:
        count = min(_DRAWS, _MOST_NUMBERS // belief.mean.size + 10)
        belief = Belief.equally_weighted(belief.sample(np.random.default_rng(0), count))
    centres, rows = sensor.exact(belief.centres, moment), None
    if (
        belief.factors is not None
        and isinstance(linear := sensor.observe, LinearObservation)
        and not is_sparse(linear.matrix)
        and sensor.size > _MANY_VALUES
    ):
        seen = linear.matrix[:, linear.support]
        rows = compress(belief.factors[..., linear.support], seen.shape[1]) @ seen.T
    elif belief.factors is not None:
        flat = belief.factors.reshape(-1, belief.mean.size)
        moves = sensor.exact(flat, moment) - sensor.exact(np.zeros((1, flat.shape[1])), moment)
        rows = moves.reshape(*belief.factors.shape[:2], centres.shape[1])
    elif sensor.periods is not None:
        periods = np.where(sensor.periods > 0, sensor.periods, np.inf)[: centres.shape[1]]
        centres = centres - sensor.periods * np.rint((centres - centres[0]) / periods)
    values = Belief(centres, belief.weights, rows)
    errors = sensor.deviations(moment, observation.errors)[: centres.shape[1]]
    return np.array([values.mean, values.std, errors])


def with_interval(sensor: Sensor, mean: Array, spread: Array, errors: Array) -> Predicted:
    """The forecast's spread counts as Gaussian, beside the errors' own quantiles."""
    below = above = _DEVIATIONS * errors
    if (distribution := sensor.distribution) is not None:
        centre = np.abs(mean)  # a rate is never negative, and the others only shift
        low, high = (distribution.draw(centre, errors, np.array(e)) for e in (_TAIL, 1 - _TAIL))
        below, above = centre - low, high - centre
    lower = mean - np.hypot(_DEVIATIONS * spread, below)
    lower = np.maximum(lower, 0.0) if isinstance(distribution, Poisson) else lower
    upper = mean + np.hypot(_DEVIATIONS * spread, above)
    return Predicted(mean, (upper - lower) / (2 * _DEVIATIONS), lower, upper)
