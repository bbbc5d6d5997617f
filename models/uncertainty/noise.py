"""The noise that a step adds, `w @ rows` for standard normal w, in each of its forms."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import (
    Array,
    as_floats,
    as_matrix,
    as_sparse,
    is_sparse,
)
from implicitda.models.errors import InputError, require
from implicitda.models.stepping.functions import Asking, Batched, adapt
from implicitda.models.stepping.timeline import Moment, Timeline
from implicitda.models.uncertainty.factoring import (
    as_compact_covariance,
    as_rows,
    covariance_roots,
    sparse_root,
)
from implicitda.models.uncertainty.rows import DenseRows, DiagonalRows, Rows, SparseRows

NoiseLike = ArrayLike | Callable[..., ArrayLike]


class Noise(Protocol):
    @property
    def depends_on_state(self) -> bool: ...

    def rows(self, states: Array, moment: Moment) -> Rows:
        """With some for each of `states`, if it depends on them."""


@dataclass(frozen=True, eq=False)
class Constant:
    """The rows of a step of `time_step`. Those of another length grow as Brownian motion does."""

    usual: Rows
    time_step: float
    depends_on_state: ClassVar[bool] = False

    def rows(self, states: Array, moment: Moment) -> Rows:
        return self.usual.scaled(sqrt(moment.dt / self.time_step))


@dataclass(frozen=True, eq=False)
class OfTime:
    function: Asking
    is_covariance: bool
    time_step: float
    depends_on_state: ClassVar[bool] = False

    def rows(self, states: Array, moment: Moment) -> Rows:
        rows = self._rows(self.function.at(moment)(moment.time), states.shape[-1], moment.time)
        return rows.scaled(_lengthening(self.function, moment, self.time_step))

    def _rows(self, value: Any, size: int, time: float) -> Rows:
        if not self.is_covariance:
            name = f"noise_factor at time {time:g}"
            if is_sparse(value):
                return SparseRows(as_sparse(name, value, size, None))
            return DenseRows(np.ascontiguousarray(as_matrix(name, value, size, None).T))
        name = f"noise_covariance at time {time:g}"
        covariance = as_compact_covariance(name, value, size)
        if is_sparse(covariance):
            return SparseRows(sparse_root(name, covariance, is_singular=True))
        if covariance.ndim == 2:
            return DenseRows(covariance_roots(covariance))
        require((covariance >= 0).all(), f"{name} has a negative eigenvalue; no variance may be")
        return DiagonalRows(np.sqrt(covariance))


@dataclass(frozen=True, eq=False)
class OfState:
    """`function` returns each state's factor or covariance flattened."""

    function: Batched
    is_covariance: bool
    time_step: float
    depends_on_state: ClassVar[bool] = True

    def rows(self, states: Array, moment: Moment) -> Rows:
        (count, size), values = states.shape, self.function.call(states, moment)
        rows: Rows
        if not self.is_covariance:
            rows = DenseRows(values.reshape(count, size, -1).mT)
        elif values.shape[1] <= size:
            rows = DiagonalRows(np.broadcast_to(np.sqrt(values), states.shape))
        else:
            # A state that blew up is lost alone.
            is_sound = np.isfinite(values).all(axis=1).reshape(count, 1, 1)
            roots = covariance_roots(np.where(is_sound, values.reshape(count, size, size), 0.0))
            rows = DenseRows(np.where(is_sound, roots, np.nan))
        return rows.scaled(_lengthening(self.function.asking, moment, self.time_step))


@dataclass(frozen=True)
class _Flattened:
    function: Callable[..., Any]

    def __call__(self, states: Array, time: float, **more: Any) -> Array:
        value = as_floats(self.function(states, time, **more))
        return value.reshape(*states.shape[:-1], -1)


def _lengthening(function: Asking, moment: Moment, time_step: float) -> float:
    return 1.0 if "dt" in function.wants else sqrt(moment.dt / time_step)


def as_noise(
    factor: NoiseLike | None,
    covariance: NoiseLike | None,
    threshold: float,
    probe: Array,
    timeline: Timeline,
) -> Noise:
    """A function takes `(time)` or `(states, time)`."""
    size, given = probe.shape[1], covariance if factor is None else factor
    require(factor is None or covariance is None, "give noise_factor or noise_covariance, not both")
    if not (callable(given) or isinstance(given, Asking)):
        rows = as_rows("noise", factor, covariance, size, threshold)
        if isinstance(rows, DenseRows):
            rows = DenseRows(np.ascontiguousarray(rows.dense))
        return Constant(rows, timeline.time_step)
    name, asking = "noise_covariance" if factor is None else "noise_factor", Asking.of(given, 1)
    if asking.positional == 1:
        require("parameters" not in asking.wants, f"{name} must take (states, time, parameters)")
        return OfTime(asking, factor is None, timeline.time_step)
    function = adapt(name, Asking(_Flattened(asking.function), asking.wants), probe, None, timeline)
    width = function(probe, 0.0).shape[1]
    if not (width in (1, size, size**2) if factor is None else width % size == 0):
        shape = f"({size},) or ({size}, {size})" if factor is None else f"({size}, rank)"
        raise InputError(f"{name} returns {width} numbers for a state; it must return {shape}")
    return OfState(function, factor is None, timeline.time_step)
