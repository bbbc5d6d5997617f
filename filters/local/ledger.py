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
_NEAREST = 16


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
    anomalies = np.subtract(members.T, members.mean(axis=0)[:, None], order="C")
    variables, values = unit_rows(anomalies), unit_rows(np.ascontiguousarray(response))
    found, count = np.zeros(domains.size), len(members)
    for part, near in zip(domains.parts, nearby, strict=True):
        if isinstance(domains, GridDomains) and near is not None:
            part.add(_by_field(variables, values, part, near, domains.geometry.field), found)
            continue
        seen = values[None] if near is None else _taken(values, near)
        strongest = _strongest(part.gathered(variables), seen)
        part.add(_is_plain(strongest, seen.shape[1], count).astype(float), found)
    if isinstance(domains, GridDomains):
        return found
    is_alike = _is_plain(np.vecdot(variables[1:], variables[:-1]), 1, count)
    runs = np.append(0, np.cumsum(~is_alike))
    is_informed = np.bincount(runs, found > 0) >= _SHARE_OF_A_RUN * np.bincount(runs)
    return np.asarray(is_informed[runs], float)


def _is_plain(correlations: Array, tries: Any, members: int) -> Mask:
    limit = np.maximum((_FALSE_ALARMS / tries) ** (2 / max(members - 2, 1)), 1e-9)
    return np.asarray(1 - correlations**2 < limit)


def _taken(values: Array, near: Nearby) -> Array:
    return np.asarray(values[near.rows] * (near.weights > 0)[..., None])


def _strongest(own: Array, seen: Array) -> Array:
    blocks = np.array_split(own, 1 + own.shape[1] * seen.shape[1] // 4_000_000, axis=1)
    return np.hstack([np.abs(seen @ each.mT).max(axis=1) for each in blocks])


def _by_field(variables: Array, values: Array, part: Part, near: Nearby, fields: Indices) -> Array:
    """The nearest values settle most domains, and more could only agree."""
    assert part.variables is not None
    witnesses, count = part.witnesses or part.variables, fields.max() + 1
    firsts = count * np.arange(len(near.rows))[:, None]
    groups, own = (fields[each.rows] + firsts for each in (witnesses, part.variables))
    whole = np.bincount(groups.ravel(), witnesses.weights.ravel(), firsts.size * count)
    tries = np.maximum(np.count_nonzero(near.weights, axis=1), 1)[:, None]
    is_plain, left = np.zeros(groups.shape, bool), np.arange(len(groups))
    nearest = np.argsort(-near.weights, axis=1)[:, :_NEAREST]
    for tried in (Nearby(*(np.take_along_axis(e, nearest, 1) for e in vars(near).values())), near):
        seen = _taken(values, Nearby(tried.rows[left], tried.weights[left]))
        strongest = _strongest(variables[witnesses.rows[left]], seen)
        is_plain[left] = _is_plain(strongest, tries[left], values.shape[1])
        plain = np.bincount(groups.ravel(), (witnesses.weights * is_plain).ravel(), len(whole))
        is_informed = ((plain >= _SHARE_OF_A_RUN * whole) & (plain > 0))[own]
        is_open = (~is_informed & (part.variables.weights > 0)).any(axis=1)
        if not (left := np.flatnonzero(is_open & (tries[:, 0] > _NEAREST))).size:
            break
    return np.asarray(is_informed, float)
