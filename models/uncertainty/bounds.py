"""Bounds on variables, and the normal distribution that is truncated to them.

scipy.special is imported late, since it is slow to import.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, Mask, as_numbers
from implicitda.models.errors import InputError, printable, require, unknown

# In deviations. A mean that is further outside is taken to be this far, so that digits are left.
_FARTHEST = 30.0
_FORM = 'bounds must be a pair (lower, upper), as in (0, None) or ({"salt": 0}, {"ice": 1})'


@dataclass(frozen=True, eq=False)
class Bounds:
    """`lower` and `upper` `(m,)` are infinite where there is none."""

    lower: Array
    upper: Array

    @classmethod
    def endless(cls, size: int) -> "Bounds":
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    @classmethod
    def joined(cls, *parts: "Bounds") -> "Bounds":
        return cls(np.hstack([e.lower for e in parts]), np.hstack([e.upper for e in parts]))

    @property
    def is_bounded(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def of(self, variables: Any) -> "Bounds":
        return Bounds(self.lower[variables], self.upper[variables])

    def is_outside(self, states: Array) -> Mask:
        return (states < self.lower) | (states > self.upper)

    def clipped(self, states: Array, margins: Array | float = 0.0) -> Array:
        margins = np.minimum(margins, (self.upper - self.lower) / 2)
        return np.clip(states, self.lower + margins, self.upper - margins)

    def reflected(self, states: Array) -> Array:
        if not (is_outside := self.is_outside(states)).any():
            return states
        lower, upper = (np.broadcast_to(e, states.shape)[is_outside] for e in vars(self).values())
        values, found = states[is_outside], states.copy()
        excess = np.maximum(lower - values, values - upper) % (2 * (upper - lower))
        excess = np.minimum(excess, 2 * (upper - lower) - excess)
        found[is_outside] = np.where(values < lower, lower + excess, upper - excess)
        return found


class TruncatedNormal:
    """N(`mean`, `std`²), given that it lies within `bounds`. `log_mass` is the chance of that."""

    def __init__(self, mean: Array, std: Array, bounds: Bounds) -> None:
        from scipy.special import log_ndtr

        self._bounds, self._std = bounds, np.maximum(std, 1e-150)
        low, high = (bounds.lower - mean) / self._std, (bounds.upper - mean) / self._std
        # Mirrored so that the interval lies in the lower tail, where the logarithms are exact.
        self._sign = np.where(low > -high, -1.0, 1.0)
        low, high = np.where(low > -high, [-high, -low], [low, high])
        shift = np.maximum(-_FARTHEST - high, 0.0)
        self._high = np.clip(high, -_FARTHEST, 1e3)
        width = (bounds.upper - bounds.lower) / self._std
        self._low = np.maximum(np.where(shift > 0, self._high - width, low), -1e3)
        self._mean = mean - self._sign * shift * self._std
        self._log_below, log_within = log_ndtr(self._low), log_ndtr(self._high)
        self.log_mass = log_within + np.log(-np.expm1(self._log_below - log_within))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        low, high = self._low, self._high
        below, above = (
            np.exp(-(e**2 + np.log(2 * np.pi)) / 2 - self.log_mass) for e in (low, high)
        )
        variance = 1 + low * below - high * above - (below - above) ** 2
        variance = np.clip(variance, 0, (high - low) ** 2 / 12)
        return self._scaled(below - above), self._std * np.sqrt(variance)

    def cdf(self, values: Array) -> Array:
        from scipy.special import log_ndtr

        standard = np.clip(self._sign * (values - self._mean) / self._std, self._low, self._high)
        share = np.exp(log_ndtr(standard) - self.log_mass) - np.exp(self._log_below - self.log_mass)
        return np.asarray(np.where(self._sign > 0, share, 1 - share))

    def like(self, standard: Array) -> Array:
        """The values at the same quantiles as these of a standard normal."""
        from scipy.special import log_ndtr, ndtri_exp

        logs = np.logaddexp(self._log_below, log_ndtr(self._sign * standard) + self.log_mass)
        return self._scaled(ndtri_exp(np.minimum(logs, -1e-300)))

    def _scaled(self, standard: Array) -> Array:
        return self._bounds.clipped(self._mean + self._sign * self._std * standard)


def within(draws: Array, mean: Array, std: Array, bounds: Bounds) -> Array:
    """Normal `draws` `(n, m)`, each moved to its quantile of the truncated distribution."""
    found, felt = draws.copy(), bounds.is_bounded & (std > 0)
    mean, std = mean[felt], std[felt]
    found[:, felt] = TruncatedNormal(mean, std, bounds.of(felt)).like((draws[:, felt] - mean) / std)
    return bounds.clipped(found)


def as_bounds(given: Any, fields: Mapping[str, slice], variables: Sequence[str]) -> Bounds | None:
    """A pair, each a number, an array or a mapping by field or variable; or a mapping to pairs."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        require(all(map(_is_pair, given.values())), _FORM)
        given = [{name: pair[side] for name, pair in given.items()} for side in (0, 1)]
    require(_is_pair(given), _FORM)
    bounds = Bounds.endless(len(variables))
    for side, values, name in zip(given, vars(bounds).values(), vars(bounds), strict=True):
        for key, each in (side if isinstance(side, Mapping) else {None: side}).items():
            require(
                key is None or key in fields or key in variables,
                f"bounds: {unknown('field', key, [*fields, *variables[:20]])}",
            )
            part = slice(None) if key is None else fields.get(key) or [variables.index(key)]
            _fill(values, part, each, f"the {name} bound")
    if not (is_sound := bounds.lower < bounds.upper).all():
        name = printable(variables[int(is_sound.argmin())])
        raise InputError(f"bounds: the lower one of {name} must be a number below the upper one")
    return bounds if bounds.is_bounded.any() else None


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and len(value) == 2


def _fill(values: Array, part: Any, given: Any, name: str) -> None:
    if isinstance(given, list | tuple):
        given = [values[part][0] if each is None else each for each in given]
    if given is not None:
        numbers, size = as_numbers(name, given), len(values[part])
        require(
            numbers.shape in ((), (size,)),
            f"{name} has shape {numbers.shape}; give one number, or {size}",
        )
        values[part] = numbers
