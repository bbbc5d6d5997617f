"""The observations that can be scored, as one table, whether they are series or points."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array, Indices, Mask
from implicitda.models.errors import printable, require
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.assimilation.windows import Windows
from implicitda.pipeline.points.rows import Code
from implicitda.pipeline.reading.series import in_model_calendar
from implicitda.pipeline.verifying.options import VerifyOptions

_MOST_PLATFORMS, _MOST_APART = 50, 8


@dataclass(frozen=True, eq=False)
class Targets:
    """Each array has an entry for each, in the order of time. `steps` say when that is.

    `sources` number them among the points, or among a series' flat values. Those of one `series`
    are the same quantity at the same place. One that `is_usable` may be assimilated.
    """

    sources: Indices
    steps: Array
    values: Array
    is_usable: Mask
    series: Indices
    station: Indices
    platform: Indices
    platforms: Sequence[str]
    months: Indices
    places: Array | None = None

    @classmethod
    def of(cls, planned: Schedule, options: VerifyOptions) -> "Targets":
        found = (
            _of_points(planned, options)
            if isinstance(planned, Windows)
            else _of_series(planned, options)
        )
        require(
            len(found.platforms) <= _MOST_PLATFORMS,
            f"there are {len(found.platforms):,} platforms, and at most {_MOST_PLATFORMS} are "
            "scored apart; group them by the pattern platforms",
        )
        return found

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def _by_source(self) -> Indices:
        return np.asarray(self.sources.argsort())

    def numbers(self, sources: Indices) -> Indices:
        """Of the targets with these `sources`; -1 where there is none."""
        places = self.sources.searchsorted(sources, sorter=self._by_source)
        found = self._by_source[np.minimum(places, len(self) - 1)]
        return np.where(self.sources[found] == sources, found, -1)

    def hidden_from(self, planned: Schedule, hidden: Mask) -> Schedule:
        """The same schedule, in which a filter gets no value of those that are `hidden`."""
        if isinstance(planned, Windows):
            codes = planned.codes.copy()
            codes[self.sources[hidden]] = Code.EVALUATED_ONLY
            return replace(planned, codes=codes)
        values = planned.values.copy()
        values.flat[self.sources[hidden]] = np.nan
        return replace(planned, values=values)


def sources_in(planned: Schedule, row: int) -> Indices:
    """Of what a filter forecasts in this row."""
    if isinstance(planned, Windows):
        return planned.chosen[row]
    return np.asarray(row * planned.values.shape[1] + np.arange(planned.values.shape[1]))


def _of_series(planned: Schedule, options: VerifyOptions) -> Targets:
    (rows, columns), count = np.isfinite(planned.values).nonzero(), planned.values.shape[1]
    names = (
        list(planned.names)
        if len(planned.names) == count
        else [f"value {e + 1}" for e in range(count)]
    )
    stations, _ = _grouped(names, options.stations, "stations")
    apart = names if options.platforms or count <= _MOST_APART else ["all"] * count
    platforms, labels = _grouped(apart, options.platforms, "platforms")
    used, platform = np.unique(platforms[columns], return_inverse=True)
    return Targets(
        rows * count + columns,
        planned.steps[rows].astype(np.float64),
        planned.values[rows, columns],
        np.ones(len(rows), bool),
        columns,
        stations[columns],
        platform,
        [labels[each] for each in used],
        _months(planned.times)[rows],
    )


def _of_points(planned: Windows, options: VerifyOptions) -> Targets:
    located, [sources] = planned.located, (planned.codes <= Code.EVALUATED_ONLY).nonzero()
    sources = sources[planned.offsets[sources].argsort(kind="stable")]
    rows, kind = located.rows.iloc[sources], located.kind[sources]
    places = np.column_stack([rows["x"], rows["y"], np.nan_to_num(located.levels[sources])])
    named = rows["station"].cat
    stations = _grouped(list(named.categories), options.stations, "stations")[0][named.codes]
    # A point with no station's name shares one with those at its very place.
    stations = np.where(rows["station"] == "", -1 - _numbered(*places[:, :2].T), stations)
    platforms, labels = _grouped(located.kinds.names, options.platforms, "platforms")
    used, platform = np.unique(platforms[kind], return_inverse=True)
    return Targets(
        sources,
        planned.offsets[sources],
        rows["value"].to_numpy(),
        planned.codes[sources] == Code.USED,
        _numbered(kind, *places.T),
        stations,
        platform,
        [labels[each] for each in used],
        _months(rows["time"].to_numpy()),
        places,
    )


def _numbered(*columns: np.ndarray) -> Indices:
    return np.asarray(
        pd.DataFrame(dict(enumerate(columns))).groupby(list(range(len(columns)))).ngroup()
    )


def _grouped(names: Sequence[str], pattern: str | None, key: str) -> tuple[Indices, list[str]]:
    """By what the `pattern`, or its first group, matches in each name."""
    labels = []
    for name in names:
        match = re.search(pattern, name) if pattern and name else None
        require(
            match or not (pattern and name),
            f"{key} does not match {printable(name)!r}; it must match every name",
        )
        labels.append(match[1 if match.re.groups else 0] or "" if match else name)
    codes, distinct = pd.factorize(np.array(labels, object))
    return codes, list(map(str, distinct))


def _months(times: Any) -> Indices:
    """Of the year; 0 for times that are no dates."""
    if times.dtype.kind == "M":
        return np.asarray(times.astype("M8[M]").astype(np.intp) % 12)
    return (
        np.array([e.month - 1 for e in times])
        if in_model_calendar(times)
        else np.zeros(len(times), np.intp)
    )
