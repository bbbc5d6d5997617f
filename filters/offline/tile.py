"""The analysis of a tile: some of a grid's columns, with the observations that reach them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from implicitda.filters.bases.local import LocalEnsemble
from implicitda.filters.bases.prediction import LocalState
from implicitda.filters.local.domains import Neighbourhoods
from implicitda.filters.local.gridded import GridDomains, Lattice, Reach
from implicitda.filters.local.ledger import Ledger, beyond_chance
from implicitda.filters.local.pools import Pools
from implicitda.filters.local.weights import Residuals
from implicitda.models.arrays import Array, Indices
from implicitda.models.grid_geometry import GridGeometry


class Setting(NamedTuple):
    """What all tiles share. `relaxation` is that part's state, and `exponent` what it applies."""

    filter: LocalEnsemble
    relaxation: float
    exponent: float
    reaches: tuple[Reach, ...]


class Analysed(NamedTuple):
    """`members` are `(cells, N)`. `inflation` is the mean factor, and `centres` some cells' w."""

    members: Array
    ledger: Ledger
    inflation: float
    centres: Array


@dataclass(frozen=True, eq=False)
class Tile:
    """`cells` `(any, N)` are the members at the places of `geometry`.

    The first `size` are the tile's own. The others are witnesses of the domains that it shares with
    its neighbours, so that all come to the same verdict on those.
    """

    setting: Setting
    geometry: GridGeometry
    lattice: Lattice
    cells: Array
    size: int
    pools: Pools
    residuals: Residuals

    @property
    def members(self) -> Array:
        return self.cells[: self.size].T

    @cached_property
    def domains(self) -> GridDomains:
        reaches, width = self.setting.reaches, self.setting.filter._parts.localisation.width
        return GridDomains.of_grid(self.geometry, reaches, width, self.lattice, self.size)

    def is_informed(self) -> Array:
        return beyond_chance(self.cells.T, self._pooled.response, self.domains, self._nearby)

    def analysed(self, ledger: Ledger, asked: Indices) -> Analysed:
        """With the w of the cells that are `asked` for."""
        filter, relaxation, exponent, _ = self.setting
        centres: Array = np.zeros((len(asked), self.cells.shape[1]))
        if not self.pools.rows.size:
            return Analysed(self.members.T, ledger, 1.0, centres)
        given = (
            self.domains,
            self._pooled,
            self._nearby,
            LocalState(relaxation, False, ledger=ledger),
        )
        outcome = filter._transformed(self.cells[: self.size, None].copy(), *given)
        if asked.size:
            centres = self.domains.blended(outcome.centres)[asked]
        spreading = replace(filter._spreading, rotate=False)
        state, factor, _ = spreading.apply(self, exponent, outcome, np.random.default_rng(0))
        inflation = factor * float(np.sqrt(self.domains.blended(outcome.inflations)).mean())
        return Analysed(outcome.fields[:, 0], state.ledger, inflation, centres)

    @cached_property
    def _pooled(self) -> Residuals:
        return self.pools.gathered(self.residuals)

    @cached_property
    def _nearby(self) -> Neighbourhoods:
        return self.domains.near(self.pools.places)
