"""The part of an offline analysis that lies in observation space, and what is learnt there."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from implicitda.filters.bases.local import LocalEnsemble, moved_mean
from implicitda.filters.bases.prediction import LocalState
from implicitda.filters.bases.probing import Probing
from implicitda.filters.bases.reaches import reach_of_kinds
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.learning.components import Components
from implicitda.filters.learning.sizes import Evidence, Sizes
from implicitda.filters.local.gridded import ENDLESS, GridDomains, Lattice, probes
from implicitda.filters.local.pools import Pools
from implicitda.filters.local.weights import Residuals
from implicitda.filters.offline.tile import Setting
from implicitda.filters.saveable import saveable
from implicitda.filters.tuning.local import Relaxation
from implicitda.filters.tuning.radius import Ladder
from implicitda.models.arrays import Array, Indices, Mask
from implicitda.models.grid_geometry import GridGeometry
from implicitda.models.observing.scattered import Scattered


@saveable
class Carried(NamedTuple):
    """All that one analysis hands to the next, but for each cell's ledger.

    `components` go by the names in `kinds`. The latest residuals in `sizes` were at `cells`.
    """

    relaxation: float
    ladder: Ladder | None
    sizes: Sizes
    components: Components
    kinds: tuple[str, ...]
    cells: Indices

    @classmethod
    def first(cls, filter: LocalEnsemble) -> "Carried":
        exponent = (filter._parts.relaxation or Relaxation()).first
        return cls(exponent, None, Sizes.start(), Components.start(0), (), np.zeros(0, np.intp))

    def with_kinds(self, names: tuple[str, ...]) -> "Carried":
        """A kind that is new starts from the common factor, and one that is absent is kept."""
        new = [each for each in names if each not in self.kinds]
        pairs = zip(self.components, Components.start(len(new)), strict=True)
        return self._replace(
            components=Components(*map(np.hstack, pairs)), kinds=(*self.kinds, *new)
        )

    def error_scales(self, names: tuple[str, ...]) -> Array:
        """`(2, names)`: the factors on the errors' deviations, and their own deviations."""
        rows = [self.kinds.index(each) for each in names]
        return np.array(self.components.scales(self.sizes))[:, rows]


@dataclass(frozen=True, eq=False)
class Whole:
    """The members have `seen` `(N, k)` of these `points`. A value that is NaN is only compared.

    `sample` has the whole grid's columns and levels, and the cells on which radii are tried. The
    members there are `sampled`.
    """

    filter: LocalEnsemble
    carried: Carried
    points: Scattered
    values: Array
    stated_errors: Array
    seen: Array
    sample: GridGeometry
    sampled: Array

    @cached_property
    def errors(self) -> Array:
        if not self.filter.learn:
            return self.stated_errors
        scales = self.carried.error_scales(self.points.kinds.names)[0]
        return np.asarray(self.stated_errors * scales[self.points.kind])

    @cached_property
    def is_rejected(self) -> Mask:
        spread = np.hypot(self.seen.std(axis=0, ddof=1), self.errors)
        limit = self.filter.outlier_threshold or np.inf
        return np.asarray(np.abs(self.values - self.seen.mean(axis=0)) > limit * spread)

    @cached_property
    def used(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.values) & ~self.is_rejected)

    @cached_property
    def residuals(self) -> Residuals:
        """Of the `used` values."""
        return Residuals.of(self._whitened(self.seen), np.ones(len(self.used), bool))

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.residuals.misfit, self.residuals.response.T, len(self.seen))

    @property
    def log_likelihood(self) -> float:
        normaliser = -np.log(np.sqrt(2 * np.pi) * self.errors[self.used]).sum()
        return float(normaliser + self.forecast.log_likelihood_one_by_one)

    @cached_property
    def setting(self) -> Setting:
        radius = self.filter._radius_in(self._state) or ENDLESS
        exponent = self._exponents[0] if self.used.size else 0.0
        return Setting(self.filter, self._state.relaxation, exponent, self.filter._reaches(radius))

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice.of(self.sample, self.setting.reaches, self.filter._parts.localisation.width)

    @cached_property
    def pools(self) -> Pools:
        domains = probes(self.sample, self.setting.reaches, 1)
        assert isinstance(domains, GridDomains)
        places = domains.placed(self.points.places[self.used], self._reach)
        return Pools.of(domains, places, np.arange(len(places)), len(self.seen))

    def analysed(self, after: Array, centres: Array | None) -> Array:
        """The values' mean, from the members' `after` the analysis, or at each one's own time."""
        return np.asarray(after.mean(axis=0)) if centres is None else moved_mean(self.seen, centres)

    def learnt(self, after: Array, analysed: Array) -> Carried:
        if not self.used.size:
            return self.carried
        carried = self.carried._replace(relaxation=self._exponents[1], ladder=self._state.ladder)
        if not self.filter.learn:
            return carried
        found = Evidence.of_members(self.forecast, self._whitened(analysed), self._whitened(after))
        found = found.tamed(max(carried.sizes.level, 1.0))
        nearest = self.points.nearest[self.used]
        cells, latest = np.union1d(nearest, carried.cells), carried.sizes.latest
        counts = np.bincount(own := cells.searchsorted(nearest), minlength=len(cells))
        pulls = np.bincount(own, found.pulls, len(cells)) / np.sqrt(np.maximum(counts, 1))
        before = np.zeros(len(cells))
        before[cells.searchsorted(carried.cells)] = latest
        sizes = carried.sizes._replace(latest=before).learnt(found, pulls, 0 * found.pulls, 0, True)
        components, count = carried.components, len(carried.kinds)
        if count > 1:
            rows = np.array([carried.kinds.index(each) for each in self.points.kinds.names])
            summed = partial(_summed, rows[self.points.kind[self.used]], count)
            components = components.learnt_from(found, carried.sizes, summed, np.arange(count))
        sizes = sizes._replace(latest=pulls[counts > 0])
        return carried._replace(sizes=sizes, components=components, cells=cells[counts > 0])

    def _whitened(self, values: Array) -> Array:
        return np.asarray(
            (values[..., self.used] - self.values[self.used]) / self.errors[self.used]
        )

    @cached_property
    def _exponents(self) -> tuple[float, float]:
        return self.filter._spreading.exponents(self._state, self.forecast)

    @property
    def _reach(self) -> Indices:
        numbers = reach_of_kinds(self.filter.kinds or {}, self.points.kinds)
        return numbers[self.points.kind[self.used]]

    @cached_property
    def _state(self) -> LocalState:
        ladder, filter, sample = self.carried.ladder, self.filter, self.sample
        if filter._radius == "auto" and ladder and self.used.size:
            given = self.points.places[self.used], self.residuals.response, self._reach
            probing = Probing(sample, *given, filter._reaches, filter._widening)
            ladder = probing.on(ladder, sample, self.sampled, sample.field)
        return LocalState(self.carried.relaxation, False, ladder=ladder)


def _summed(groups: Indices, count: int, values: Array) -> Array:
    return np.asarray(np.bincount(groups, values, count), np.float64)
