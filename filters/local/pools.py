"""The observations that a grid's domains draw on, pooled where they are very many.

An analysis needs only the sums `JᵀJ` and `Jᵀd` over its observations, each weighted by its taper.
Those that lie close together can share a taper, and so be summed once for all the domains around.
Unlike averaging them into super-observations, this loses nothing else of what they say.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from implicitda.filters.local.domains import Nearby
from implicitda.filters.local.gridded import GridDomains
from implicitda.filters.local.weights import Residuals
from implicitda.models.arrays import Array, Indices

# In radii.
_WIDTH = 0.5
_FEWEST = 20_000
# A pool's sums are as many numbers as N / 2 observations have.
_MEMBERS_FOR_EACH = 10
_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Pools:
    """Those of the observations' `rows` are at `places`. With no `owners`, each is alone."""

    rows: Indices
    places: Array
    owners: Indices | None = None

    @classmethod
    def of(cls, domains: GridDomains, places: Array, rows: Indices, members: int) -> "Pools":
        """`places` are those of all the observations."""
        places, geometry = places[rows], domains.geometry
        if len(rows) < _FEWEST or geometry.placeless.size or np.isnan(places[:, 0]).any():
            return cls(rows, places)
        owners, count = np.zeros(len(rows), np.intp), 0
        for number in np.unique(places[:, 3]).astype(int):
            own, reach = places[:, 3] == number, domains.reaches[number]
            heights = np.rint(places[own, 2] / (_WIDTH * reach.vertical_radius))
            layers, layer = np.unique(heights, return_inverse=True)
            box = np.unique(geometry.boxes(places[own], _WIDTH * reach.radius), False, True)[1]
            found, owner = np.unique(box * len(layers) + layer, return_inverse=True)
            owners[own], count = count + owner, count + len(found)
        if len(rows) < count * max(2, members / _MEMBERS_FOR_EACH):
            return cls(rows, places)
        means = [np.bincount(owners, each) / np.bincount(owners) for each in places[:, 2:].T]
        return cls(rows, np.column_stack([geometry.centroids(places, owners), *means]), owners)

    def gathered(self, residuals: Residuals) -> Residuals:
        """With a row for each pool."""
        misfit, response = residuals.misfit, residuals.response
        if self.owners is None:
            is_whole = len(self.rows) == len(misfit)
            return residuals if is_whole else Residuals(misfit[self.rows], response[self.rows])
        size = response.shape[1] + 1
        upper = np.ravel_multi_index(np.triu_indices(size), (size, size))
        totals, sums = np.empty((len(self.places), size)), np.empty((len(self.places), len(upper)))
        for pools, own in self._blocks:
            both = np.concatenate([response[own.rows], misfit[own.rows, None]], axis=2)
            both *= own.weights[..., None]
            totals[pools], sums[pools] = (
                both.sum(axis=1),
                (both.mT @ both).reshape(-1, size**2)[:, upper],
            )
        return Residuals(totals[:, -1], totals[:, :-1], sums)

    @cached_property
    def _blocks(self) -> list[tuple[Indices, Nearby]]:
        """Pools of a like size go together."""
        from scipy.sparse import csr_array

        table = csr_array((np.ones(len(self.rows)), (self.owners, self.rows)))
        order = (counts := np.diff(table.indptr)).argsort(kind="stable")
        ends = np.cumsum(np.maximum(counts[order], 20)) // _AT_ONCE
        blocks = np.split(order, np.flatnonzero(np.diff(ends)) + 1)
        return [(pools, Nearby.of_table(table[pools])) for pools in blocks]
