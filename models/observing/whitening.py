"""`R^(-1/2)` over the components that are present, and a linear observation seen through it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from implicitda.models.arrays import Array, Indices, Mask, Sparse, is_sparse, times
from implicitda.models.uncertainty.factoring import sparse_root

_MOST_FOR_DENSE_ROOT = 500
_HIGHEST_DEGREE = 2000


@dataclass(frozen=True, eq=False)
class LinearObservation:
    """`h(x) = matrix @ x + offset`."""

    matrix: Array | Sparse
    offset: Array

    @cached_property
    def support(self) -> slice:
        """The variables that are read; products skip the unobserved fields around them."""
        if is_sparse(self.matrix):
            return slice(None)
        used = np.flatnonzero(self.matrix.any(axis=0))
        return slice(used[0], used[-1] + 1) if used.size else slice(0, 0)

    @cached_property
    def strongest(self) -> Indices:
        """For each component, the middle one of the variables that it weighs most."""
        from scipy.sparse import csr_array

        sizes = abs(csr_array(self.matrix)).sorted_indices().tocoo()
        is_strong = sizes.data >= 0.99 * sizes.max(axis=1).toarray().ravel()[sizes.row]
        counts = np.bincount(sizes.row[is_strong], minlength=sizes.shape[0])
        return np.asarray(np.append(sizes.col[is_strong], 0)[counts.cumsum() - (counts + 1) // 2])

    def __call__(self, states: Array, time: float) -> Array:
        matrix = self.matrix if is_sparse(self.matrix) else self.matrix[:, self.support]
        return np.asarray(states[:, self.support] @ matrix.T + self.offset)


class Whitening:
    """For one covariance, a matrix or its diagonal, and one pattern of present components.

    Errors are `normals @ root`, or `normals * root` if they are independent.
    """

    def __init__(
        self, covariance: Array | Sparse, present: Mask, linear: LinearObservation | None
    ) -> None:
        self.present, self._solver = present, None
        if covariance.ndim == 1:
            self.root = diagonal = np.sqrt(covariance[present])
        elif is_sparse(covariance):
            from scipy.sparse.linalg import splu

            root = sparse_root("observation_covariance", covariance[present][:, present], False)
            self.root, diagonal, self._solver = root.T, root.diagonal(), splu(root.tocsc())
        else:
            root = np.linalg.cholesky(covariance[np.ix_(present, present)])
            diagonal = np.diag(root)
            self.root = root.T if np.tril(root, -1).any() else diagonal
        is_dense = self.root.ndim == 2 and self._solver is None
        self.inverse_root = np.linalg.inv(self.root.T).T if is_dense else 1 / diagonal
        self.log_scale = -np.log(diagonal).sum()
        self.size = len(diagonal)
        self.log_normaliser = float(self.log_scale - self.size * np.log(2 * np.pi) / 2)
        self.operator: Array | Sparse | None = None
        self.support = slice(None)
        if linear is not None and not is_sparse(linear.matrix):
            self.support = linear.support
            self.operator = np.ascontiguousarray(self(linear.matrix.T[self.support]))
        elif linear is not None and self.root.ndim == 1:
            scaled: Sparse = linear.matrix[present] * self.inverse_root[:, None]
            self.operator = scaled.tocsr().T

    def __call__(self, values: Array) -> Array:
        values = values if self.size == len(self.present) else values[..., self.present]
        if self._solver is not None:
            solved = self._solver.solve(values.reshape(-1, values.shape[-1]).T)
            return np.asarray(solved.T.reshape(values.shape))
        if self.inverse_root.ndim == 1:
            return values * self.inverse_root
        return times(values, self.inverse_root)

    def symmetric(self, whitened: Array) -> Array:
        """`(n, size)` as the symmetric root of the correlations would have whitened it.

        A triangular root depends on the order of the components, which matters to a local analysis.
        """
        return whitened if self.root.ndim == 1 else self._turned(whitened)

    @cached_property
    def _turned(self) -> Callable[[Array], Array]:
        root: Sparse = self.root / np.sqrt((self.root * self.root).sum(axis=0))
        if self.size > _MOST_FOR_DENSE_ROOT and is_sparse(root):
            return partial(_by_polynomial, root, *_inverse_root(root.T @ root))
        left, _, right = np.linalg.svd(root.toarray() if is_sparse(root) else root)
        return partial(times, matrix=left @ right)


def _inverse_root(correlations: Sparse) -> tuple[Sparse, Array]:
    """The matrix, mapped so that its spectrum is within [-1, 1], and a Chebyshev series in that."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import eigsh

    size = correlations.shape[0]
    [least], _ = eigsh(correlations.tocsc(), 1, sigma=0, v0=np.cos(np.arange(size) ** 2), tol=1e-2)
    low, high = least / 2, abs(correlations).sum(axis=0).max()
    degree = min(int(7 * np.sqrt(high / low)), _HIGHEST_DEGREE)
    series = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, degree, [low, high])
    return (2 * correlations - (high + low) * eye_array(size)) / (high - low), np.array(
        series.coef, float
    )


def _by_polynomial(root: Sparse, mapped: Sparse, series: Array, whitened: Array) -> Array:
    """Clenshaw's recurrence."""
    values = whitened @ root
    last, before = np.zeros((2, *values.shape))
    for coefficient in series[:0:-1]:
        last, before = coefficient * values + 2 * (last @ mapped) - before, last
    return np.asarray(series[0] * values + last @ mapped - before)
