"""From `Model`'s keywords about observations to a `Sensor`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from implicitda.models.arrays import (
    SMALL,
    Array,
    Sparse,
    as_indices,
    as_matrix,
    as_sparse,
    as_vector,
    is_sparse,
    selection,
)
from implicitda.models.errors import InputError, require, unknown
from implicitda.models.geometry import Geometry
from implicitda.models.observing.density import LogDensity
from implicitda.models.observing.distributions import Distribution, Laplace, Poisson, StudentT
from implicitda.models.observing.sensor import Sensor
from implicitda.models.observing.whitening import LinearObservation
from implicitda.models.stepping.differences import Differences
from implicitda.models.stepping.functions import Asking, Batched, adapt
from implicitda.models.stepping.timeline import Timeline
from implicitda.models.uncertainty.factoring import as_compact_covariance

_DISTRIBUTIONS = ("gaussian", "student-t", "laplace", "poisson")


def as_sensor(
    given: dict[str, Any],
    probe: Array,
    scale: Array,
    typical: Callable[[], Array],
    timeline: Timeline,
    geometry: Geometry | None,
) -> Sensor:
    declared, start = given["observation_size"], timeline.at(0)
    require(
        declared is None or (isinstance(declared, int | np.integer) and declared >= 1),
        f"observation_size must be a whole number of at least 1, not {declared!r}",
    )
    if given["observation_log_density"] is not None:
        return _with_own_density(given, probe, scale, typical, timeline)
    is_absent = given["observation"] is given["observation_indices"] is None
    if is_absent and given["grid"] is not None:
        return _for_points(given, probe, scale, typical)
    require(
        (given["observation"] is None) != (given["observation_indices"] is None),
        "give one of observation, observation_indices and observation_log_density",
    )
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
        Differences(observe, scale, typical),
        observe,
        Asking.of(covariance, 1)
        if callable(covariance)
        else as_compact_covariance("observation_covariance", covariance, size),
        None if jacobian is None else Asking.of(jacobian, 2),
        _periods(given["observation_period"], size),
        distribution,
        is_ragged=is_ragged,
        positions=_positions(given, observe, size, geometry),
    )
    sensor.whitening(start)
    return sensor


def _for_points(
    given: dict[str, Any], probe: Array, scale: Array, typical: Callable[[], Array]
) -> Sensor:
    for name in ("offset", "size", "period", "positions", "jacobian"):
        require(given[f"observation_{name}"] is None, f"observation_{name} needs an observation")
    variance = given["observation_covariance"]
    require(
        variance is None or (isinstance(variance, Real) and 0 < float(variance) < np.inf),
        "with no observation, observation_covariance must be one positive number: the variance "
        "of the points that state no error",
    )
    nothing = LinearObservation(np.zeros((1, 0)), np.zeros(1))
    blind = Sensor(1, Differences(nothing, scale, typical), nothing, np.ones(1))
    return replace(blind, distribution=_distribution(given)).of_points(1, probe.shape[1])


def _observation(
    given: dict[str, Any], probe: Array, timeline: Timeline
) -> LinearObservation | Batched:
    observation, offset = given["observation"], given["observation_offset"]
    indices, size = given["observation_indices"], probe.shape[1]
    if callable(indices):
        asking = Asking.of(indices, 1)
        picked = Asking(_Picked(indices), asking.wants)
        require(offset is None, "observation_offset needs an observation matrix")
        return adapt("observation_indices", picked, probe, True, timeline)
    if callable(observation) or isinstance(observation, Asking):
        require(offset is None, "observation_offset needs an observation matrix")
        return adapt("observation", observation, probe, given["batched"], timeline)
    if indices is not None:
        observation = selection("observation_indices", indices, size)
    matrix: Array | Sparse
    if is_sparse(observation):
        matrix = as_sparse("observation", observation, None, size)
        matrix = matrix.toarray() if np.prod(matrix.shape) <= SMALL**2 else matrix
    else:
        matrix = as_matrix("observation", observation, None, size)
    require(matrix.shape[0], "nothing is observed; give at least one row or index")
    offset = as_vector("observation_offset", 0.0 if offset is None else offset, matrix.shape[0])
    return LinearObservation(matrix, offset)


@dataclass(frozen=True, eq=False)
class _Picked:
    """The columns that a user's function of the time lists."""

    indices: Callable[..., Any]

    def __call__(self, states: Array, time: float, **more: Any) -> Array:
        name = f"observation_indices at time {time:g}"
        return states[:, as_indices(name, self.indices(time, **more), states.shape[1])]

    def positions(self, places: Array, time: float, **more: Any) -> Array:
        return self(places.T, time, **more).T


def _positions(
    given: dict[str, Any],
    observe: LinearObservation | Batched,
    size: int,
    geometry: Geometry | None,
) -> Array | Asking | None:
    """Unless they are given, an observation is where the variable is that it weighs most."""
    places = given["observation_positions"]
    if geometry is None:
        require(places is None, "observation_positions need the variables' positions too")
        return None
    if callable(places):
        return Asking.of(places, 1)
    if places is not None:
        found = geometry.as_positions("observation_positions", places)
        require(
            len(found) == size, f"observation_positions has {len(found)} rows, for {size} values"
        )
        return found
    if isinstance(observe, LinearObservation):
        return Asking(partial(_strongest, observe, geometry.positions), ())
    if isinstance(picked := observe.asking.function, _Picked):
        return Asking(partial(picked.positions, geometry.positions), observe.asking.wants)
    return None


def _strongest(observe: LinearObservation, places: Array, time: float) -> Array:
    return places[observe.strongest]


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
    given: dict[str, Any],
    probe: Array,
    scale: Array,
    typical: Callable[[], Array],
    timeline: Timeline,
) -> Sensor:
    function, size = given["observation_log_density"], given["observation_size"]
    unused = (
        "observation",
        "observation_covariance",
        "observation_period",
        "observation_degrees",
        "observation_indices",
    )
    for name in unused:
        require(given[name] is None, f"observation_log_density stands in for {name}; leave it out")
    require(
        _distribution(given) is None, "give observation_log_density or a distribution, not both"
    )
    require(size is not None, "observation_log_density needs observation_size, the values a time")
    require(
        callable(function) or isinstance(function, Asking),
        "observation_log_density must be a function",
    )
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
    nothing = LinearObservation(np.zeros((size, 0)), np.full(size, np.nan))
    return Sensor(
        size, Differences(nothing, scale, typical), nothing, np.ones(size), density=density
    )
