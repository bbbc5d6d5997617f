"""Where a run's data contradicted its filter, from the innovations that it recorded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from implicitda.filters.innovations.alarm import THRESHOLD, accumulate
from implicitda.models.arrays import Array, Indices

# A chaotic run has short bursts of error that its spread allows for on average. Disagreement is
# sustained once it lasts this share of the run, or this many times.
_SHARE, _TIMES = 0.03, 30
_WILD_DEVIATIONS = 5.0
_FALSE_ALARMS = 1e-3


@dataclass(frozen=True)
class Episode:
    """Rows `first` to `last` of a run, over which the median statistic was `level`."""

    first: int
    last: int
    level: float


def episodes(statistics: Array, degrees: Array) -> list[Episode]:
    """The stretches of sustained disagreement. Rows with no degrees of freedom have no data."""
    rows = np.flatnonzero(degrees > 0)
    shortest = min(_SHARE * len(rows), _TIMES)
    # A long series has more chances of a false alarm.
    threshold = float(
        np.clip(np.log(max(len(rows), 1) / 20 / _FALSE_ALARMS), THRESHOLD, 2 * THRESHOLD)
    )
    found, evidence, peak, first, last = [], 0.0, 0.0, 0, 0
    for index, row in enumerate(rows.tolist()):
        if evidence == 0:
            first, peak = index, 0.0
        evidence = accumulate(evidence, statistics[row], degrees[row])
        if evidence >= peak:
            last, peak = index, evidence
        has_ended = evidence == 0 or index == len(rows) - 1
        if has_ended and peak >= threshold and last - first + 1 >= shortest:
            level = float(np.median(statistics[rows[first : last + 1]]))
            found.append(Episode(int(rows[first]), int(rows[last]), level))
    return found


def wild_values(standardised: Array, sustained: Sequence[Episode]) -> tuple[Indices, Indices]:
    """The rows and components of single values that chance does not explain.

    Such a value stands out from the rest of its row, and from the rest of an episode that it is in.
    Once taken in, it spoils the next forecasts too; those echoes are not named.
    """
    rows = np.flatnonzero(np.isfinite(standardised).any(axis=1))
    sizes = np.abs(standardised[rows])
    count = max(int(np.isfinite(sizes).sum()), 1)
    limit = max(_WILD_DEVIATIONS, np.sqrt(2 * np.log(count / _FALSE_ALARMS)))
    components, worst = np.nan_to_num(sizes).argmax(axis=1), np.nanmax(sizes, axis=1, initial=0)
    is_wild = worst > limit
    is_named = is_wild.copy()
    is_named[1:] &= ~is_wild[:-1] | (worst[1:] > 2 * worst[:-1])
    for row in np.flatnonzero(is_named):
        others = np.sort(sizes[row][np.isfinite(sizes[row])])[:-1]
        is_named[row] = len(others) < 4 or worst[row] > limit * np.median(others)
    for each in sustained:
        inside = (rows >= each.first) & (rows <= each.last)
        is_named[inside] &= worst[inside] > limit * np.quantile(worst[inside], 0.25)
    return rows[is_named], components[is_named]
