"""Polynomials on the Legendre-Gauss-Lobatto nodes of [-1, 1]."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from implicitda.models.arrays import Array


@dataclass(frozen=True, eq=False)
class LobattoGrid:
    """The `order + 1` nodes, ends included, with their barycentric weights."""

    nodes: Array
    weights: Array

    def derivative(self) -> Array:
        distance = self.nodes[:, None] - self.nodes
        np.fill_diagonal(distance, np.inf)
        matrix = self.weights / self.weights[:, None] / distance
        # Constants have no slope; this diagonal also cancels most of the rounding.
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix

    def interpolation(self, points: Array) -> Array:
        """The matrix from values at the nodes to values at `points`."""
        distance = points[:, None] - self.nodes
        on_node = distance == 0
        terms = self.weights / np.where(on_node, 1.0, distance)
        terms = np.where(on_node.any(axis=1, keepdims=True), on_node, terms)
        matrix: Array = terms / terms.sum(axis=1, keepdims=True)
        return matrix


@lru_cache(maxsize=16)
def lobatto_grid(order: int) -> LobattoGrid:
    # scipy.special is slow to import, and most commands never get here.
    from scipy.special import eval_legendre, roots_jacobi

    interior = roots_jacobi(order - 1, 1, 1)[0]
    nodes = np.concatenate([[-1.0], (interior - interior[::-1]) / 2, [1.0]])
    return LobattoGrid(nodes, 1 / eval_legendre(order, nodes))
