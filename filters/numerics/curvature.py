"""The Gauss-Newton Hessian `H = I + JᵀJ`, held as the identity plus a few orthogonal rows.

Its inverse, inverse square root and determinant then cost only products with those rows. The
decomposition works in the smaller of J's two spaces.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from implicitda.models.arrays import Array, Indices
from implicitda.models.records import cached

# A Gram matrix squares the condition number. Up to here its small eigenvalues are still right to
# 1e-7 beside the identity; past it the slower singular value decomposition is used.
_GRAM_LIMIT = 1e9
_TINY = 1e-100
_ONE = np.ones((1, 1, 1))


@dataclass(eq=False)
class Curvature:
    """`J = left.mT @ rows`, where `rows` `(n, q, d)` are orthogonal, of squared norm `gains`."""

    left: Array
    rows: Array
    gains: Array

    @classmethod
    def of(cls, jacobian: Array) -> "Curvature":
        """Decompose `(n, K, d)`. A problem whose Jacobian is not finite gets the identity."""
        _, residuals, unknowns = jacobian.shape
        if not np.vdot(jacobian, jacobian) <= _GRAM_LIMIT:
            total = np.einsum("nkd,nkd->n", jacobian, jacobian)
            jacobian = np.where(np.isfinite(total)[:, None, None], jacobian, 0.0)
            if total[np.isfinite(total)].max(initial=0.0) > _GRAM_LIMIT:
                left, values, right = np.linalg.svd(jacobian, full_matrices=False)
                return cls(left.mT, values[..., None] * right, values**2)
        if residuals == 1 <= unknowns:
            left = _ONE if len(jacobian) == 1 else np.ones((len(jacobian), 1, 1))
            return cls(left, jacobian, np.vecdot(jacobian, jacobian))
        if residuals <= unknowns:
            gains, left = np.linalg.eigh(jacobian @ jacobian.mT)
            return cls(left.mT, left.mT @ jacobian, np.maximum(gains, 0.0))
        gains, right = np.linalg.eigh(jacobian.mT @ jacobian)
        values = np.sqrt(np.maximum(gains, _TINY))[..., None]
        return cls((jacobian @ right).mT / values, values * right.mT, values[..., 0] ** 2)

    @classmethod
    @lru_cache(maxsize=4)
    def identity(cls, count: int, residuals: int, unknowns: int) -> "Curvature":
        return cls(*map(np.zeros, ((count, 0, residuals), (count, 0, unknowns), (count, 0))))

    def take(self, problems: Indices) -> "Curvature":
        if len(problems) == len(self.gains):
            return self
        return Curvature(self.left[problems], self.rows[problems], self.gains[problems])

    def replaced(self, problems: Indices, other: "Curvature") -> "Curvature":
        """A copy with `other` at `problems`; rows of zeros make up a difference in rank."""
        if len(problems) == len(self.gains):
            return other
        rank = max(self.gains.shape[1], other.gains.shape[1])
        mine, theirs = self._padded(rank), other._padded(rank)
        for target, source in zip(mine, theirs, strict=True):
            target[problems] = source
        return Curvature(*mine)

    def in_basis(self, basis: Array) -> "Curvature":
        """For a Jacobian that was given in the orthonormal rows `basis` `(n, q, K)`."""
        return Curvature(self.left @ basis, self.rows, self.gains)

    @property
    def log_det_root(self) -> Array:
        """`log det H^(-1/2)`."""
        result: Array = np.add.reduce(np.log1p(self.gains), axis=1) * -0.5
        return result

    def root(self, vectors: Array) -> Array:
        """`H^(-1/2)` applied to `(n, any, d)`."""
        return vectors - vectors @ self._root_columns @ self.rows

    def root_of_rows(self, rows: Array) -> Array:
        """`H^(-1/2) @ rows`, for `(n, d, any)`."""
        taken = self._root_columns @ (self.rows @ rows)
        return np.subtract(rows, taken, out=taken)

    def solve(self, vectors: Array) -> Array:
        """`H⁻¹` applied to `(n, any, d)`."""
        return vectors - vectors @ self.rows.mT @ self._shrunk

    def regress(self, residuals: Array) -> Array:
        """The minimiser of `|v|² + |r + J v|²`, for `(n, any, K)` residuals r."""
        return -(residuals @ self.left.mT @ self._shrunk)

    def newton(self, unknowns: Array, residual: Array) -> tuple[Array, Array]:
        """The step `-H⁻¹ (v + Jᵀr)`, and what F would lose by it if it were quadratic.

        It is arranged so that precise observations cause no cancellation.
        """
        unknowns, along = unknowns[:, None], residual[:, None] @ self.left.mT
        step = (unknowns @ self.rows.mT - along) @ self._shrunk - unknowns
        return step[:, 0], np.vecdot(unknowns + along @ self.rows, step)[:, 0] * -0.5

    @cached
    def _shrunk(self) -> Array:
        return self.rows / (1 + self.gains)[..., None]

    @cached
    def _root_columns(self) -> Array:
        norm = np.sqrt(1 + self.gains)
        return np.asarray(self.rows.mT / (norm * (1 + norm))[:, None])

    def _padded(self, rank: int) -> list[Array]:
        missing = rank - self.gains.shape[1]
        return [
            np.concatenate([array, np.zeros((len(array), missing, *array.shape[2:]))], axis=1)
            for array in (self.left, self.rows, self.gains)
        ]
