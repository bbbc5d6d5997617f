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
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.checkpoints import Checkpoint, Saver
from implicitda.pipeline.assimilation.columns import Columns
from implicitda.pipeline.assimilation.extras import Extras
from implicitda.pipeline.assimilation.schedule import Schedule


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
        # A mean would hide an outlier, and the scatter from which errors are learnt.
        may_average = "observation_error" not in self.filter._subjects(self.model)
        may_average &= self.filter.outlier_threshold is None
        self.planned = self.planned.for_model(self.model, may_average)
        require(
            self.filter.observations_per_window == 1 or np.diff(self.planned.steps).all(),
            "several readings at one time are taken in one by one under these errors, which a "
            "window of several observations cannot do; set window = 1",
        )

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
        self.columns = columns = Columns(model, len(planned.times), extras)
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
