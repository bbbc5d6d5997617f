"""Matrix products at half the cost, on a grid that is symmetric about its centre.

An operator that commutes or anticommutes with the reflection x -> -x acts on the even and the
odd part of a function separately, and each part has half the unknowns.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from threading import get_ident

import numpy as np
from threadpoolctl import threadpool_info

from implicitda.models.arrays import Array

_FEW_ROWS = 20
_BUFFERS = 3


@cache
def multiplies_in_place() -> bool:
    """OpenBLAS's AVX-512 kernels take small products as they lie. Others first copy both sides."""
    kernels = {each.get("architecture") for each in threadpool_info()}
    return bool(kernels & {"SkylakeX", "Cooperlake", "SapphireRapids"})


def padded(half: int) -> int:
    """A side's width: its interior nodes, its boundary node, and zeros to fill BLAS's tiles."""
    return half + 4 - half % 4


class Sides:
    """Two fields as `array` `(2, 2, rows, width)`: their left halves, and the mirrored right ones.

    A centre node appears in both. As *parts*, the first axis has the even and the odd part instead.
    The views are made once, since for a few rows they would cost as much as the arithmetic.
    """

    def __init__(self, array: Array, half: int) -> None:
        # scipy.linalg is slow to import, and most commands never get here.
        from scipy.linalg.blas import drot, srot

        self.array, self.swapped = array, array[:, ::-1]
        self.stacked = array.reshape(2, 1, -1, array.shape[-1])
        self._left, self._right = array[..., :half]
        self._half, self._rotate = half, srot if array.dtype == np.float32 else drot
        self._sides = [tuple(array.reshape(2, -1))]
        self._fields = [tuple(each) for each in array.reshape(2, 2, -1)]

    def load(self, states: Array, ends: Array | float = 0.0) -> None:
        """From `(rows, 2 * nodes)` interior values."""
        by_field = states.reshape(len(states), 2, -1).transpose(1, 0, 2)
        self._left[...] = by_field[..., : self._half]
        self._right[...] = by_field[..., : -self._half - 1 : -1]
        self.array[..., self._half :] = ends

    def store(self, states: Array) -> None:
        """The inverse of `load`."""
        by_field = states.reshape(len(states), 2, -1).transpose(1, 0, 2)
        by_field[..., : -self._half - 1 : -1] = self._right
        by_field[..., : self._half] = self._left

    def to_parts(self) -> None:
        self._mix(self._sides, 0.5, 0.5)

    def to_sides(self) -> None:
        self._mix(self._sides, 1.0, -1.0)

    def mix_fields(self) -> None:
        """`u, b = u - b, u + b`."""
        self._mix(self._fields, 1.0, -1.0)

    def unmix_fields(self) -> None:
        self._mix(self._fields, 0.5, 0.5)

    def _mix(self, pairs: Sequence[tuple[Array, ...]], cosine: float, sine: float) -> None:
        # BLAS's plane rotation does in one pass, and in place, what takes numpy two and a copy.
        for x, y in pairs:
            self._rotate(x, y, cosine, sine, len(x), 0, 1, 0, 1, True, True)


def workspace(rows: int, half: int, kind: type = np.float64) -> Sequence[Sides]:
    """Three `Sides` in this thread's scratch memory, which the next call may hand out again."""
    return _workspace(get_ident(), rows, half, kind)


@lru_cache(maxsize=128)
def _workspace(thread: int, rows: int, half: int, kind: type) -> Sequence[Sides]:
    shape = _BUFFERS, 2, 2, rows, padded(half)
    count = int(np.prod(shape))
    memory: Array = _memory(thread, count.bit_length()).view(kind)[:count]
    return [Sides(each, half) for each in memory.reshape(shape)]


@lru_cache(maxsize=32)
def _memory(thread: int, bits: int) -> Array:
    return np.empty(2**bits)


class MirrorOperator:
    """One matrix for each field, or one for both, with `A[::-1, ::-1] = sign * A`.

    A matrix's rows and columns are the grid's nodes, with both ends.
    """

    def __init__(self, matrices: Sequence[Array] | Array, sign: int) -> None:
        stack = np.array(matrices)
        nodes = stack.shape[-1]
        half = (nodes - 1) // 2
        order = np.roll(np.arange(half + 1), -1)
        near, far = (each[:, order[:, None], order] for each in (stack, stack[..., ::-1]))
        blocks = sign * np.stack([near + far, near - far])
        if nodes % 2:
            blocks[..., half - 1] /= 2  # both sides hold the centre
        spare = 0, padded(half) - half - 1
        blocks = np.pad(blocks.mT, [(0, 0), (0, 0), spare, spare])
        kinds = map(np.dtype, (np.float64, np.float32))
        self._blocks = {kind: np.ascontiguousarray(blocks, kind) for kind in kinds}
        self._sign, self._half = sign, half

    def apply(self, parts: Sides, out: Sides) -> None:
        """From parts to parts."""
        blocks, rows = self._blocks[out.array.dtype], out.array.shape[2]
        if blocks.shape[1] == 1 < rows and (rows <= _FEW_ROWS or not multiplies_in_place()):
            np.matmul(parts.stacked, blocks, out=out.stacked[:: self._sign])
        else:
            np.matmul(parts.array, blocks, out=out.array[:: self._sign])

    def apply_inside(self, source: Sides, out: Sides) -> None:
        """From sides to sides, of the interior nodes alone. `source` is used up."""
        inside = slice(self._half)
        source.to_parts()
        out.array[...] = 0.0
        blocks = self._blocks[out.array.dtype][..., inside, inside]
        np.matmul(source.array[..., inside], blocks, out=out.array[:: self._sign, ..., inside])
        out.to_sides()
