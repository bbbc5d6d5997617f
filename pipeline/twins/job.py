"""Twin experiments: run a filter on simulated data, and score it against the truth."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicitda.filters.base import Filter
from implicitda.filters.belief import DivergenceError, Observation
from implicitda.filters.loop import Loop
from implicitda.filters.stream import Stream
from implicitda.models.model import Model
from implicitda.models.parts import parameters_of, unaware_of
from implicitda.pipeline.batches.seeds import generator
from implicitda.pipeline.config.filter_spec import FilterSpec
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.store.layout import Record, Status
from implicitda.pipeline.twins.scorer import Scorer
from implicitda.pipeline.twins.setting import Setting
from implicitda.pipeline.twins.study import Protocol
from implicitda.pipeline.twins.truth import Truth, World, unfold_twin

_SHARED_NUMBERS = 200_000
_TRIAL_WINDOWS = 4


@dataclass(frozen=True, eq=False)
class TwinJob:
    """One cell of a study. The first `kept` twins keep their truth and estimate."""

    row: int
    name: str
    seconds: float
    protocol: Protocol
    setting: Setting
    filter: FilterSpec
    gap: int
    kept: int

    @property
    def inputs(self) -> str:
        return canonical([self.setting.model.parameters, self.gap, self.setting.differences])

    def run(self, twin: int, shared: dict[Any, Any]) -> Record:
        if "model" not in shared:
            shared["model"] = model = self.setting.model.build()
            shared["world"] = self.setting.world(model)
        model, world, steps = shared["model"], shared["world"], self.protocol.steps
        truths = shared.get(twin) or self._unfold(world, twin, steps)
        if steps // self.gap * (model.size + model.observation_size) < _SHARED_NUMBERS:
            shared[twin] = truths = list(truths)
        record = self._run_one(model, self.filter.build(), twin, truths)
        if prior := parameters_of(model):
            known = world.with_drawn_parameters(self.protocol.seed, twin).known
            record["parameter_truth"] = [known.get(each, np.nan) for each in prior.names]
        return record

    def measure(self) -> float:
        model, filter = self.setting.model.build(), self.filter.build()
        world = self.setting.world(model)
        first = min(self.gap * filter.observations_per_window, self.protocol.steps)
        longer = min(_TRIAL_WINDOWS * first, self.protocol.steps)
        seconds = {}
        for steps in (longer, first):
            started = time.thread_time()
            self._run_one(model, filter, 0, self._unfold(world, 0, steps))
            seconds[steps] = time.thread_time() - started
        # The first window is the dearest, since no particles share a parent yet.
        per_step = max(seconds[longer] - seconds[first], 0) / max(longer - first, 1)
        return seconds[longer] + per_step * (self.protocol.steps - longer)

    def _unfold(self, world: World, number: int, steps: int) -> Iterator[Truth]:
        return unfold_twin(world, self.protocol.seed, number, steps, self.gap)

    def _run_one(self, model: Model, filter: Filter, number: int, twin: Iterable[Truth]) -> Record:
        key = (self.protocol.seed, number, self.filter.plugin.name, self.filter.settings)
        scorer = Scorer(model, self.gap, self.protocol, generator(*key, "ranks"))
        truths, waiting = _finite(twin), deque[Truth]()
        model = unaware_of(model, next(truths).state)

        def observations() -> Iterator[Observation]:
            for each in truths:
                waiting.append(each)
                yield Observation(each.step, each.values)

        started = time.thread_time()
        stream = Stream(model, filter, generator(*key))
        score = [lambda estimate: scorer.add(waiting.popleft().state, estimate)]
        loop = Loop(stream, score, clock=time.thread_time, seconds=time.thread_time() - started)
        record: Record
        try:
            try:
                record = {"log_likelihood": loop.run(observations())}
            except DivergenceError as error:
                record = {"status": Status.DIVERGED, "cause": f"{error.cause} by step {error.step}"}
                deque(truths, maxlen=0)  # the filter may only have been the first to blow up
        except _TruthError as error:
            return {"status": Status.DIVERGED, "cause": str(error)}
        return scorer.record(number < self.kept) | record | {"seconds": loop.seconds}


class _TruthError(Exception):
    pass


def _finite(truths: Iterable[Truth]) -> Iterator[Truth]:
    for each in truths:
        if np.isnan(each.state).any():
            raise _TruthError(f"the truth blew up by step {each.step}")
        yield each
