"""Matrix products at half the cost, on a grid that is symmetric about its centre.

An operator that commutes or anticommutes with the reflection x -> -x acts on the even and the
odd part of a function separately, and each part has half the unknowns.

The working layout is *sides*: `(2, fields, rows, half)`, the left half of each field and the
mirrored right half. A centre node appears in both.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from threadpoolctl import threadpool_info

from implicitda.models.arrays import Array

_FEW_ROWS = 20


@cache
def multiplies_in_place() -> bool:
    """OpenBLAS's AVX-512 kernels take small products as they lie. Others first copy both sides."""
    kernels = {each.get("architecture") for each in threadpool_info()}
    return bool(kernels & {"SkylakeX", "Cooperlake", "SapphireRapids"})


def split(states: Array, sides: Array) -> None:
    """Copy `(rows, fields * nodes)` states into `sides`."""
    _, fields, rows, half = sides.shape
    by_field = states.reshape(rows, fields, -1).transpose(1, 0, 2)
    sides[0] = by_field[..., :half]
    sides[1] = by_field[..., ::-1][..., :half]


def merge(sides: Array, states: Array) -> None:
    """The inverse of `split`, into contiguous `states`."""
    _, fields, rows, half = sides.shape
    by_field = states.reshape(rows, fields, -1).transpose(1, 0, 2)
    by_field[..., ::-1][..., :half] = sides[1]
    by_field[..., :half] = sides[0]


class MirrorOperator:
    """One matrix for each field, or one for all, with `A[::-1, ::-1] = sign * A`."""

    def __init__(self, matrices: Sequence[Array], sign: int) -> None:
        stack = np.array(matrices)
        nodes = stack.shape[-1]
        half = (nodes + 1) // 2
        near, far = stack[:, :half, :half], stack[:, :half, ::-1][..., :half]
        blocks = np.stack([near + far, near - far]) / 2
        if nodes % 2:
            blocks[..., -1] /= 2  # both sides hold the centre
        kinds = map(np.dtype, (np.float64, np.float32))
        self._blocks = {kind: np.ascontiguousarray(blocks.mT, kind) for kind in kinds}
        self._sign = sign

    def apply(self, sides: Array, out: Array, scratch: Array) -> None:
        """Write the product to `out`. The three arrays have one shape and must not overlap."""
        np.add(sides[0], sides[1], out=out[0])
        np.subtract(sides[0], sides[1], out=out[1])
        blocks, (_, _, rows, half) = self._blocks[out.dtype], out.shape
        if blocks.shape[1] == 1 < rows and (rows <= _FEW_ROWS or not multiplies_in_place()):
            np.matmul(out.reshape(2, 1, -1, half), blocks, out=scratch.reshape(2, 1, -1, half))
        else:
            np.matmul(out, blocks, out=scratch)
        from_even, from_odd = scratch
        np.add(from_even, from_odd, out=out[0])
        if self._sign > 0:
            np.subtract(from_even, from_odd, out=out[1])
        else:
            np.subtract(from_odd, from_even, out=out[1])
