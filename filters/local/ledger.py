"""Keeping inflation to what the data inform: it only gives back what they have taken.

A small ensemble finds chance correlations, by which the data move and narrow every variable a
little. Inflating such a variable would widen it for ever, and let its mean wander. So each has an
account. Its spread may regain no more than it has lost, and its mean goes back in step with that.
A variable that is plainly correlated with an observation is free of both limits.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from implicitda.filters.local.domains import Domains, Nearby
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array, Mask, unit_rows

_MOST_TAKEN = 1e6
_FALSE_ALARMS = 1e-5


@saveable
class Ledger(NamedTuple):
    """Net of inflation: the factor by which the data have narrowed each variable, and its move.

    A fixed inflation is granted in full, as the textbook has it, and is `owed` until the next time.
    """

    taken: Array | float = 1.0
    moved: Array | float = 0.0
    owed: Array | float = 1.0

    def settled(
        self,
        ratios: Array,
        increments: Array,
        earlier: Array,
        wanted: Array,
        is_informed: Callable[[], Mask],
    ) -> tuple[Array, Array, "Ledger"]:
        """The factors on the spread that may be had of those `wanted`, and the means' shifts.

        The analysis divided the spread by `ratios`, its own `earlier` inflation included.
        """
        taken, moved = self.taken * ratios / self.owed, self.moved + increments
        if (is_free := taken < wanted).any():
            is_free &= is_informed()
        factors = np.where(is_free, wanted, np.minimum(wanted, taken))
        left = np.clip(taken / factors, 1.0, _MOST_TAKEN)
        lost, still_lost = 1 - (taken * earlier * self.owed) ** -2.0, 1 - left**-2.0
        kept = np.sqrt(np.divide(still_lost, lost, out=np.ones(len(lost)), where=lost > still_lost))
        shifts = np.where(is_free, 0.0, (kept - 1) * moved)
        return factors, shifts, Ledger(left, kept * moved)


def beyond_chance(
    members: Array, response: Array, domains: Domains, nearby: Sequence[Nearby | None]
) -> Mask:
    """Which variables of `members` `(N, m)` go with some row of `response` `(k, N)` near them."""
    count, size = members.shape
    variables, values = unit_rows((members - members.mean(axis=0)).T), unit_rows(response)
    found = np.zeros(size)
    for part, near in zip(domains.parts, nearby, strict=True):
        seen = values[None] if near is None else values[near.rows] * (near.weights > 0)[..., None]
        own = part.gathered(variables)
        blocks = np.array_split(own, 1 + own.shape[1] * seen.shape[1] // 4_000_000, axis=1)
        strongest = np.hstack([np.abs(each @ seen.mT).max(axis=2) for each in blocks])
        unexplained = (_FALSE_ALARMS / seen.shape[1]) ** (2 / max(count - 2, 1))
        part.add((1 - strongest**2 < max(unexplained, 1e-9)).astype(float), found)
    return found > 0
