"""One step back for particles, with no transition density.

Following ancestors alone leaves one path after a few resamplings, and backward sampling needs a
density, which singular noise lacks. Here a path takes the ancestor of one of the particles nearest
to it, and corrects that for the distance between them by linear regression. That is right for a
linear Gaussian model however far the neighbours are, and for any model as they come closer.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.belief import Belief, Link
from implicitda.filters.numerics.factors import coordinates_of
from implicitda.filters.numerics.resampling import systematic
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array
from implicitda.models.geometry import Geometry

_NEIGHBOURS = 16
# In more directions than this no particle is near another, and the regression does the work.
_SEARCHED = 6


@saveable
@dataclass(frozen=True, eq=False)
class Neighbours:
    """Particle j lies at `places[j]` in the coordinates that `reading` gives.

    Its ancestor is at `places[j] @ gain + rest[j]`. Each state is less its estimate's mean.
    """

    reading: Array
    places: Array
    gain: Array
    rest: Array
    seed: int

    @classmethod
    def of(cls, link: Link, seed: int) -> "Neighbours":
        later = link.later.factor()
        reading = coordinates_of(later)
        gain = (later @ reading).T @ link.earlier.factor()
        chosen = systematic(link.later.weights, len(link.later.weights), 0.5)
        places = (link.later.centres[chosen] - link.later.mean) @ reading
        return cls(reading, places, gain, link.earlier.centres[chosen] - places @ gain, seed)

    def back(self, later: Belief, geometry: Geometry | None) -> Belief:
        points = later.centres[systematic(later.weights, len(self.places), 0.5)]
        return Belief.equally_weighted(self.drawn(points, None, np.random.default_rng(self.seed)))

    def drawn(self, later: Array, geometry: Geometry | None, rng: np.random.Generator) -> Array:
        # scipy.spatial is slow to import, and most commands never get here.
        from scipy.spatial import KDTree

        count, paths = len(self.places), later @ self.reading
        chosen = np.resize(rng.permutation(count), len(paths))
        if paths.shape[1] and count > _NEIGHBOURS:
            tree = KDTree(self.places[:, :_SEARCHED])
            nearest = tree.query(paths[:, :_SEARCHED], _NEIGHBOURS)[1]
            chosen = nearest[np.arange(len(paths)), chosen % _NEIGHBOURS]
        return np.asarray(paths @ self.gain + self.rest[chosen])
