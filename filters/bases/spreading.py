"""What follows a local filter's analysis: the inflation and the rotation of its members."""

from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from implicitda.filters.bases.prediction import LocalState, Outcome
from implicitda.filters.belief import Belief
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.local.domains import Domains
from implicitda.filters.local.gridded import GridDomains
from implicitda.filters.local.segments import Segment
from implicitda.filters.numerics.members import random_rotation, rotated, turned
from implicitda.filters.tuning.local import Relaxation
from implicitda.models.arrays import Array

# Of a variable's size: a change below this is rounding, so the analysis did not reach it.
_ROUNDING = 1e-11


class Prior(Protocol):
    """A window's prediction, or a tile."""

    @property
    def members(self) -> Array: ...

    @property
    def domains(self) -> Domains: ...

    def is_informed(self) -> Array: ...


@dataclass(frozen=True)
class Spreading:
    relaxation: Relaxation | None
    fixed: float
    rotate: bool | Literal["auto"]
    is_local: bool
    keeps_ledger: bool

    def exponents(self, state: LocalState, forecast: Forecast) -> tuple[float, float]:
        """The relaxation's: that for this analysis, and that for the next state."""
        if (part := self.relaxation) is None or state.is_linear:
            return 0.0, state.relaxation
        return part.applied(state.relaxation, forecast), part.learn(state.relaxation, forecast)

    def apply(
        self, prediction: Prior, exponent: float, outcome: Outcome, rng: np.random.Generator
    ) -> tuple[LocalState, float, Array | None]:
        """It changes the outcome's fields. Returns the mean factor, and the rotation, too."""
        state, fields = outcome.state, outcome.fields
        fields -= (means := fields.mean(axis=2, keepdims=True))
        prior, mean = Belief.equally_weighted(prediction.members), means[:, 0, 0]
        after = np.sqrt(np.vecdot(fields[:, 0], fields[:, 0]) / fields.shape[2])
        ratios = np.divide(prior.std, after, out=np.ones(len(after)), where=after * prior.std > 0)
        factors, fixed = np.maximum(ratios, 1.0) ** exponent, np.full(len(ratios), self.fixed)
        shifts, is_untouched = np.zeros_like(mean), np.zeros(len(mean), dtype=bool)
        earlier = np.maximum(prediction.domains.blended(outcome.inflations), 1.0) ** 0.5
        if self.keeps_ledger:
            moved = np.abs(mean - prior.mean) + np.abs(after - prior.std)
            is_untouched = moved <= _ROUNDING * (np.abs(mean) + prior.std)
            factors[is_untouched] = ratios[is_untouched] = fixed[is_untouched] = 1.0
            owed = np.where(is_untouched, 1.0, state.ledger.owed)
            is_grid = isinstance(prediction.domains, GridDomains)
            factors, shifts, ledger = state.ledger._replace(owed=owed).settled(
                ratios, mean - prior.mean, earlier, factors, prediction.is_informed, is_grid
            )
            state = state._replace(ledger=ledger._replace(owed=fixed))
        factors = factors * fixed
        varies = prior.std > 0
        narrowed = 0.0 if is_untouched[varies].any() else np.log(ratios * earlier).mean()
        rotation = self._rotate(fields, narrowed, rng)
        is_untouched &= self.rotate is not True
        fields *= factors[:, None, None]
        fields += means
        fields[:, 0] += shifts[:, None]
        fields[is_untouched, 0] = prediction.members.T[is_untouched]
        filled = Segment.filled(state.segments, fields[:, 1:])
        segments = tuple(replace(each, members=each.members + shifts) for each in filled)
        return state._replace(segments=segments), float(factors.mean()), rotation

    def _rotate(self, fields: Array, narrowed: float, rng: np.random.Generator) -> Array | None:
        """In place. "auto" mixes like perturbed observations that so `narrowed` the log spread."""
        if not self.rotate or (self.rotate == "auto" and not narrowed > 0):
            return None
        count, angle = fields.shape[2], np.sqrt(2 * max(narrowed, 0))
        rows = fields.reshape(-1, count)
        if not self.is_local and len(rows) < count:  # this is then quicker than a matrix
            rows[:] = rotated(rows.T, rng).T if self.rotate is True else turned(rows, angle, rng)
            return None
        is_whole = self.rotate is True
        matrix = random_rotation(count, rng) if is_whole else turned(np.eye(count), angle, rng)
        rows[:] = rows @ matrix
        return matrix
