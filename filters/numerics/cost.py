"""The function F that implicit filters and 4D-Var minimise, for a batch of problems at once.

The unknowns v are standard normal a priori: the noise increments w of every step, preceded, where
the window's start is uncertain, by the coordinates a of `start + S a`. The model turns them into a
trajectory, and the trajectory into whitened residuals r, so

    F(v) = |v|² / 2 + |r(v)|² / 2.

No covariance is inverted, so singular noise needs no special case: it only makes v shorter. A
likelihood that is not Gaussian puts its own misfit in place of the last term.
Shapes: n problems, d unknowns, K residuals, m state variables, q vectors.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from math import isfinite
from typing import NamedTuple, Self

import numpy as np

from implicitda.filters.window import Window
from implicitda.models.arrays import Array, Indices, side_by_side, times
from implicitda.models.parts import (
    advance_with_tangent,
    fused_noise,
    fused_steps,
    takes_differences,
)
from implicitda.models.records import changed
from implicitda.models.stepping.differences import differences
from implicitda.models.stepping.fused import Fused

_BLOCK_NUMBERS = 4_000_000
# Up to this size, a Jacobian's rounding in single precision is far below the prior's curvature.
_SINGLE_PRECISION_LIMIT = 1e4


class Trajectory(NamedTuple):
    """`unknowns` `(n, d)`, `path` `(n, steps + 1, m)`, `residual` `(n, K)`, and F as `value`.

    Here and in `Cost`, `rows` are in order, so as many as there are problems mean them all.
    """

    unknowns: Array
    path: Array
    residual: Array
    value: Array

    def take(self, rows: Indices) -> "Trajectory":
        return self if len(rows) == len(self.value) else Trajectory(*(e[rows] for e in self))

    def replaced(self, rows: Indices, other: "Trajectory") -> "Trajectory":
        if len(rows) in (0, len(self.value)):
            return other if len(rows) else self
        found = Trajectory(*(each.copy() for each in self))
        for mine, theirs in zip(found, other, strict=True):
            mine[rows] = theirs
        return found


class Cost:
    """F for each of `starts` `(n, m)`, which `factors` `(n, rank, m)` make uncertain.

    With `lumped`, the steps have no noise: those rows stand in for it, at the start.
    """

    _precision: type = np.float64
    _latest: tuple[Trajectory, Array, list[Array]] | None = None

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
        self._fused = fused_steps(self.model)
        self.has_adjoint = self.model.has_adjoint and bool(self._fused or not self._noise_moves)
        self._start_rank: int = self._factors.shape[1]
        self.size = self._start_rank + window.length * self._rank
        self._observed, end = {}, 0
        for offset, likelihood in zip(window.offsets, window.likelihoods, strict=True):
            self._observed[offset] = likelihood, slice(end, end := end + likelihood.size)
        # A certain start takes the same first step whatever the unknowns are.
        fixed = self._start_rank == 0 and window.length > 0
        self._first = self.model.advance(starts, window.start) if fixed else None
        is_plain = not (self.has_adjoint or self._noise_moves or fixed or 0 in self._observed)
        self._shares_calls = is_plain and takes_differences(self.model)
        # A fused model goes from one observation to the next in one call; others, step by step.
        stops = (
            sorted({0, int(fixed), *window.offsets}) if self._fused else range(window.length + 1)
        )
        self._stretches = list(pairwise([0, *stops]))

    def with_rough_curvature(self) -> Self:
        """Sweeps of many vectors go in single precision, where it pays. `gradient` stays exact."""
        if self._fused is None or self._fused.is_compiled:
            return self
        square = self.window.length * np.sum(self.unmoved_response() ** 2)
        is_safe = square < _SINGLE_PRECISION_LIMIT**2
        return changed(self, _precision=np.float32, _latest=None) if is_safe else self

    def unmoved_response(self) -> Array:
        """`(q, K)`: the residuals' derivative along the first start's rows and one step's noise."""
        rows = np.vstack([self._factors[0], *self._noises[:1]])[None]
        return np.hstack([e.tangent(self.starts[:1], rows)[0] for e in self.window.likelihoods])

    def take(self, rows: Indices) -> Self:
        if len(rows) == len(self.starts):
            return self
        first = None if self._first is None else self._first[rows]
        return changed(self, starts=self.starts[rows], _factors=self._factors[rows], _first=first)

    @property
    def forward_work(self) -> int:
        """Tangent steps in one `linearise`. A pulled covector takes about one for each step."""
        length = self.window.length
        return self._start_rank * length + self._rank * length * (length - 1) // 2

    def run(self, unknowns: Array, will_linearise: bool = False) -> Trajectory:
        """Evaluate F. A trajectory that blows up gets the value infinity.

        If the caller `will_linearise` it, finite differences share the model's calls.
        """
        sweeps = will_linearise and self._shares_calls
        moved, swept = self._factors, []
        window, increments = self.window, self._increments(unknowns)
        path = np.empty((len(unknowns), window.length + 1, self.model.size))
        path[:, 0] = self.starts + self._start_shift(increments[:, None])[:, 0]
        for first, last in self._stretches[1:]:
            states = path[:, first]
            if first == 0 and self._first is not None:
                stepped = self._first
            elif self._fused:
                fused, noise = self._over(first, last)
                normals = self._normals(increments, first, last)
                fused.run(states, normals, noise, path[:, first + 1 : last + 1])
                continue
            elif sweeps:
                stepped, moved = advance_with_tangent(
                    self.model, states, window.start + first, moved
                )
                moved = self._with_noise(moved, self._noises[first])
                swept += [moved] * (last in self._observed)
            else:
                stepped = self.model.advance(states, window.start + first)
            np.add(stepped, self._forcing(states, first, increments), out=path[:, last])
        parts = [each.residual(path[:, offset]) for offset, (each, _) in self._observed.items()]
        residual = side_by_side(parts)
        if window.is_gaussian:
            misfit = np.vecdot(residual, residual)
        else:
            misfit = 2 * sum(e.misfit(path[:, offset]) for offset, (e, _) in self._observed.items())
        value, ends = (misfit + np.vecdot(unknowns, unknowns)) / 2, path[:, -1]
        if not isfinite(value.dot(value) + np.vdot(ends, ends)):
            value = np.where(np.isfinite(value + ends.sum(axis=1)), value, np.inf)
        at = Trajectory(unknowns, path, residual, value)
        if sweeps:
            self._latest = at, *self._derivatives(at, swept)
        return at

    def starts_at(self, points: Array) -> Array:
        """`(n, p, d) -> (n, p, m)`."""
        return self.starts[:, None] + self._start_shift(points)

    def outcomes(self, points: Array) -> tuple[Array, Array]:
        """For `(n, p, d)` unknowns: the observed states `(times, n, p, m)`, and the residuals."""
        shape, each = points.shape[:2], points.reshape(-1, self.size)
        states: Array = Cost.starts_at(self, points).reshape(len(each), -1)
        observed, residuals = [], []
        for first, last in self._stretches:
            if last and self._fused:
                fused, noise = self._over(first, last)
                states = fused.run(states, self._normals(each, first, last), noise)
            elif last:
                stepped = self.model.advance(states, self.window.start + first)
                states = stepped + self._forcing(states, first, each) if self._rank else stepped
            if last in self._observed:
                observed.append(states)
                residuals.append(self._observed[last][0].residual(states))
        whole = np.array(observed) if len(observed) > 1 else states
        whole = whole.reshape(len(observed), *shape, -1)
        return whole, side_by_side(residuals).reshape(*shape, self.window.observed)

    def free_run(self, will_linearise: bool = False) -> Trajectory:
        return self.run(np.zeros((len(self.starts), self.size)), will_linearise)

    def push(self, at: Trajectory, directions: Array) -> Array:
        """The residuals' derivative along `(n, q, d)` directions: one tangent sweep."""
        result = np.empty((*directions.shape[:2], self.window.observed))
        moved = self._start_shift(directions)
        for first, last in self._stretches:
            if self._carries(last) and self._fused:
                moved = self._pushed(at, first, last, moved, directions)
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
                fused, noise = self._over(first, last, at)
                pulled, by_noise = fused.pull(at.path[:, first:last], self._swept(pulled), noise)
                result[..., columns] = by_noise.reshape(result[..., columns].shape)
            elif last:
                added = self._noise_at(at.path[:, first], first).mT
                result[..., columns] = pulled @ added if added.ndim > 2 else times(pulled, added)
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
        if not (self._latest and self._latest[0] is at):
            self._latest = at, *self._derivatives(at, self._sweep(at))
        return self._latest[1:]

    def _sweep(self, at: Trajectory) -> Iterator[Array]:
        """Each observed state's sensitivity to the unknowns up to there."""
        moved, at_once = self._factors, self._fused and self._fused.is_compiled
        steps = pairwise([0, *range(self.window.length + 1)])
        for first, last in self._stretches if at_once else steps:
            if last and at_once:
                known = self._noise_of(first, last).stop
                moved = np.pad(moved, ((0, 0), (0, known - moved.shape[1]), (0, 0)))
                axes = np.broadcast_to(np.eye(known, self.size), (len(moved), known, self.size))
                moved = self._pushed(at, first, last, moved, axes)
            elif last:
                noise = self._noise_at(at.path[:, first], first)
                moved = self._with_noise(self._tangent(at, first, moved), noise)
            if last in self._observed:
                yield moved

    def _with_noise(self, moved: Array, noise: Array) -> Array:
        count, known, size = moved.shape
        joined: Array = np.empty((count, known + self._rank, size), self._precision)
        joined[:, :known], joined[:, known:] = moved, noise
        return joined

    def _derivatives(self, at: Trajectory, swept: Iterable[Array]) -> tuple[Array, list[Array]]:
        rows: list[Array] = []
        sensitivities: list[Array] = []
        for moved, (offset, (likelihood, _)) in zip(swept, self._observed.items(), strict=True):
            if (later := self.size - moved.shape[1]) > 0:
                moved = np.pad(moved, ((0, 0), (0, later), (0, 0)))
            sensitivities.append(moved.astype(np.float64, copy=False))
            rows.append(likelihood.tangent(at.path[:, offset], moved).mT)
        return side_by_side(rows).astype(np.float64, copy=False), sensitivities

    def observed_states(self, at: Trajectory) -> Array:
        """The states at the observation times, `(times, n, m)`."""
        return at.path.take(self.window.offsets, axis=1).swapaxes(0, 1)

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

    def _normals(self, vectors: Array, first: int, last: int) -> Array:
        """`(..., steps, rank)`."""
        shape = *vectors.shape[:-1], last - first, self._rank
        return vectors[..., self._noise_of(first, last)].reshape(shape)

    def _over(self, first: int, last: int, at: Trajectory | None = None) -> tuple[Fused, Array]:
        """The fused step for a stretch, and its noise. Derivatives are taken `at` a trajectory."""
        assert self._fused is not None
        steps = range(self.window.start + first, self.window.start + last)
        normals = None if at is None else self._normals(self._increments(at.unknowns), first, last)
        noise = fused_noise(self.model, steps.start) if self._rank else self._factors[0, :0]
        return self._fused.over(map(self.model.timeline.at, steps), normals), noise

    def _pushed(self, at: Trajectory, first: int, last: int, moved: Array, along: Array) -> Array:
        (fused, noise), normals = self._over(first, last, at), self._normals(along, first, last)
        return fused.push(at.path[:, first:last], self._swept(moved), normals, noise)

    def _noise_rows(self, states: Array, offset: int) -> Array:
        if not self._rank:
            return np.zeros((0, self.model.size))
        return self.model.noise_rows(states, self.window.start + offset)

    def _noise_at(self, states: Array, offset: int) -> Array:
        return self._noise_rows(states, offset) if self._noise_moves else self._noises[offset]

    def _forcing(self, states: Array, offset: int, vectors: Array) -> Array:
        """The noise of a step from `states`, for `(n, d)` or `(n, q, d)` unknowns."""
        increments = vectors[..., self._noise_of(offset, offset + 1)]
        if not self._noise_moves:
            return times(increments, self._noises[offset])
        rows = self._noise_rows(states, offset)
        return increments @ rows if vectors.ndim > 2 else (increments[:, None] @ rows)[:, 0]

    def _increments(self, unknowns: Array) -> Array:
        """The unknowns in the model's own coordinates."""
        return unknowns

    def _swept(self, vectors: Array) -> Array:
        return vectors.astype(self._precision, copy=False) if vectors.shape[1] > 1 else vectors

    def _tangent(self, at: Trajectory, offset: int, directions: Array) -> Array:
        states = at.path[:, offset]
        moved = self.model.tangent(states, self.window.start + offset, self._swept(directions))
        if not (self._noise_moves and directions.size):
            return moved
        # Differences lay their points out by sign, then problem, then direction.
        unknowns = np.tile(
            self._increments(at.unknowns).repeat(directions.shape[1], axis=0), (2, 1)
        )

        def forcing(points: Array, time: float) -> Array:
            return self._forcing(points, offset, unknowns)

        return moved + differences(forcing, states, 0.0, directions, self.model.sensor.state_scale)


def blocks(count: int, window: Window, unknowns: int) -> list[slice]:
    """Cut `count` problems into blocks whose trajectories and Jacobians take bounded memory."""
    each = (window.length + 1 + unknowns) * (window.model.size + window.observed)
    size = max(1, _BLOCK_NUMBERS // each)
    return [slice(start, start + size) for start in range(0, count, size)]
