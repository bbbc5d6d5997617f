"""The function F that implicit filters and 4D-Var minimise, for a batch of problems at once.

The unknowns v are standard normal a priori: the noise increments w of every step, preceded, where
the window's start is uncertain, by the coordinates a of `start + S a`. The model turns them into a
trajectory, and the trajectory into whitened residuals r, so

    F(v) = |v|² / 2 + |r(v)|² / 2.

No covariance is inverted, so singular noise needs no special case: it only makes v shorter. A
likelihood that is not Gaussian puts its own misfit in place of the last term.
Shapes: n problems, d unknowns, K residuals, m state variables, q vectors.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from implicitda.filters.window import Window
from implicitda.models.arrays import Array, Indices, times
from implicitda.models.parts import fused_steps
from implicitda.models.stepping.differences import differences

_BLOCK_NUMBERS = 4_000_000
# Up to this size, a Jacobian's rounding in single precision is far below the prior's curvature.
_SINGLE_PRECISION_LIMIT = 1e4


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`unknowns` `(n, d)`, `path` `(n, steps + 1, m)`, `residual` `(n, K)`, and F as `value`."""

    unknowns: Array
    path: Array
    residual: Array
    value: Array

    def take(self, rows: Indices) -> "Trajectory":
        return Trajectory(*(array[rows] for array in self._arrays()))

    def put(self, rows: Indices, other: "Trajectory") -> None:
        for mine, theirs in zip(self._arrays(), other._arrays(), strict=True):
            mine[rows] = theirs

    def _arrays(self) -> tuple[Array, ...]:
        return self.unknowns, self.path, self.residual, self.value


class Cost:
    """F for each of `starts` `(n, m)`, which `factors` `(n, rank, m)` make uncertain.

    With `lumped`, the steps have no noise: those rows stand in for it, at the start.
    """

    _precision: type = np.float64

    def __init__(
        self,
        window: Window,
        starts: Array,
        factors: Array | None = None,
        *,
        lumped: Array | None = None,
    ) -> None:
        self.window = window
        self.model = window.model
        self.starts = starts
        self._factors = np.zeros((len(starts), 0, starts.shape[1])) if factors is None else factors
        self._own_rank = self._factors.shape[1]
        if lumped is not None:
            each = np.broadcast_to(lumped, (len(starts), *lumped.shape))
            self._factors = np.concatenate([self._factors, each], axis=1)
        self._rank = self.model.rank if lumped is None else 0
        self._noise_moves = bool(self._rank and self.model.noise_depends_on_state)
        self._noises = [
            self._noise_rows(starts, offset)
            for offset in range(window.length * (not self._noise_moves))
        ]
        self.has_adjoint = self.model.has_adjoint and not self._noise_moves
        self._start_rank: int = self._factors.shape[1]
        self.size = self._start_rank + window.length * self._rank
        ends = accumulate(likelihood.size for likelihood in window.likelihoods)
        self._observed = {
            offset: (likelihood, slice(end - likelihood.size, end))
            for offset, likelihood, end in zip(
                window.offsets, window.likelihoods, ends, strict=True
            )
        }
        # A certain start takes the same first step whatever the unknowns are.
        fixed = self._start_rank == 0 and window.length > 0
        self._first = self.model.advance(starts, window.start) if fixed else None
        self._fused = fused_steps(self.model)
        # A fused model goes from one observation to the next in one call; others, step by step.
        stops = {0, int(fixed), *window.offsets} if self._fused else range(window.length + 1)
        self._stretches = list(pairwise([0, *sorted(stops)]))

    def with_rough_curvature(self) -> Self:
        """Sweeps of many vectors go in single precision, where it pays. `gradient` stays exact."""
        rough = copy(self)
        if self._fused:
            square = self.window.length * np.sum(self.unmoved_response() ** 2)
            rough._precision = np.float32 if square < _SINGLE_PRECISION_LIMIT**2 else np.float64
        return rough

    def unmoved_response(self) -> Array:
        """`(q, K)`: the residuals' derivative along the first start's rows and one step's noise."""
        rows = np.vstack([self._factors[0], *self._noises[:1]])[None]
        return np.hstack([e.tangent(self.starts[:1], rows)[0] for e in self.window.likelihoods])

    def take(self, rows: Indices) -> Self:
        part = copy(self)
        part.starts, part._factors = self.starts[rows], self._factors[rows]
        part._first = None if self._first is None else self._first[rows]
        return part

    @property
    def forward_work(self) -> int:
        """Tangent steps in one `linearise`. A pulled covector takes about one for each step."""
        length = self.window.length
        return self._start_rank * length + self._rank * length * (length - 1) // 2

    def run(self, unknowns: Array) -> Trajectory:
        """Evaluate F. A trajectory that blows up gets the value infinity."""
        window = self.window
        path = np.empty((len(unknowns), window.length + 1, self.model.size))
        path[:, 0] = self.starts + self._start_shift(unknowns[:, None])[:, 0]
        for first, last in self._stretches[1:]:
            states = path[:, first]
            if first == 0 and self._first is not None:
                stepped = self._first
            elif self._fused:
                noise = self._noise_over(unknowns, first, last)
                self._fused.run(states, *noise, path[:, first + 1 : last + 1])
                continue
            else:
                stepped = self.model.advance(states, window.start + first)
            forcing = self._forcing(states, first, unknowns[:, None])[:, 0]
            np.add(stepped, forcing, out=path[:, last])
        residual = np.hstack(
            [each.residual(path[:, offset]) for offset, (each, _) in self._observed.items()]
        )
        value = self._misfit(residual, path) + np.vecdot(unknowns, unknowns) / 2
        return Trajectory(unknowns, path, residual, value)

    def outcomes(self, points: Array) -> tuple[Array, Array]:
        """For `(n, p, d)` unknowns: the observed states `(times, n, p, m)`, and the residuals."""
        shape = (*points.shape[:2], -1)
        states: Array = self.starts[:, None] + self._start_shift(points)
        observed, residuals = [], []
        for first, last in self._stretches:
            flat = states.reshape(-1, self.model.size)
            if last and self._fused:
                noise = self._noise_over(points.reshape(len(flat), -1), first, last)
                states = self._fused.run(flat, *noise).reshape(shape)
            elif last:
                stepped = self.model.advance(flat, self.window.start + first)
                if self._rank:
                    each = points.reshape(len(flat), 1, -1)
                    stepped = stepped + self._forcing(flat, first, each)[:, 0]
                states = stepped.reshape(shape)
            if last in self._observed:
                likelihood = self._observed[last][0]
                residual = likelihood.residual(states.reshape(flat.shape))
                observed.append(states)
                residuals.append(residual.reshape(*shape[:2], likelihood.size))
        return np.array(observed), np.concatenate(residuals, axis=2)

    def free_run(self) -> Trajectory:
        return self.run(np.zeros((len(self.starts), self.size)))

    def push(self, at: Trajectory, directions: Array) -> Array:
        """The residuals' derivative along `(n, q, d)` directions: one tangent sweep."""
        result = np.empty((*directions.shape[:2], self.window.observed))
        moved = self._start_shift(directions)
        for first, last in self._stretches:
            if self._carries(last) and self._fused:
                noise = self._noise_over(directions, first, last)
                moved = self._fused.push(at.path[:, first:last], self._swept(moved), *noise)
            elif last:
                moved = self._tangent(at, first, moved) if self._carries(last) else moved
                forcing = self._forcing(at.path[:, first], first, directions)
                moved = np.add(moved, forcing, dtype=self._precision)
            if last in self._observed:
                likelihood, rows = self._observed[last]
                result[..., rows] = likelihood.tangent(at.path[:, last], moved)
        return result

    def pull(self, at: Trajectory, covectors: Array) -> Array:
        """The transpose of `push`, `(n, q, K) -> (n, q, d)`: one adjoint sweep."""
        if not self.has_adjoint:
            return covectors @ Cost.linearise(self, at)[0]
        result = np.empty((*covectors.shape[:2], self.size))
        pulled: Array = np.zeros((*covectors.shape[:2], self.model.size))
        for first, last in reversed(self._stretches):
            if last in self._observed:
                likelihood, rows = self._observed[last]
                pulled = pulled + likelihood.adjoint(at.path[:, last], covectors[..., rows])
            columns = self._noise_of(first, last)
            if self._carries(last) and self._fused:
                path = at.path[:, first:last]
                pulled, by_noise = self._fused.pull(path, self._swept(pulled), self._noises[0])
                result[..., columns] = by_noise.reshape(result[..., columns].shape)
            elif last:
                result[..., columns] = times(pulled, self._noises[first].T)
                if self._carries(last):
                    index = self.window.start + first
                    pulled = self.model.adjoint(at.path[:, first], index, pulled)
        result[..., : self._start_rank] = pulled @ self._factors.mT
        return result

    def gradient(self, at: Trajectory) -> Array:
        return at.unknowns + self.pull(at, at.residual[:, None])[:, 0]

    def linearise(self, at: Trajectory) -> tuple[Array, list[Array]]:
        """The residuals' Jacobian `(n, K, d)`, and each observed state's sensitivity `(n, d, m)`.

        A step's noise only enters the sweep at that step, which halves the work.
        """
        count = len(at.path)
        jacobian = np.zeros((count, self.window.observed, self.size))
        sensitivities: list[Array] = []
        moved = self._factors
        for offset in range(self.window.length + 1):
            if offset > 0:
                added = self._noise_at(at.path[:, offset - 1], offset - 1)
                noise = np.broadcast_to(added, (count, self._rank, self.model.size))
                parts = self._tangent(at, offset - 1, moved), noise
                moved = np.concatenate(parts, axis=1, dtype=self._precision)
            if offset in self._observed:
                likelihood, rows = self._observed[offset]
                known = moved.shape[1]
                jacobian[:, rows, :known] = likelihood.tangent(at.path[:, offset], moved).mT
                later = ((0, 0), (0, self.size - known), (0, 0))
                whole = moved if known == self.size else np.pad(moved, later)
                sensitivities.append(whole.astype(np.float64, copy=False))
        return jacobian, sensitivities

    def observed_states(self, at: Trajectory) -> Array:
        """The states at the observation times, `(times, n, m)`."""
        return at.path[:, self.window.offsets].swapaxes(0, 1)

    def origin(self, unknowns: Array) -> tuple[Array, Array]:
        """How far `unknowns` move the start before any noise, `(n, m)`, and that sensitivity."""
        own = self._factors[:, : self._own_rank]
        sensitivity = np.pad(own, ((0, 0), (0, self.size - self._own_rank), (0, 0)))
        return (unknowns[:, None] @ sensitivity)[:, 0], sensitivity

    def _start_shift(self, vectors: Array) -> Array:
        return vectors[..., : self._start_rank] @ self._factors

    def _carries(self, last: int) -> bool:
        """Whether the steps that end at `last` start from a state that the unknowns move."""
        return last > (self._start_rank == 0)

    def _noise_of(self, first: int, last: int) -> slice:
        return slice(self._start_rank + first * self._rank, self._start_rank + last * self._rank)

    def _noise_over(self, vectors: Array, first: int, last: int) -> tuple[Array, Array]:
        """The normals `(..., steps, rank)` among `vectors`, and the rows that they weigh."""
        shape = *vectors.shape[:-1], last - first, self._rank
        return vectors[..., self._noise_of(first, last)].reshape(shape), self._noises[0]

    def _noise_rows(self, states: Array, offset: int) -> Array:
        if not self._rank:
            return np.zeros((0, self.model.size))
        return self.model.noise_rows(states, self.window.start + offset)

    def _noise_at(self, states: Array, offset: int) -> Array:
        return self._noise_rows(states, offset) if self._noise_moves else self._noises[offset]

    def _forcing(self, states: Array, offset: int, vectors: Array) -> Array:
        """The noise of a step from `states`, for `(n, q, d)` values of the unknowns."""
        increments = vectors[..., self._noise_of(offset, offset + 1)]
        rows = self._noise_at(states, offset)
        return increments @ rows if self._noise_moves else times(increments, rows)

    def _increments(self, at: Trajectory) -> Array:
        """The unknowns in the model's own coordinates."""
        return at.unknowns

    def _swept(self, vectors: Array) -> Array:
        return vectors.astype(self._precision, copy=False) if vectors.shape[1] > 1 else vectors

    def _tangent(self, at: Trajectory, offset: int, directions: Array) -> Array:
        states = at.path[:, offset]
        moved = self.model.tangent(states, self.window.start + offset, self._swept(directions))
        if not (self._noise_moves and directions.size):
            return moved
        # Differences lay their points out by sign, then problem, then direction.
        unknowns = np.tile(np.repeat(self._increments(at), directions.shape[1], axis=0), (2, 1))

        def forcing(points: Array, time: float) -> Array:
            return self._forcing(points, offset, unknowns[:, None])[:, 0]

        return moved + differences(forcing, states, 0.0, directions, self.model.sensor.state_scale)

    def _misfit(self, residual: Array, path: Array) -> Array:
        if self.window.is_gaussian:
            misfit = np.vecdot(residual, residual) / 2
        else:
            misfit = sum(
                each.misfit(path[:, offset]) for offset, (each, _) in self._observed.items()
            )
        return np.where(np.isfinite(misfit + path[:, -1].sum(axis=1)), misfit, np.inf)


def blocks(count: int, window: Window, unknowns: int) -> Iterator[slice]:
    """Cut `count` problems into blocks whose trajectories and Jacobians take bounded memory."""
    each = (window.length + 1 + unknowns) * (window.model.size + window.observed)
    size = max(1, _BLOCK_NUMBERS // each)
    return (slice(start, start + size) for start in range(0, count, size))
