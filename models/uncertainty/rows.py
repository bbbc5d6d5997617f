"""A linear map from standard normals to states, `w @ rows`, in the forms that it can have."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from implicitda.models.arrays import MOST_DENSE_NUMBERS, Array, Indices, Sparse
from implicitda.models.errors import require


class Rows(Protocol):
    @property
    def rank(self) -> int: ...
    @property
    def dense(self) -> Array:
        """`(rank, m)`; or `(n, rank, m)`, where each of n states has its own."""

    @property
    def norms(self) -> Array:
        """Each variable's standard deviation."""

    def times(self, normals: Array) -> Array:
        """`(n, rank) -> (n, m)`, as a new array."""

    def scaled(self, factor: float) -> "Rows": ...

    def as_factor(self) -> Array | Sparse:
        """`(m, rank)`, of the first state if there are several; sparse if it is too large."""


@dataclass(frozen=True, eq=False)
class DenseRows:
    dense: Array

    @property
    def rank(self) -> int:
        return int(self.dense.shape[-2])

    @property
    def norms(self) -> Array:
        return np.asarray(np.linalg.norm(self.as_factor(), axis=1))

    def times(self, normals: Array) -> Array:
        rows = self.dense
        found: Array
        if rows.ndim == 2:
            found = normals.dot(rows)
        elif self.rank == 1:  # numpy is slow to broadcast along a short axis
            found = normals.dot(np.ones((1, rows.shape[2])))
            found *= rows[:, 0]
        else:
            found = (normals[:, None] @ rows)[:, 0]
        return found

    def scaled(self, factor: float) -> "DenseRows":
        return self if factor == 1 else DenseRows(self.dense * factor)

    def as_factor(self) -> Array:
        return (self.dense if self.dense.ndim == 2 else self.dense[0]).T


@dataclass(frozen=True, eq=False)
class DiagonalRows:
    """`deviations` are `(m,)`, or `(n, m)`."""

    deviations: Array

    @property
    def rank(self) -> int:
        return int(self.deviations.shape[-1])

    @property
    def dense(self) -> Array:
        check_size(self.rank, self.rank)
        return self.deviations[..., None, :] * np.eye(self.rank)

    @property
    def norms(self) -> Array:
        return np.asarray(np.atleast_2d(self.deviations)[0])

    def times(self, normals: Array) -> Array:
        return normals * self.deviations

    def scaled(self, factor: float) -> "DiagonalRows":
        return DiagonalRows(self.deviations * factor)

    def as_factor(self) -> Array | Sparse:
        from scipy.sparse import diags_array

        return SparseRows(diags_array(self.norms).tocsr()).as_factor()


@dataclass(frozen=True, eq=False)
class SparseRows:
    """`factor` is `(m, rank)`, in compressed rows."""

    factor: Sparse

    @property
    def rank(self) -> int:
        return int(self.factor.shape[1])

    @cached_property
    def dense(self) -> Array:
        check_size(*self.factor.shape)
        return np.ascontiguousarray(self.factor.T.toarray())

    @property
    def norms(self) -> Array:
        return np.asarray(np.sqrt(self.factor.power(2).sum(axis=1)))

    def times(self, normals: Array) -> Array:
        if self._picks is None:
            return np.ascontiguousarray((self.factor @ normals.T).T)
        picked = normals.take(self._picks[0], axis=1)
        picked *= self._picks[1]
        return picked

    def scaled(self, factor: float) -> "SparseRows":
        return self if factor == 1 else SparseRows(self.factor * factor)

    def as_factor(self) -> Array | Sparse:
        return self.dense.T if np.prod(self.factor.shape) <= MOST_DENSE_NUMBERS else self.factor

    @cached_property
    def _picks(self) -> tuple[Indices, Array] | None:
        """Each variable's normal and its scale, if none has more than one."""
        counts = np.diff(self.factor.indptr)
        if counts.max() != 1:
            return None
        columns, scales = np.zeros(len(counts), dtype=np.intp), np.zeros(len(counts))
        columns[counts == 1], scales[counts == 1] = self.factor.indices, self.factor.data
        return columns, scales


@dataclass(frozen=True, eq=False)
class _Padded:
    """`rows`, with `more` variables after theirs that get nothing."""

    rows: Rows
    more: int

    @property
    def rank(self) -> int:
        return self.rows.rank

    @cached_property
    def dense(self) -> Array:
        return self._filled(self.rows.dense)

    @property
    def norms(self) -> Array:
        return self._filled(self.rows.norms)

    def times(self, normals: Array) -> Array:
        return self._filled(self.rows.times(normals))

    def scaled(self, factor: float) -> "_Padded":
        return self if factor == 1 else _Padded(self.rows.scaled(factor), self.more)

    def as_factor(self) -> Array:
        return DenseRows(self.dense).as_factor()

    def _filled(self, values: Array) -> Array:
        return np.concatenate([values, np.zeros((*values.shape[:-1], self.more))], axis=-1)


def padded(rows: Rows, more: int) -> Rows:
    return _Padded(rows, more) if more else rows


def check_size(size: int, rank: int) -> None:
    require(
        size * rank <= MOST_DENSE_NUMBERS,
        f"this would hold a dense matrix of {size:,} by {rank:,}; use implicit-ensemble or letkf",
    )
