"""What a local filter's analysis is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.local.domains import Domains, Neighbourhoods
from implicitda.filters.local.gridded import GridDomains
from implicitda.filters.local.ledger import Ledger, beyond_chance
from implicitda.filters.local.placeless import FirstStage
from implicitda.filters.local.pools import Pools
from implicitda.filters.local.segments import Segment
from implicitda.filters.local.weights import Residuals
from implicitda.filters.saveable import saveable
from implicitda.filters.tuning.advection import Travel
from implicitda.filters.tuning.radius import Ladder
from implicitda.filters.window import Window
from implicitda.models.arrays import Array, Indices, Sparse
from implicitda.models.errors import require
from implicitda.models.parts import observed_positions


@saveable
class LocalState(NamedTuple):
    """`relaxation` is that part's exponent, and `segments` lie within the lag."""

    relaxation: float
    is_linear: bool
    travel: Travel = Travel()
    segments: tuple[Segment, ...] = ()
    ledger: Ledger = Ledger()
    ladder: Ladder | None = None


@dataclass(frozen=True, eq=False)
class Prediction:
    """One window's forecast: `members` `(N, m)` at its end, from its `segment`.

    `whitened` gives the residuals of what any members have seen. `matrix` is the observation's, if
    its reach counts. On a grid, `reach` numbers each value's among those of the domains.
    """

    window: Window
    domains: Domains
    segment: Segment
    members: Array
    whitened: Callable[[Array], Array]
    matrix: Array | Sparse
    residuals: Residuals
    state: LocalState
    reach: Indices | int = 0

    @property
    def forecast(self) -> Forecast:
        present, found = self.window.likelihoods[0].present, self.residuals
        rows = slice(None) if present.all() else present
        return Forecast(found.misfit[rows], found.response[rows].T, len(self.members))

    @property
    def places(self) -> Array:
        return observed_positions(self.window.model, self.window.start + self.window.length)

    @cached_property
    def pooled(self) -> Residuals:
        """With the rows that `nearby` numbers."""
        return self.pool(self.residuals)

    def pool(self, residuals: Residuals) -> Residuals:
        return self._pools.gathered(residuals) if self._pools else residuals

    def nearby(self, shift: Array | float = 0.0) -> Neighbourhoods | list[None]:
        return [None] if self.domains.radius is None else self._nearby(shift)

    def is_informed(self) -> Array:
        return self._is_informed

    @cached_property
    def _is_informed(self) -> Array:
        return beyond_chance(self.members, self.pooled.response, self.domains, self.nearby())

    def given_placeless(self, axes: Array) -> tuple["Prediction", Array, Array]:
        """After the first stage, for variables with no position; what is to be added; and its w."""
        segments = self.segment, *self.state.segments
        stage = FirstStage.of(axes, self.pooled, self._nearby(0.0))
        along = stage.separated(fields := Segment.stacked(self.members, segments), self.domains)
        latest, *earlier = Segment.filled(segments, fields[:, 1:])
        members, state = fields[:, 0].T.copy(), self.state._replace(segments=tuple(earlier))
        rest = stage.rest(self.residuals)
        given = replace(self, segment=latest, members=members, residuals=rest, state=state)
        return given, along, stage.centre @ axes

    @cached_property
    def _pools(self) -> Pools | None:
        if not (isinstance(self.domains, GridDomains) and self.window.model.sensor.scattered):
            return None
        places, [rows] = (
            self.domains.placed(self.places, self.reach),
            self.window.likelihoods[0].present.nonzero(),
        )
        return Pools.of(self.domains, places, rows, len(self.members))

    def _nearby(self, shift: Array | float) -> Neighbourhoods:
        if self._pools:
            return self.domains.near(self._pools.places)
        places, present = self.places, self.window.likelihoods[0].present
        require(
            not present[len(places) :].any() and len(places) <= len(present),
            f"observation_positions has {len(places)} rows after step {self.segment.start}; "
            "give one for each value",
        )
        is_whole = len(places) == len(present)
        places = self.domains.placed(places, self.reach if is_whole else 0)
        return self.domains.near(places, shift, self.matrix if is_whole else None)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`fields` `(m, any, N)` has the members at the window's end, then those at its start.

    `inflations` are each domain's λ, and `centres` its mean w. The segments in `state` are those
    whose fields follow.
    """

    fields: Array
    inflations: list[Array]
    centres: list[Array]
    state: LocalState
    iterations: int = 0
