"""One filter, or one baseline, through one trial.

A filter is handed schedules from which the scored values have been removed. So they cannot reach
it, nor anything that it learns. A forecast is made by a copy, which the filter never hears from.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from implicitda.filters.belief import DivergenceError, Estimate, Observation, Predicted
from implicitda.filters.innovations.predicted import Compared, values_of, with_interval
from implicitda.filters.loop import Loop
from implicitda.filters.stream import Stream, foreseeing, foreseen, forked, position
from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import require
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.assimilation.windows import Windows
from implicitda.pipeline.batches.seeds import generator
from implicitda.pipeline.config.filter_spec import FilterSpec
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.store.layout import Record, Status
from implicitda.pipeline.verifying.baselines import BASELINES
from implicitda.pipeline.verifying.scores import Forecasts, gaussian, record_of
from implicitda.pipeline.verifying.targets import sources_in
from implicitda.pipeline.verifying.trials import Case, Trials


@dataclass(frozen=True, eq=False)
class BaselineJob:
    row: int
    name: str
    trials: Trials
    periods: Array | None
    seconds: float = 0.1

    @property
    def inputs(self) -> str:
        return self.name

    def run(self, twin: int, shared: dict[Any, Any]) -> Record:
        started, targets, found = time.thread_time(), self.trials.targets, []
        for case in (cases := list(self.trials.cases(twin))):
            known = targets.is_usable & ~self.trials.hidden(twin)
            known &= targets.steps <= (np.inf if case.start is None else case.start)
            found.append(BASELINES[self.name](targets, known, case.targets))
        forecasts = Forecasts.of(cases, [np.array([each] * 4) for each in found])
        misses = forecasts.misses(targets, self.periods)
        groups = forecasts.tests * len(targets.platforms) + targets.platform[forecasts.targets]
        counts = np.maximum(np.bincount(groups, np.isfinite(misses)), 1)
        std = np.sqrt(np.bincount(groups, np.nan_to_num(misses) ** 2) / counts)[groups]
        forecasts = forecasts._replace(predicted=gaussian(forecasts.predicted.mean, std))
        seconds = time.thread_time() - started
        return record_of(self.trials, forecasts, self.periods) | {"seconds": seconds}

    def measure(self) -> float:
        return float(self.run(0, {})["seconds"])


@dataclass(frozen=True, eq=False)
class FilterJob:
    row: int
    name: str
    trials: Trials
    periods: Array | None
    seconds: float
    seed: int
    model: ModelSpec
    filter: FilterSpec
    planned: Schedule

    @property
    def inputs(self) -> str:
        return self.name

    def run(self, twin: int, shared: dict[Any, Any]) -> Record:
        started, cases = time.thread_time(), list(self.trials.cases(twin))
        stream, planned = self._started(twin)
        try:
            found = list(self._predicted(stream, planned, twin, cases))
        except DivergenceError as error:
            return {
                "status": Status.DIVERGED,
                "cause": str(error),
                "seconds": time.thread_time() - started,
            }
        forecasts = Forecasts.of(cases, found)
        require(
            np.isfinite(forecasts.predicted.mean).all(),
            "the model has no forecast for some values; with a diffuse start, raise burn_in",
        )
        seconds = time.thread_time() - started
        return record_of(self.trials, forecasts, self.periods) | {"seconds": seconds}

    def measure(self) -> float:
        (stream, planned), started = self._started(0), time.thread_time()
        Loop(stream).run(
            islice(
                planned.rows(stream.model, position(stream)), count := min(3, len(planned.steps))
            )
        )
        return (time.thread_time() - started) * len(planned.steps) / count

    def _started(self, twin: int) -> tuple[Stream, Schedule]:
        model, filter, planned = self.model.build(), self.filter.build(), self.planned
        if isinstance(planned, Windows):
            model, planned = planned.prepared(model, filter)
        key = self.filter.plugin.name, self.filter.settings, twin
        return Stream(model, filter, generator(self.seed, *key)), planned

    def _predicted(
        self, stream: Stream, planned: Schedule, twin: int, cases: list[Case]
    ) -> Iterator[Array]:
        targets, done = self.trials.targets, 0
        if cases[0].start is None:
            yield self._along(
                stream, targets.hidden_from(planned, self.trials.hidden(twin)), 0, cases[0].targets
            )
            return
        for case in cases:
            assert case.start is not None
            # A filter that takes points at the nearest step would meet later ones at the start.
            end = int(
                planned.steps.searchsorted(
                    case.start, "right" if planned is self.planned else "left"
                )
            )
            Loop(stream).run(islice(planned.rows(stream.model, position(stream), done), end - done))
            known = targets.hidden_from(planned, targets.steps > case.start)
            yield self._along(forked(stream), known, done := end, case.targets)

    def _along(self, stream: Stream, planned: Schedule, first: int, wanted: Indices) -> Array:
        """`(4, wanted)`: it runs from the row `first` until it has passed them all."""
        found, targets = np.full((4, len(wanted)), np.nan), self.trials.targets
        if not wanted.size:
            return found
        end = int(planned.steps.searchsorted(last := targets.steps[wanted[-1]], "right"))
        if isinstance(planned, Windows):  # a point is taken at the end of its window
            end = int(planned.steps.searchsorted(np.ceil(last))) + 1
        rows = list(islice(planned.rows(stream.model, position(stream), first), end - first))
        numbered = enumerate(rows, first)

        def collect(estimate: Estimate) -> None:
            (row, observation), said = next(numbered), foreseen(stream)
            numbers = targets.numbers(sources_in(planned, row))
            places = np.minimum(wanted.searchsorted(numbers), len(wanted) - 1)
            if (is_wanted := wanted[places] == numbers).any():
                found[:, places[is_wanted]] = np.array(
                    _as_predicted(stream, estimate, observation, said)
                )[:, is_wanted]

        foreseeing(stream)
        Loop(stream, [collect]).run(rows)
        return found


def _as_predicted(
    stream: Stream, estimate: Estimate, observation: Observation, said: Any
) -> Predicted:
    """Of values that the filter has not used, given all that it has."""
    sensor = stream.model.sensor
    if not isinstance(said, Compared):
        return with_interval(sensor, *said)
    if np.isnan(observation.values).all():
        return with_interval(sensor, said.forecast, said.spread, said.errors)
    assert observation.scattered is not None
    moment = stream.model.timeline.at(observation.step)
    spread = values_of(
        sensor.of_window(observation.scattered), estimate.belief.support, moment, observation
    )[1]
    return with_interval(sensor, said.analysis, spread, said.errors)
