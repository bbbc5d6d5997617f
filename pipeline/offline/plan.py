"""Which points go into which analysis, and what decides its result."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.filters.bases.reaches import check_names
from implicitda.models.errors import require
from implicitda.pipeline.assimilation.windows import Timing, point_numbers, windows_on
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.offline.config import Offline
from implicitda.pipeline.offline.cycle import Span
from implicitda.pipeline.points.located import Located, locate
from implicitda.pipeline.points.points import Points
from implicitda.pipeline.points.rows import Code
from implicitda.pipeline.reading.series import show_time
from implicitda.pipeline.timing.clock import Clock, is_number


@dataclass(frozen=True, eq=False)
class Plan:
    """There is an analysis at each of `times`. `digests` stand for the data up to each."""

    located: Located
    codes: NDArray[np.int8]
    times: NDArray[Any]
    spans: Sequence[Span]
    digests: Sequence[str]

    @classmethod
    def of(
        cls, task: Offline, located: Located, codes: Any, times: Any, spans: Sequence[Span]
    ) -> "Plan":
        check_names(task.filter.kinds or {}, located.grid.variables, located.kinds, False)
        digest, digests = hashlib.sha256(repr(located.kinds.names).encode()), []
        for time, span in zip(times, spans, strict=True):
            digest.update(f"{time} {span.steps}".encode() + span.leads.tobytes())
            digest.update(point_numbers(located, codes, span.chosen))
            digests.append(digest.hexdigest())
        return cls(located, codes, times, spans, digests)


def at_one_time(task: Offline, grid: Grid, points: Points, after: Any, until: Any) -> Plan:
    """All the points count as seen when the members are valid."""
    located, data = locate(points, grid), task.data
    codes, times = located.codes.copy(), located.rows["time"].to_numpy()
    [usable] = (codes < Code.MISSING).nonzero()
    limits: list[tuple[Any, Callable[[Any, int], Any]]]
    limits = [
        (data.start, np.less),
        (after, np.less_equal),
        (data.end, np.greater),
        (until, np.greater),
    ]
    for limit, is_outside in limits:
        if limit is not None:
            offsets = _clock(limit, times[usable]).offsets(times[usable], False)
            codes[usable[is_outside(offsets, 0)]] = Code.OUTSIDE_THE_PERIOD
    [chosen] = (codes < Code.MISSING).nonzero()
    if not chosen.size:
        warnings.warn(
            f"the points run from {show_time(times[usable].min())} to "
            f"{show_time(times[usable].max())}, and none lies in the period, so the members stay "
            "as they are",
            stacklevel=1,
        )
    own = times[chosen if chosen.size else usable]
    time = own[[own.argmax()]] if until is None else _clock(until, own).times(np.zeros(1, np.intp))
    return Plan.of(task, located, codes, time, [Span(chosen, np.zeros(len(chosen)))])


def _clock(time: Any, times: NDArray[Any]) -> Clock:
    """One that starts at `time`, which may be a number as text."""
    if isinstance(time, str) and times.dtype.kind in "iuf":
        try:
            time = float(time)
        except ValueError:
            require(False, f"the points' times are numbers, and {time!r} is none; give a number")
    return Clock.of(time, 1.0 if is_number(time) else "1 hour", times)


def in_windows(task: Offline, grid: Grid, points: Points) -> Plan:
    assert task.model is not None
    data, value = task.data, task.model.value_of
    variance = (
        value("observation_covariance") if is_number(value("observation_covariance")) else None
    )
    timing = Timing(data.start, data.step, data.gap, data.round_times, data.end)
    windows = windows_on(locate(points, grid, variance), timing, value("time_step"))
    ends = windows.steps.tolist()
    spans = [
        Span(chosen, end - windows.offsets[chosen], range(start, end))
        for chosen, start, end in zip(windows.chosen, [0, *ends], ends, strict=False)
    ]
    return Plan.of(task, windows.located, windows.codes, windows.times, spans)
