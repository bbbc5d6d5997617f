"""Keeping inflation to what the data inform: it only gives back what they have taken.

A small ensemble finds chance correlations, by which the data move and narrow every variable a
little. Inflating such a variable would widen it for ever, and let its mean wander. So each has an
account. Its spread may regain no more than it has lost, and its mean goes back in step with that.
A variable that is plainly correlated with an observation is free of both limits.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from implicitda.filters.local.domains import Domains, Nearby, Part
from implicitda.filters.local.gridded import GridDomains
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array, Indices, Mask, unit_rows

_MOST_TAKEN = 1e6
# An account with so many times what is wanted limits nothing.
_AMPLE = 30.0
_FALSE_ALARMS = 1e-5
_SHARE_OF_A_RUN = 0.01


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
        is_informed: Callable[[], Array],
        is_strict: bool = False,
    ) -> tuple[Array, Array, "Ledger"]:
        """The factors on the spread that may be had of those `wanted`, and the means' shifts.

        The analysis divided the spread by `ratios`, its own `earlier` inflation included. If it
        `is_strict`, no variable's account has a bearing on another's, as tiles need.
        """
        taken, moved = self.taken * ratios / self.owed, self.moved + increments
        free = is_informed() if is_strict or (taken < wanted * _AMPLE).any() else 0.0
        factors = free * wanted + (1 - free) * np.minimum(wanted, taken)
        left = np.clip(taken / factors, 1.0, _MOST_TAKEN)
        lost, still_lost = 1 - (taken * earlier * self.owed) ** -2.0, 1 - left**-2.0
        kept = np.sqrt(np.divide(still_lost, lost, out=np.ones(len(lost)), where=lost > still_lost))
        shifts = (1 - free) * (kept - 1) * moved
        return factors, shifts, Ledger(left, kept * moved)


def beyond_chance(
    members: Array, response: Array, domains: Domains, nearby: Iterable[Nearby | None]
) -> Array:
    """1 for each variable of `members` `(N, m)` that goes with a row of `response` near it, or 0.

    A run of variables that each go with the next, as in a smooth field, is judged as one. Or the
    limits would leave steps in it, at which a model may blow up. On a grid, each field is judged as
    one in each domain, by its witnesses, and the verdicts fade into each other.
    """
    count = len(members)

    def is_plain(correlations: Array, tries: Any) -> Mask:
        limit = np.maximum((_FALSE_ALARMS / tries) ** (2 / max(count - 2, 1)), 1e-9)
        return np.asarray(1 - correlations**2 < limit)

    anomalies = np.subtract(members.T, members.mean(axis=0)[:, None], order="C")
    variables, values = unit_rows(anomalies), unit_rows(np.ascontiguousarray(response))
    found = np.zeros(domains.size)
    for part, near in zip(domains.parts, nearby, strict=True):
        seen = values[None] if near is None else values[near.rows] * (near.weights > 0)[..., None]
        own = variables[part.witnesses.rows] if part.witnesses else part.gathered(variables)
        blocks = np.array_split(own, 1 + own.shape[1] * seen.shape[1] // 4_000_000, axis=1)
        strongest = np.hstack([np.abs(each @ seen.mT).max(axis=2) for each in blocks])
        if isinstance(domains, GridDomains) and near is not None:
            tries = np.maximum(np.count_nonzero(near.weights, axis=1), 1)[:, None]
            part.add(_by_field(is_plain(strongest, tries), part, domains.geometry.field), found)
        else:
            part.add(is_plain(strongest, seen.shape[1]).astype(float), found)
    if isinstance(domains, GridDomains):
        return found
    runs = np.append(0, np.cumsum(~is_plain(np.vecdot(variables[1:], variables[:-1]), 1)))
    is_informed = np.bincount(runs, found > 0) >= _SHARE_OF_A_RUN * np.bincount(runs)
    return np.asarray(is_informed[runs], float)


def _by_field(is_plain: Mask, part: Part, fields: Indices) -> Array:
    assert part.variables is not None
    witnesses, count = part.witnesses or part.variables, fields.max() + 1
    firsts = count * np.arange(len(is_plain))[:, None]
    groups, weights = (fields[witnesses.rows] + firsts).ravel(), witnesses.weights
    plain, whole = (
        np.bincount(groups, each.ravel(), firsts.size * count)
        for each in (weights * is_plain, weights)
    )
    is_informed = (plain >= _SHARE_OF_A_RUN * whole) & (plain > 0)
    return np.asarray(is_informed[fields[part.variables.rows] + firsts], float)
