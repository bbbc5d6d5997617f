"""What is observed, and how well: `z = h(x, t) + error`, or any density of z given x."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, Mask, Sparse, as_finite, is_sparse, times
from implicitda.models.errors import InputError, require
from implicitda.models.observing.density import LogDensity, OwnDensity
from implicitda.models.observing.distributions import Distribution, Poisson
from implicitda.models.observing.likelihood import Likelihood
from implicitda.models.observing.scattered import Scattered
from implicitda.models.observing.whitening import LinearObservation, Whitening
from implicitda.models.stepping.differences import Differences
from implicitda.models.stepping.functions import Asking, Batched
from implicitda.models.stepping.timeline import Moment, Timeline
from implicitda.models.uncertainty.factoring import as_compact_covariance

NO_OBSERVATION = "this model has no observation; give the data as Points, or give Model one"

_CACHED_PATTERNS = 32
_CACHED_VALUES = 200_000


@dataclass(frozen=True, eq=False)
class Sensor:
    """At most `size` values a time. The `covariance` is a matrix, its diagonal or a function.

    Errors are Gaussian unless there is a `distribution`. A `density` stands in for all else. With
    `is_ragged`, `observe` may return fewer values at some times. `error_scales` multiply the
    deviations of all errors.

    One that `takes_points` sees nothing itself, and has a component for each kind of observation.
    Each window then has a sensor of its own, for its `scattered` observations.
    """

    size: int
    differences: Differences
    observe: LinearObservation | Batched
    covariance: Array | Sparse | Asking
    jacobian: Asking | None = None
    periods: Array | None = None
    distribution: Distribution | None = None
    density: LogDensity | None = None
    is_ragged: bool = False
    positions: Array | Asking | None = None
    error_scales: Array | None = None
    takes_points: bool = False
    scattered: Scattered | None = None
    _whitenings: dict[bytes, Whitening] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """A sparse solver cannot be pickled."""
        return vars(self) | {"_whitenings": {}}

    @property
    def state_scale(self) -> Array:
        return self.differences.scale

    @cached_property
    def least_scale(self) -> float:
        return float(self.state_scale.min())

    @property
    def is_linear(self) -> bool:
        return isinstance(self.observe, LinearObservation)

    @property
    def is_gaussian(self) -> bool:
        return self.distribution is None and self.density is None

    def likelihood(self, values: Array, moment: Moment, errors: Array | None = None) -> Likelihood:
        """Of `values` `(k,)`, in which NaN means missing. `errors` replace the deviations."""
        present = values == values
        if not np.count_nonzero(present):
            return Likelihood(self._blind, values, moment, self._blind.whitening(moment, present))
        require(not self.takes_points, NO_OBSERVATION)
        if errors is not None:
            require(
                self.density is None and not isinstance(self.distribution, Poisson),
                "this model's observations have no error bars; leave errors out",
            )
        if self.density is not None:
            return OwnDensity(self.density.of(values, moment), values, self.state_scale)
        kind = Likelihood if self.distribution is None else self.distribution.likelihood
        return kind(self, values, moment, self.whitening(moment, present, errors))

    @cached_property
    def _blind(self) -> "Sensor":
        """For a time with no data, at which the user's functions are not called."""
        nothing = LinearObservation(np.zeros((self.size, 0)), np.zeros(self.size))
        return Sensor(self.size, self.differences, nothing, np.ones(self.size))

    def of_points(self, size: int, variables: int) -> "Sensor":
        """For so many kinds of them, with the same distribution of errors."""
        from scipy.sparse import csr_array

        nothing = LinearObservation(csr_array((size, variables)), np.zeros(size))
        found = Sensor(size, self.differences, nothing, np.ones(size), takes_points=True)
        return replace(found, distribution=self.distribution)

    def of_window(self, scattered: Scattered) -> "Sensor":
        size = len(scattered.kind)
        observe: LinearObservation | Batched = Batched(Asking(scattered), Timeline(1.0))
        if not scattered.operated:
            observe = LinearObservation(scattered.matrix, np.zeros(size))
        found = Sensor(size, replace(self.differences, function=observe), observe, np.ones(size))
        return replace(
            found, distribution=self.distribution, positions=scattered.places, scattered=scattered
        )

    def exact(self, states: Array, moment: Moment) -> Array:
        """`h(x, t)`."""
        if isinstance(self.observe, LinearObservation):
            return self.observe(states, moment.time)
        return self.observe.call(states, moment)

    def simulate(self, state: Array, moment: Moment, normals: Array) -> Array | None:
        """The observation of `state` `(1, m)` for these standard normals; None if it blew up."""
        exact = self.exact(state, moment)[0]
        count, root = len(exact), self.whitening(moment).root
        self._check_count(count, moment)
        if self.distribution is not None:
            from scipy.special import ndtr

            values = self.distribution.draw(exact, root[:count], ndtr(normals[:count]))
        else:
            values = exact + (normals * root if root.ndim == 1 else times(normals, root))[:count]
        if not np.isfinite(values).all():
            return None
        return np.pad(values, (0, self.size - count), constant_values=np.nan)

    def covariance_at(self, moment: Moment, errors: Array | None = None) -> Array | Sparse:
        """A matrix or its diagonal. `errors` keep the correlations, and NaN keeps the model's."""
        covariance = self.covariance
        if isinstance(covariance, Asking):
            name = f"observation_covariance at time {moment.time:g}"
            covariance = self._filled_up(name, covariance.at(moment)(moment.time))
        if errors is self.error_scales is None:
            return covariance
        ratios = np.ones(self.size) if self.error_scales is None else self.error_scales
        if errors is not None:
            variances = covariance if covariance.ndim == 1 else covariance.diagonal()
            ratios = ratios * np.where(np.isnan(errors), 1.0, errors / np.sqrt(variances))
        scaled: Sparse = (
            covariance * ratios**2
            if covariance.ndim == 1
            else covariance * ratios * ratios[:, None]
        )
        return scaled.tocsr() if is_sparse(scaled) else scaled

    def deviations(self, moment: Moment, errors: Array | None = None) -> Array:
        covariance = self.covariance_at(moment, errors)
        return np.asarray(np.sqrt(covariance if covariance.ndim == 1 else covariance.diagonal()))

    def _filled_up(self, name: str, value: Any) -> Array | Sparse:
        count = self.size
        if self.is_ragged and not is_sparse(value) and (shape := as_finite(name, value).shape):
            count = min(shape[0], count)
        given = as_compact_covariance(name, value, count)
        if count == self.size:
            return given
        whole = np.ones(self.size) if given.ndim == 1 else np.eye(self.size)
        whole[(slice(count),) * given.ndim] = given
        return whole

    def whitening(
        self, moment: Moment, present: Mask | None = None, errors: Array | None = None
    ) -> Whitening:
        present = np.ones(self.size, dtype=bool) if present is None else present
        if errors is not None or isinstance(self.covariance, Asking):
            return self._checked(self.covariance_at(moment, errors), present, moment)
        if (key := present.tobytes()) not in self._whitenings:
            if len(self._whitenings) >= min(_CACHED_PATTERNS, 2 + _CACHED_VALUES // self.size):
                self._whitenings.clear()
            self._whitenings[key] = self._checked(self.covariance_at(moment), present, moment)
        return self._whitenings[key]

    def _checked(self, covariance: Array | Sparse, present: Mask, moment: Moment) -> Whitening:
        linear = self.observe if isinstance(self.observe, LinearObservation) else None
        when = f" at time {moment.time:g}" if isinstance(self.covariance, Asking) else ""
        refusal = (
            f"observation_covariance{when} has a zero or negative eigenvalue; give every "
            "observation a positive variance, and correlations below 1"
        )
        require(covariance.ndim == 2 or (covariance[present] > 0).all(), refusal)
        try:
            whitening = Whitening(covariance, present, linear)
        except np.linalg.LinAlgError:
            raise InputError(refusal) from None
        require(
            self.distribution is None or whitening.root.ndim == 1,
            f"only Gaussian errors may be correlated; make observation_covariance{when} diagonal",
        )
        return whitening

    def padded(self, result: Array, moment: Moment, present: Mask) -> Array:
        """What the operator or its Jacobian gave, with as many components as there can be."""
        if (count := result.shape[1]) == self.size:
            return result
        self._check_count(count, moment)
        require(
            not present[count:].any(),
            f"at time {moment.time:g} the model observes {count} values, and the data have more; "
            "put the values first in their row, and mark the rest as missing",
        )
        return np.pad(result, [(0, 0), (0, self.size - count), (0, 0)][: result.ndim])

    def _check_count(self, count: int, moment: Moment) -> None:
        require(
            count == self.size or (self.is_ragged and count < self.size),
            f"observation returns {count} values at time {moment.time:g}, and {self.size} were "
            "expected; if their number changes, give Model the largest as observation_size",
        )
