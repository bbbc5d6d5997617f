"""The functions that make a model, and adapters for the ways users write them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError

StateFunction = Callable[[Array, float], Array]
"""`(states (n, m), time) -> (n, ...)`."""

Derivative = Callable[[Array, float, Array], Array]
"""`(states (n, m), time, vectors (n, q, m)) -> (n, q, m)`: q vectors at each state."""

_CENTRAL_STEP = np.finfo(np.float64).eps ** (1 / 3)


@dataclass(frozen=True)
class Batched:
    """A user's function, made to take a batch and to leave its input alone."""

    function: StateFunction
    loops: bool = False
    mutates: bool = False

    def __call__(self, states: Array, time: float) -> Array:
        if self.mutates:
            states = states.copy()
        if self.loops:
            return np.array([self._one(state, time) for state in states], dtype=np.float64)
        result = np.asarray(self.function(states, time), dtype=np.float64)
        return result[:, None] if result.ndim == 1 else result

    def _one(self, state: Array, time: float) -> Array:
        return np.array(self.function(state, time), dtype=np.float64, ndmin=1)


def probe_states(mean: Array, scale: Array) -> Array:
    """A few states near the mean; never as many as variables, which would hide a transpose."""
    count = 4 if mean.size == 3 else 3
    return mean + 1e-3 * scale * np.random.default_rng(0).standard_normal((count, mean.size))


def adapt(name: str, function: StateFunction, probe: Array, batched: bool | None) -> Batched:
    """Find out on `probe` whether `function` takes a batch and whether it writes to its input."""
    if not callable(function):
        raise InputError(f"{name} must be a function of (states, time)")
    failure = ""
    for loops in (False, True) if batched is None else (not batched,):
        candidate = Batched(function, loops)
        states = probe.copy()
        try:
            with np.errstate(all="ignore"):
                together = candidate(states, 0.0).copy()
                apart = [candidate(row[None].copy(), 0.0)[0].copy() for row in probe]
        except Exception as error:
            failure = f"it raised {type(error).__name__}: {error}"
            continue
        if together.ndim != 2 or len(together) != len(probe):
            failure = f"it returned shape {together.shape} for {len(probe)} states"
        elif loops or batched or agree(together, np.array(apart)):
            return Batched(function, loops, mutates=not np.array_equal(states, probe))
    raise InputError(
        f"{name}(states, time) failed near the initial mean: {failure}. It must map one state "
        f"({probe.shape[1]},) to a vector, or a batch (n, {probe.shape[1]}) to a row for each"
    )


def agree(first: Array, second: Array) -> bool:
    """Equal but for rounding."""
    if first.shape != second.shape:
        return False
    size = np.abs(second[np.isfinite(second)]).max(initial=0.0)
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-11 * size, equal_nan=True))


def differences(
    function: StateFunction, states: Array, time: float, directions: Array, scale: Array
) -> Array:
    """Directional derivatives `(n, q, ...)` by central differences, in one batched call.

    No variable moves by more than a small fraction of its own size, so units do not matter.
    """
    count, width, size = directions.shape
    reach = (np.abs(directions) / (np.abs(states) + scale)[:, None]).max(axis=2, keepdims=True)
    length = _CENTRAL_STEP / np.where(reach > 1e-300, reach, 1.0)
    shift = length * directions
    points = np.stack([states[:, None] + shift, states[:, None] - shift])
    ahead, behind = function(points.reshape(-1, size), time).reshape(2, count, width, -1)
    result: Array = (ahead - behind) / (2 * length)
    return result
