"""The Gaspari-Cohn taper, and the half-width at which it suits a sample's correlations.

From N draws, the factor that brings a covariance nearest to the truth is, after Ménétrier,
Montmerle, Michel and Berre (2015), and with the mean over the pairs at one distance,

    L = (N - 1) / ((N + 1) (N - 2)) (N - 1 - 1 / mean r²).
"""

from dataclasses import dataclass

import numpy as np

from implicitda.models.arrays import Array, Indices, unit_rows
from implicitda.models.geometry import Geometry

_ANCHORS, _PARTNERS, _CANDIDATES = 200, 100, 2000
_BINS_AN_OCTAVE = 4
RADII_AN_OCTAVE = 4


def gaspari_cohn(ratio: Array) -> Array:
    """Of the distance over the radius: 1 at 0, 5/24 at 1, and 0 from 2 on."""
    near, far = np.minimum(ratio, 1.0), np.clip(ratio, 1.0, 2.0)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    return np.where(ratio < 1, inner, (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far))


@dataclass(frozen=True, eq=False)
class Separations:
    """Pairs of `variables`, by their numbers there, in `bins` that have these mean `distances`."""

    variables: Indices
    first: Indices
    second: Indices
    bins: Indices
    distances: Array

    @classmethod
    def of(cls, geometry: Geometry, layers: Indices) -> "Separations":
        """Both of a pair are in one of the `layers`, such as a level of a field; -1 is none."""
        rng, places, found = np.random.default_rng(0), geometry.positions, []
        [usable] = (np.isfinite(places[:, 0]) & (layers >= 0)).nonzero()
        for anchor in rng.permutation(usable)[:_ANCHORS]:
            others = usable[layers[usable] == layers[anchor]]
            apart = geometry.distance(places[others], places[anchor][None].repeat(len(others), 0))
            others, apart = others[apart > 0], apart[apart > 0]
            chosen = np.arange(len(others))
            if len(others) > 2 * _CANDIDATES:
                nearest = apart.argpartition(_CANDIDATES)[:_CANDIDATES]
                chosen = np.union1d(nearest, rng.choice(chosen, _CANDIDATES))
            chosen = chosen[apart[chosen].argsort(kind="stable")]
            if len(chosen) > _PARTNERS:
                chosen = chosen[np.unique(np.geomspace(1, len(chosen), _PARTNERS).astype(int)) - 1]
            found.append((np.full(len(chosen), anchor), others[chosen], apart[chosen]))
        first, second, apart = map(np.concatenate, zip(*found, strict=True))
        variables, ends = np.unique(np.concatenate([first, second]), return_inverse=True)
        octaves = np.log2(apart / apart.max(initial=0.0))
        bins = np.unique(np.rint(_BINS_AN_OCTAVE * octaves), return_inverse=True)[1]
        distances = np.bincount(bins, apart) / np.bincount(bins)
        return cls(variables, ends[: len(apart)], ends[len(apart) :], bins, distances)

    def squares(self, draws: Array) -> Array:
        """For each bin, the sum of the squared correlations and their number.

        `draws` are `(N, variables)`.
        """
        anomalies = (draws - draws.mean(axis=0)).T
        varies, rows = (
            np.abs(anomalies).max(axis=1) > 1e-12 * np.abs(draws[0]),
            unit_rows(anomalies),
        )
        counts = varies[self.first] & varies[self.second]
        squares = counts * np.vecdot(rows[self.first], rows[self.second]) ** 2
        return np.array([np.bincount(self.bins, each) for each in (squares, counts)])

    def half_width(self, squares: Array, draws: float) -> float:
        """Of the taper that is nearest to L, by least squares over the distance."""
        distances, (sums, counts) = self.distances, squares
        best = 1 - counts / np.maximum(sums, 1e-300) / (draws - 1)
        best *= (draws - 1) / max(draws - 2, 1)
        weights = np.diff(distances, prepend=0.0) * counts / (counts + _ANCHORS / 4)
        radii = np.geomspace(distances[0] / 2, 4 * distances[-1], 200)
        misses = gaspari_cohn(distances / radii[:, None]) - np.clip(best, -1, 1)
        return float(radii[(misses**2 @ weights).argmin()])
