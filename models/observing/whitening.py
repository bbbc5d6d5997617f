"""`R^(-1/2)` over the components that are present, and a linear observation seen through it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from implicitda.models.arrays import Array, Mask, times


@dataclass(frozen=True, eq=False)
class LinearObservation:
    """`h(x) = matrix @ x + offset`."""

    matrix: Array
    offset: Array

    @cached_property
    def support(self) -> slice:
        """The variables that are read; products skip the unobserved fields around them."""
        used = np.flatnonzero(self.matrix.any(axis=0))
        return slice(used[0], used[-1] + 1) if used.size else slice(0, 0)

    def __call__(self, states: Array, time: float) -> Array:
        return states[:, self.support] @ self.matrix[:, self.support].T + self.offset


class Whitening:
    """For one covariance, a matrix or its diagonal, and one pattern of present components."""

    def __init__(self, covariance: Array, present: Mask, linear: LinearObservation | None) -> None:
        self.present = present
        if covariance.ndim == 1:
            self.root = diagonal = np.sqrt(covariance[present])
        else:
            root = np.linalg.cholesky(covariance[np.ix_(present, present)])
            diagonal = np.diag(root)
            self.root = root.T if np.tril(root, -1).any() else diagonal
        self.inverse_root = 1 / diagonal if self.root.ndim == 1 else np.linalg.inv(self.root.T).T
        self.log_scale = -np.log(diagonal).sum()
        self.operator: Array | None = None
        self.support = slice(None)
        if linear is not None:
            self.support = linear.support
            self.operator = np.ascontiguousarray(self(linear.matrix.T[self.support]))

    def __call__(self, values: Array) -> Array:
        values = values[..., self.present]
        if self.inverse_root.ndim == 1:
            return values * self.inverse_root
        return times(values, self.inverse_root)
