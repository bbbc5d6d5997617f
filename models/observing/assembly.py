"""From `Model`'s keywords about observations to a `Sensor`."""

from typing import Any

import numpy as np

from implicitda.models.arrays import Array, as_covariance, as_matrix, as_vector
from implicitda.models.errors import InputError, require, unknown
from implicitda.models.functions import Asking, Batched, adapt
from implicitda.models.observing.density import LogDensity
from implicitda.models.observing.distributions import Distribution, Laplace, Poisson, StudentT
from implicitda.models.observing.sensor import Sensor
from implicitda.models.observing.whitening import LinearObservation
from implicitda.models.timeline import Timeline

_DISTRIBUTIONS = ("gaussian", "student-t", "laplace", "poisson")


def as_sensor(given: dict[str, Any], probe: Array, scale: Array, timeline: Timeline) -> Sensor:
    declared, start = given["observation_size"], timeline.at(0)
    require(
        declared is None or (isinstance(declared, int | np.integer) and declared >= 1),
        f"observation_size must be a whole number of at least 1, not {declared!r}",
    )
    if given["observation_log_density"] is not None:
        return _with_own_density(given, probe, scale, timeline)
    require(given["observation"] is not None, "give observation, or observation_log_density")
    observe = _observation(given, probe, timeline)
    count = observe(probe, 0.0).shape[1]
    is_ragged = declared is not None and isinstance(observe, Batched)
    size = declared if is_ragged else count
    require(
        declared in (None, count) or (is_ragged and count < size),
        f"observation gives {count} values, and observation_size is {declared}",
    )
    distribution, covariance = _distribution(given), given["observation_covariance"]
    if isinstance(distribution, Poisson):
        require(covariance is None, "Poisson counts have no observation_covariance; leave it out")
        require(given["observation_period"] is None, "Poisson counts have no observation_period")
        covariance = 1.0
    require(covariance is not None, "observation_covariance is missing; give the errors' variance")
    jacobian = given["observation_jacobian"]
    sensor = Sensor(
        size,
        scale,
        observe,
        Asking.of(covariance, 1)
        if callable(covariance)
        else as_covariance("observation_covariance", covariance, size),
        None if jacobian is None else Asking.of(jacobian, 2),
        _periods(given["observation_period"], size),
        distribution,
        is_ragged=is_ragged,
    )
    sensor.whitening(start)
    return sensor


def _observation(
    given: dict[str, Any], probe: Array, timeline: Timeline
) -> LinearObservation | Batched:
    observation, offset = given["observation"], given["observation_offset"]
    if callable(observation):
        require(offset is None, "observation_offset needs an observation matrix")
        return adapt("observation", observation, probe, given["batched"], timeline)
    matrix = as_matrix("observation", observation, None, probe.shape[1])
    offset = as_vector("observation_offset", 0.0 if offset is None else offset, len(matrix))
    return LinearObservation(matrix, offset)


def _distribution(given: dict[str, Any]) -> Distribution | None:
    name, degrees = given["observation_distribution"], given["observation_degrees"]
    require(name in _DISTRIBUTIONS, unknown("observation_distribution", name, _DISTRIBUTIONS))
    if name == "student-t":
        require(
            degrees is not None and 0 < degrees < np.inf,
            "student-t needs observation_degrees, a positive number such as 4",
        )
        return StudentT(float(degrees))
    require(degrees is None, 'observation_degrees needs observation_distribution = "student-t"')
    return Laplace() if name == "laplace" else Poisson() if name == "poisson" else None


def _periods(period: Any, size: int) -> Array | None:
    if period is None:
        return None
    periods = as_vector("observation_period", period, size)
    require((periods >= 0).all(), "observation_period must be positive, or 0 for no period")
    return periods if periods.any() else None


def _with_own_density(
    given: dict[str, Any], probe: Array, scale: Array, timeline: Timeline
) -> Sensor:
    function, size = given["observation_log_density"], given["observation_size"]
    unused = ("observation", "observation_covariance", "observation_period", "observation_degrees")
    for name in unused:
        require(given[name] is None, f"observation_log_density stands in for {name}; leave it out")
    require(
        _distribution(given) is None, "give observation_log_density or a distribution, not both"
    )
    require(size is not None, "observation_log_density needs observation_size, the values a time")
    require(callable(function), "observation_log_density must be a function")
    density = LogDensity(Asking.of(function, 3))
    try:
        with np.errstate(all="ignore"):
            density.of(np.ones(size), timeline.at(0))(probe)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"observation_log_density(states, values, time) raised {type(error).__name__}: "
            f"{error}. It must map states (n, {probe.shape[1]}) and values ({size},) to (n,)"
        ) from None
    nothing = LinearObservation(np.zeros((size, probe.shape[1])), np.full(size, np.nan))
    return Sensor(size, scale, nothing, np.eye(size), density=density)
