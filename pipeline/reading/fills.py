"""Fill values: those that the config declares, and those that only look like one."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import printable
from implicitda.pipeline.reading.series import Place

_USUAL = re.compile(
    r"-?(99+(\.9*)?|9\.99+|999+\.\d+|8888+(\.8*)?|3276[78]|65535|214748364[78])|-(7777+|9\.9|0\.99+)"
)
_HUGE = 1e19


def mask_fills(values: Array, fills: Iterable[Any]) -> None:
    """In place. Text that spells a number counts as that number too."""
    for fill in fills:
        with suppress(ValueError), np.errstate(over="ignore"):
            # A fill value that was stored in single precision is not the double in the config.
            values[np.isin(values, [float(fill), float(np.float32(fill))])] = np.nan


def suspects(column: Array) -> list[float]:
    """Values that are spelt as fill values are, and lie well outside the range of the rest."""
    distinct = np.unique(column[np.isfinite(column)])
    ends = np.unique(np.concatenate([distinct[:3], distinct[-3:]])).tolist()
    usual = [
        e
        for e in ends
        if abs(e) >= _HUGE or _USUAL.fullmatch(f"{e:.7g}" if abs(e) < 1e7 else f"{e:.0f}")
    ]
    rest = distinct[~np.isin(distinct, usual)]
    if not rest.size:
        return usual if len(distinct) == 1 and abs(distinct[0]) >= 99 else []
    margin = max(np.ptp(rest) / 2, np.abs(rest).max() / 10)
    found = [
        e
        for e in usual
        if e > rest[-1] + margin or e < rest[0] - margin or (e < 0 <= rest[0] and len(rest) > 3)
    ]
    # A count, or an amount, that is -1 and never otherwise negative.
    return found + [-1.0] * bool(
        len(rest) > 10 and rest[0] == -1 and rest[1] >= 0 and rest[-1] > 20
    )


def describe_suspects(
    values: Array, names: Sequence[str], place: Place, advice: str
) -> Iterator[str]:
    """At most a few, whatever the number of columns. `advice` has a place for the value."""
    count = 0
    for index, column in enumerate(values.T[:200]):
        for fill in suspects(column):
            rows, name = (
                np.flatnonzero(column == fill),
                names[index] if names else f"component {index}",
            )
            more = f", and {len(rows) - 1:,} more times" * (len(rows) > 1)
            yield (
                f"{place(int(rows[0]))}: {printable(name)} is {fill:.7g}{more}, which looks like "
                f"a fill value and is used as data; if it is one, {advice.format(f'{fill:.7g}')}"
            )
            if (count := count + 1) == 5:
                return
