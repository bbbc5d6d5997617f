"""One step back for a local ensemble: the same regression, member by member, in each domain.

What later data changed of each member near a domain is written as a combination of the members'
anomalies there, and that combination changes the earlier state. A ridge keeps the changes that
came from neighbouring domains, and so lie outside this one's span, from being magnified.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.belief import Belief, Link
from implicitda.filters.local.gridded import ENDLESS, Reach, domains_of
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array
from implicitda.models.geometry import Geometry

# Beside the mean eigenvalue of a domain's Gram matrix.
_RIDGE = 0.05


@saveable
@dataclass(frozen=True, eq=False)
class LocalRegression:
    """`earlier` and `later` are members, `(N, m)`, less their estimates' means.

    The later ones are those that the filter went on with, and so are mixed by `rotation`.
    """

    earlier: Array
    later: Array
    rotation: Array
    radius: float
    vertical_radius: float | None = None

    @classmethod
    def of(cls, link: Link, after: Belief) -> "LocalRegression":
        assert link.rotation is not None
        assert link.radius is not None
        members = link.earlier.centres, after.centres - after.mean
        return cls(*members, link.rotation, link.radius, link.vertical_radius)

    def back(self, later: Belief, geometry: Geometry | None) -> Belief:
        assert geometry is not None
        count, size = self.later.shape
        reach = Reach(self.radius, self.vertical_radius or ENDLESS)
        domains, scale = domains_of(size, geometry, (reach,)), np.linalg.norm(self.later, axis=0)
        both = (
            np.stack([self.later, later.centres - self.later]).transpose(2, 0, 1) @ self.rotation.T
        )
        both /= np.where(scale > 0, scale, np.inf)[:, None, None]
        result = self.earlier.T.copy()
        anomalies = result - result.mean(axis=1, keepdims=True)
        near_each = domains.near(domains.placed(geometry.positions))
        for part, nearby in zip(domains.parts, near_each, strict=True):
            weights = np.empty((len(nearby.rows), count, count))
            for chosen in np.array_split(np.arange(len(weights)), 1 + nearby.rows.size // 50_000):
                near = both[nearby.rows[chosen]] * nearby.weights[chosen, :, None, None]
                gram = near[:, :, 0].mT @ near[:, :, 0]
                ridges = _RIDGE * np.einsum("dii->d", gram) / count + 1e-100
                gram += ridges[:, None, None] * np.eye(count)
                weights[chosen] = np.linalg.solve(gram, near[:, :, 0].mT @ near[:, :, 1])
            part.add(part.gathered(anomalies) @ weights, result)
        return Belief.equally_weighted(result.T)

    def drawn(self, later: Array, geometry: Geometry | None, rng: np.random.Generator) -> Array:
        """The members are the paths."""
        return self.back(Belief.equally_weighted(later), geometry).centres
