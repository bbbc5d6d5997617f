"""The trials: folds of withheld observations, and runs of starts for forecasts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from implicitda.models.arrays import Array, Indices, Mask
from implicitda.models.errors import require
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.batches.seeds import generator
from implicitda.pipeline.reading.series import show_time
from implicitda.pipeline.timing.clock import Clock, is_number
from implicitda.pipeline.verifying.options import VerifyOptions
from implicitda.pipeline.verifying.targets import Targets

_BURN_IN, _USUAL_LEADS, _USUAL_BLOCK = 0.2, (1, 2, 5, 10), 3
_MOST_PERIODS = 200
# In steps.
_ROUNDING = 1e-6


class Case(NamedTuple):
    """The targets that are scored from one `start`, with each one's `test`.

    Test 0 is that of the withheld, which has no start. The others number the leads from 1.
    """

    start: float | None
    targets: Indices
    tests: Indices


@dataclass(frozen=True, eq=False)
class Trials:
    """`fold` is each target's, of `folds`; and `starts` has the steps for each further trial.

    A forecast is scored on the targets that lie at most `gap` before each of its `leads`.
    `periods` are where the stretches of time end by which scores are kept.
    """

    targets: Targets
    withhold: str | None
    fold: Indices
    folds: int
    starts: Sequence[Array]
    leads: Array
    gap: float
    burn_in: float
    periods: Array

    @classmethod
    def of(
        cls,
        targets: Targets,
        planned: Schedule,
        options: VerifyOptions,
        seed: int,
        may_withhold: bool,
    ) -> "Trials":
        rows = np.unique(planned.steps).astype(np.float64)
        require(len(rows) > 3, f"the data have {len(rows)} times; give more, to score filters on")
        gap = float(np.median(np.diff(rows)))
        burn_in = rows[int(_BURN_IN * len(rows))] if options.burn_in is None else options.burn_in
        require(
            burn_in < targets.steps[-1],
            f"burn_in leaves no data; they end at step {targets.steps[-1]:g}",
        )
        leads = np.unique(
            options.leads
            or [gap * e for e in _USUAL_LEADS if e == 1 or gap * e < (rows[-1] - burn_in) / 4]
        )
        withhold = options.withhold
        if withhold is None and may_withhold:
            withhold = "station" if np.ptp(targets.station) else False
        fold = _folds(
            targets, withhold, options, options.block or _USUAL_BLOCK * gap, burn_in, seed
        )
        starts = _starts(planned, rows, options.starts, burn_in, leads[0] - gap)
        require(withhold or starts.size, "there is nothing to score; set withhold, or starts")
        runs = np.array_split(starts, min(options.folds, len(starts))) if starts.size else []
        later = rows[rows > min(burn_in, *starts[:1], np.inf)]
        ends = later[
            np.linspace(-1, len(later) - 1, min(len(later), _MOST_PERIODS) + 1)[1:]
            .round()
            .astype(int)
        ]
        return cls(
            targets, withhold or None, fold, fold.max() + 1, runs, leads, gap, float(burn_in), ends
        )

    def __len__(self) -> int:
        return self.folds + len(self.starts)

    def hidden(self, trial: int) -> Mask:
        """The targets that are withheld from the start to the end."""
        return np.asarray(self.fold == trial)

    def cases(self, trial: int) -> Iterator[Case]:
        steps = self.targets.steps
        if trial < self.folds:
            [own] = (self.hidden(trial) & (steps > self.burn_in)).nonzero()
            yield Case(None, own, 0 * own)
            return
        nearest = np.maximum(self.leads - self.gap, np.append(0, self.leads[:-1]))
        for start in self.starts[trial - self.folds].tolist():
            ends = steps.searchsorted(start + np.array([nearest, self.leads]) + _ROUNDING)
            spans = [np.arange(*each) for each in ends.T]
            yield Case(
                start,
                np.concatenate(spans),
                np.arange(1, len(spans) + 1).repeat(np.diff(ends, axis=0)[0]),
            )

    def period_of(self, targets: Indices) -> Indices:
        found = self.periods.searchsorted(self.targets.steps[targets] - _ROUNDING)
        return np.minimum(found, len(self.periods) - 1)

    def name(self, trial: int) -> str:
        is_fold = trial < self.folds
        return (
            f"fold {trial + 1} by {self.withhold}"
            if is_fold
            else f"starts {trial - self.folds + 1}"
        )


def _folds(
    targets: Targets, withhold: Any, options: VerifyOptions, block: float, burn_in: float, seed: int
) -> Indices:
    """-1 for a target that is never withheld."""
    if not withhold:
        return np.full(len(targets), -1)
    if withhold == "time":
        blocks = np.ceil((targets.steps - burn_in) / block - _ROUNDING).astype(np.intp) - 1
        return np.where(blocks < 0, -1, blocks % options.folds)
    groups, own = np.unique(getattr(targets, withhold), return_inverse=True)
    require(
        len(groups) > 1,
        f'the data have one {withhold}, so none can be withheld; set withhold = "time"',
    )
    return np.asarray(generator(seed, "folds").permutation(len(groups))[own] % options.folds)


def _starts(planned: Schedule, rows: Array, given: Any, burn_in: float, least: float) -> Array:
    if isinstance(given, int):
        usable = rows[(rows >= burn_in) & (rows + max(least, 0) < rows[-1])]
        return np.asarray(
            usable[
                np.unique(
                    np.linspace(0, len(usable) - 1, min(given, len(usable))).round().astype(int)
                )
            ]
        )
    found = []
    for time in given:
        offsets = Clock.of(time, 1.0 if is_number(time) else "1 hour", planned.times).offsets(
            planned.times, False
        )
        require(
            offsets.min() <= 0 < offsets.max(),
            f"starts: {time} is not within the data, which run from {show_time(planned.times[0])} "
            f"to {show_time(planned.times[-1])}; leave it out",
        )
        found.append(planned.steps[offsets <= 0].max())
    return np.unique(found).astype(np.float64)
