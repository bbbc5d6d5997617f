"""One filter through one schedule, from the start or from a checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from implicitda.filters.base import Filter
from implicitda.filters.baselines.kalman import at_once
from implicitda.filters.belief import Belief
from implicitda.filters.loop import Collector, Loop
from implicitda.filters.smoothing.smoother import Smoother
from implicitda.filters.stream import Stream, foreseeing, position, resumed
from implicitda.filters.working import inner_belief
from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.checkpoints import Checkpoint, Saver
from implicitda.pipeline.assimilation.columns import Columns, PointColumns
from implicitda.pipeline.assimilation.extras import Extras
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.assimilation.windows import Windows


@dataclass(eq=False)
class Run:
    """The first `resumed` rows of its `columns` come from the checkpoint. `belief` is the last."""

    model: Model
    filter: Filter
    planned: Schedule
    seed: int | np.random.Generator
    extras: Extras = field(default_factory=Extras)
    checkpoint: Checkpoint | None = None
    resumed: int = 0
    columns: Columns = field(init=False)
    belief: Belief | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.model, self.planned = self.planned.prepared(self.model, self.filter)

    def log_likelihoods(self) -> Array:
        """Of each row, with nothing else recorded."""
        model, planned, found = self.model, self.planned, list[float]()
        scatter = planned.scatter.log_likelihood if planned.scatter else 0.0
        if solved := at_once(self.filter, model, planned, smooth=False):
            return np.asarray(solved.log_likelihoods + scatter)
        stream = Stream(model, self.filter, self.seed)
        loop = Loop(stream, [lambda each: found.append(each.log_likelihood)])
        loop.run(planned.rows(model, position(stream)))
        return np.asarray(np.array(found) + scatter)

    def finish(self, advance: Callable[[int, int], None] | None = None) -> None:
        """Raises `DivergenceError` with the rows before it in `columns`."""
        model, filter, planned, extras = self.model, self.filter, self.planned, self.extras
        filter.check_fits(model)
        if extras.smooth:
            filter.check_smooths(extras.lag)
        self.columns = columns = (
            PointColumns(model, planned, extras)
            if isinstance(planned, Windows)
            else Columns(model, len(planned.times), extras)
        )
        is_simple = extras.lag is None and not (extras.members or extras.paths)
        if is_simple and (solved := at_once(filter, model, planned, extras.smooth)):
            columns.add_whole(solved, planned.steps)
            return
        foreseeing(stream := self._started())
        collectors: list[Collector] = [partial(columns.add, stream)]
        if self.checkpoint:
            collectors.append(saver := Saver(self.checkpoint, planned, stream, columns))
            if self.resumed and self.checkpoint.key != self.checkpoint.earlier_key:
                saver.save()
        if advance:
            collectors.append(lambda _: advance(columns.done, len(planned.times)))
        rows = planned.rows(model, position(stream), columns.done)
        Loop(stream, collectors, extras.smooth).run(rows)
        columns.finish(stream)
        self.belief = stream.belief

    def _started(self) -> Stream:
        if self.checkpoint and (saved := self.checkpoint.load(self.planned)):
            self.columns.restore(saved)
            self.resumed = saved["done"]
            return resumed(self.model, self.filter, saved["stream"])
        stream = Stream(self.model, self.filter, self.seed)
        if self.extras.smooth:
            self.columns.smoother = Smoother(self.extras.lag, inner_belief(stream.belief))
        return stream
