"""Variables with no position, such as parameters, which listen to all the data.

This is Friedland's two-stage filter, in the span of the members. The few directions in which those
variables differ are analysed first, by every observation, with the rest of the forecast's spread as
correlated error. The local analysis then works across those directions, and given them.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from implicitda.filters.local.domains import Domains, Nearby
from implicitda.filters.local.weights import Residuals
from implicitda.models.arrays import Array


def directions_of(members: Array) -> Array:
    """Orthonormal rows `(p, N)` that span the anomalies of `members` `(N, any)`."""
    anomalies = members - members.mean(axis=0)
    sizes = np.linalg.norm(anomalies, axis=0)
    varies = sizes > 1e-13 * np.linalg.norm(members, axis=0)
    _, values, axes = np.linalg.svd((anomalies[:, varies] / sizes[varies]).T, full_matrices=False)
    return np.asarray(axes[values > 1e-8])


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The coordinates along `axes` have the posterior mean `centre`, and the covariance `root²`.

    `pulls` `(domains, N, p)` say, for each part, how its local analysis depends on them.
    """

    axes: Array
    centre: Array
    root: Array
    pulls: list[Array]

    @classmethod
    def of(cls, axes: Array, residuals: Residuals, nearby: Iterable[Nearby]) -> "FirstStage":
        """The likelihood is the product of the domains', in which each value counts once in all."""
        along = residuals.response @ axes.T
        across, rank = residuals.response - along @ axes, len(axes)
        spread, counted = np.vecdot(across, across), np.zeros(len(across))
        for near in nearby:
            tapers, own = near.weights**2, spread[near.rows]
            np.add.at(counted, near.rows, tapers * (1 + own) / (1 + tapers * own))
        once = np.column_stack([along, residuals.misfit]) / np.sqrt(counted + 1e-100)[:, None]
        columns, information, pulls = np.hstack([once, along]), np.eye(rank + 1), []
        for near in nearby:
            response, seen = (e[near.rows] * near.weights[..., None] for e in (across, columns))
            gram = response.mT @ response + np.eye(across.shape[1])
            best = np.linalg.solve(gram, response.mT @ seen)
            left = np.hstack([seen - response @ best, best])[..., : rank + 1]
            information += np.einsum("dkp,dkq->pq", left, left)
            pulls.append(best[..., rank + 1 :])
        values, vectors = np.linalg.eigh(information[:rank, :rank])
        centre = -vectors / values @ vectors.T @ information[:rank, rank]
        return cls(axes, centre, vectors / np.sqrt(values) @ vectors.T, pulls)

    def rest(self, residuals: Residuals) -> Residuals:
        """What is left to the local analysis."""
        along = residuals.response @ self.axes.T
        return Residuals(
            residuals.misfit + along @ self.centre, residuals.response - along @ self.axes
        )

    def separated(self, fields: Array, domains: Domains) -> Array:
        """It leaves `fields` `(m, any, N)` as they are at `centre`, for the local analysis.

        Returns the anomalies along `axes` that are to be added after that.
        """
        along = fields @ self.axes.T
        fields -= along @ self.axes
        fields += (along @ self.centre)[..., None] / np.sqrt(fields.shape[2] - 1)
        across = fields - fields.mean(axis=2, keepdims=True)
        for part, pull in zip(domains.parts, self.pulls, strict=True):
            part.add(part.gathered(across) @ -pull, along)
        return np.asarray(along @ self.root @ self.axes)
