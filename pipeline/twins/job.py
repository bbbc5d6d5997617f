"""Twin experiments: run a filter on simulated data, and score it against the truth."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicitda.filters.base import Filter
from implicitda.filters.belief import DivergenceError
from implicitda.filters.stream import Stream
from implicitda.models.model import Model
from implicitda.pipeline.batches.seeds import generator
from implicitda.pipeline.batches.writer import failure
from implicitda.pipeline.config.filter_spec import FilterSpec
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.validation import describe_exception
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.store.layout import Record, Status
from implicitda.pipeline.twins.scorer import Scorer
from implicitda.pipeline.twins.study import Protocol
from implicitda.pipeline.twins.truth import Twin, simulate_twin

_SHARED_NUMBERS = 200_000
_TRIAL_WINDOWS = 4


@dataclass(frozen=True, eq=False)
class TwinJob:
    """One cell of a study. The first `kept` twins keep their truth and estimate."""

    row: int
    name: str
    seconds: float
    protocol: Protocol
    model: ModelSpec
    filter: FilterSpec
    gap: int
    kept: int

    @property
    def inputs(self) -> str:
        return canonical([self.model.parameters, self.gap])

    def run(self, twins: Sequence[int], shared: dict[Any, Any]) -> dict[int, Record]:
        if "model" not in shared:
            shared["model"] = self.model.build()
        model, filter = shared["model"], self.filter.build()
        records = {}
        for number in twins:
            try:
                twin = shared.get(number) or self._simulate(model, number, self.protocol.steps)
                if twin.states.size + twin.data.size < _SHARED_NUMBERS:
                    shared[number] = twin
                records[number] = self._run_one(model, filter, number, twin)
            except Exception as error:
                records[number] = failure(describe_exception(error))
        return records

    def measure(self) -> float:
        model, filter = self.model.build(), self.filter.build()
        first = min(self.gap * filter.observations_per_window, self.protocol.steps)
        longer = min(_TRIAL_WINDOWS * first, self.protocol.steps)
        seconds = {}
        for steps in (longer, first):
            started = time.thread_time()
            self._run_one(model, filter, 0, self._simulate(model, 0, steps))
            seconds[steps] = time.thread_time() - started
        # The first window is the dearest, since no particles share a parent yet.
        per_step = max(seconds[longer] - seconds[first], 0) / max(longer - first, 1)
        return seconds[longer] + per_step * (self.protocol.steps - longer)

    def _simulate(self, model: Model, number: int, steps: int) -> Twin:
        return simulate_twin(model, self.protocol.seed, number, steps, self.gap)

    def _run_one(self, model: Model, filter: Filter, number: int, twin: Twin) -> Record:
        if np.isnan(twin.states[-1]).any():
            step = twin.steps[np.isnan(twin.states[:, 0]).argmax()]
            return {"status": Status.DIVERGED, "cause": f"the truth blew up by step {step}"}
        key = (self.protocol.seed, number, self.filter.plugin.name, self.filter.settings)
        scorer = Scorer(model, twin, self.protocol, generator(*key, "ranks"))
        started = time.thread_time()
        try:
            stream = Stream(model, filter, generator(*key))
            for row, estimate in enumerate(stream.run(zip(twin.steps, twin.data, strict=True))):
                scorer.add(row, estimate)
        except DivergenceError as error:
            cause = f"{error.cause} by step {error.step}"
            record: Record = {"status": Status.DIVERGED, "cause": cause}
        else:
            record = {"log_likelihood": stream.log_likelihood}
        record["seconds"] = time.thread_time() - started - scorer.seconds
        return scorer.record(number < self.kept) | record
