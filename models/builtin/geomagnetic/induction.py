"""Many steps of the geomagnetic scheme at once, with their tangent-linear and adjoint.

A block of rows stays in even and odd parts from its first step to its last.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.builtin.geomagnetic.mirror import (
    Sides,
    multiplies_in_place,
    padded,
    workspace,
)
from implicitda.models.builtin.geomagnetic.scheme import Scheme
from implicitda.models.stepping.fused import Fused

# Rows in a block: few enough for the cache; or many, where BLAS copies the operator for each
# product, or the operator itself does not fit in the cache.
_SMALL_BLOCK, _LARGE_BLOCK = 40, 280
_CACHE_SIZED_HALF = 256
_REMEMBERED_NUMBERS = 100_000
_FEW_ROWS = 10
_STEP_FIRST = 2, 0, 1, 3, 4, 5


class InductionStep(Scheme, Fused):
    """States are `(n, 2 (order - 1))`: u, then b, at the interior nodes."""

    @property
    def rows(self) -> int:
        is_cached = self.half <= _CACHE_SIZED_HALF and multiplies_in_place()
        return _SMALL_BLOCK if is_cached else _LARGE_BLOCK

    def step(self, states: Array, time: float) -> Array:
        if len(states) == 1:
            return self.lone_step(states)
        return self.run(states, np.zeros((len(states), 1, 0)), np.zeros((0, states.shape[1])))

    def tangent(self, states: Array, time: float, directions: Array) -> Array:
        none = np.zeros((*directions.shape[:2], 1, 0)), np.zeros((0, states.shape[1]))
        return self.push(states[:, None], directions, *none)

    def adjoint(self, states: Array, time: float, covectors: Array) -> Array:
        return self.pull(states[:, None], covectors, np.zeros((0, states.shape[1])))[0]

    def run(self, states: Array, normals: Array, noise: Array, path: Array | None = None) -> Array:
        result, parts = np.empty(states.shape), self._parts_of(noise, np.float64)
        for rows in _blocks(len(states), self.rows):
            state, work, spare = workspace(rows.stop - rows.start, self.half)
            state.load(states[rows], self.ends)
            state.to_parts()
            forcing = _forcing(normals[rows], parts, work)
            for offset in range(normals.shape[1]):
                self.with_slopes(state, work)
                work.array *= state.swapped
                self.diffuse(work, state)
                if len(noise):
                    state.array += next(forcing)
                if path is not None:
                    spare.array[...] = state.array
                    spare.to_sides()
                    spare.store(path[rows, offset])
            state.to_sides()
            state.store(result[rows])
        return result

    def push(self, path: Array, directions: Array, normals: Array, noise: Array) -> Array:
        result: Array = np.empty(directions.shape, _kind(directions))
        parts = self._parts_of(noise, _kind(directions))
        for block, (moved, work, spare), factors in self._linearised(path, directions):
            count = moved.array.shape[2]
            forcing = _forcing(normals[block].reshape(count, *normals.shape[2:]), parts, work)
            swapped, advection, rest = _by_state(factors, moved.swapped, work.array, spare.array)
            for others, slopes in factors:
                self.with_slopes(moved, work)
                advection *= others
                advection += np.multiply(swapped, slopes, out=rest)
                self.diffuse(work, moved)
                if len(noise):
                    moved.array += next(forcing)
            moved.to_sides()
            moved.store(result[block].reshape(count, -1))
        return result

    def pull(self, path: Array, covectors: Array, noise: Array) -> tuple[Array, Array]:
        kind, steps = _kind(covectors), path.shape[1]
        result: Array = np.empty(covectors.shape, kind)
        by_noise: Array = np.empty((*covectors.shape[:2], steps, len(noise)), kind)
        # Each part stands for both sides, but a centre node is only there once.
        dual = 2 * self._parts_of(noise, kind).mT
        dual[:, :, self.half - 1] /= 1 + path.shape[2] // 2 % 2
        for block, (pulled, work, spare), factors in self._linearised(path, covectors):
            count = pulled.array.shape[2]
            products: Array = np.empty((2, 2, count, steps, len(noise)), kind)
            solved, swapped = _by_state(factors, work.array, spare.swapped)
            for offset in reversed(range(steps)):
                np.matmul(pulled.array, dual, out=products[:, :, :, offset])
                self.solve_transposed.apply(pulled, work)
                work.mix_fields()
                work.to_sides()
                np.multiply(solved, factors[offset, 1], out=swapped)
                spare.array += work.array
                solved *= factors[offset, 0]
                work.to_parts()
                spare.to_parts()
                self.slope_transposed.apply(work, pulled)
                pulled.array += spare.array
                pulled.unmix_fields()
            by_noise[block] = products.sum(axis=(0, 1)).reshape(by_noise[block].shape)
            pulled.to_sides()
            pulled.store(result[block].reshape(count, -1))
        return result, by_noise

    def factors(self, path: Array) -> Array:
        """`(steps, 2, 2, 2, n, 1, width)`: p and q, and -dt times the slopes of q and p."""
        (count, steps, size), width = path.shape, padded(self.half)
        found = np.empty((steps, 2, 2, 2, count, 1, width))
        for part in _blocks(steps, max(self.rows // count, 1)):
            states = path[:, part].swapaxes(0, 1).reshape(-1, size)
            state, slopes, _ = workspace(len(states), self.half)
            state.load(states, self.ends)
            state.to_parts()
            self.with_slopes(state, slopes)
            for index, each in enumerate((state.swapped, slopes.array)):
                found[part, index] = each.reshape(2, 2, -1, count, 1, width).transpose(_STEP_FIRST)
        return found

    def _parts_of(self, noise: Array, kind: type) -> Array:
        if not len(noise):
            return np.zeros((2, 2, 0, padded(self.half)), kind)
        return _parts(_Same(noise), self.half, kind)

    def _linearised(
        self, path: Array, vectors: Array
    ) -> Iterator[tuple[tuple[slice, slice], Sequence[Sides], Array]]:
        """Blocks of `vectors`, loaded as parts, with their own states' factors."""
        kind, (count, width, size) = _kind(vectors), vectors.shape
        for owners in _blocks(count if width else 0, max(self.rows // max(width, 1), 1)):
            is_few = path[owners].size <= _REMEMBERED_NUMBERS
            found = _remembered(self, _Same(path[owners])) if is_few else self.factors(path[owners])
            factors: Array = found.astype(kind, copy=False)
            for part in _blocks(width, self.rows):
                rows = vectors[owners, part].reshape(-1, size)
                buffers = workspace(len(rows), self.half, kind)
                buffers[0].load(rows)
                buffers[0].to_parts()
                yield (owners, part), buffers, factors


class _Same:
    """States as the key of a cache. A few of their values are enough to hash."""

    def __init__(self, states: Array) -> None:
        self.shape, self.content = states.shape, states.astype(np.float64, copy=False).tobytes()

    @property
    def array(self) -> Array:
        return np.frombuffer(self.content).reshape(self.shape)

    def __hash__(self) -> int:
        return hash(self.content[:64])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.content == other.content


def _forcing(normals: Array, noise: Array, scratch: Sides) -> Iterator[Array]:
    """Each step's, as parts. For a few rows, one product makes them all."""
    (count, steps, rank), normals = normals.shape, normals.astype(noise.dtype, copy=False)
    if count <= _FEW_ROWS:
        whole = normals.swapaxes(0, 1).reshape(-1, rank) @ noise
        yield from whole.reshape(2, 2, steps, count, -1).transpose(2, 0, 1, 3, 4)
    else:
        yield from (np.matmul(each, noise, out=scratch.array) for each in normals.swapaxes(0, 1))


def _by_state(factors: Array, *arrays: Array) -> list[Array]:
    """Views in which each state's rows stand against its factors."""
    return [each.reshape(2, 2, factors.shape[4], -1, each.shape[-1]) for each in arrays]


@lru_cache(maxsize=4)
def _parts(rows: _Same, half: int, kind: type) -> Array:
    parts = Sides(np.empty((2, 2, rows.shape[0], padded(half)), kind), half)
    parts.load(rows.array)
    parts.to_parts()
    return parts.array


@lru_cache(maxsize=4)
def _remembered(step: InductionStep, states: _Same) -> Array:
    """A minimiser sweeps back and forth along one path."""
    return step.factors(states.array)


def _blocks(count: int, most: int) -> list[slice]:
    """Of about one size, since a short last one would be slow."""
    number = -(-count // most)
    return [slice(i * count // number, (i + 1) * count // number) for i in range(number)]


def _kind(vectors: Array) -> type:
    return np.float32 if vectors.dtype == np.float32 else np.float64


induction_step = lru_cache(maxsize=12)(InductionStep)
"""The operators are computed once in each process."""
