"""When each step happens, how long it is, and what is known to drive it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import Array, as_vector

Inputs = Callable[[float], ArrayLike] | ArrayLike


class Moment(NamedTuple):
    """What a model's functions may ask for beside the time, each by a parameter of its name."""

    time: float
    dt: float
    inputs: Array | None = None
    rng: np.random.Generator | None = None
    parameters: Mapping[str, Array] | None = None
    files: Any = None

    def of_rows(self, rows: int | slice) -> "Moment":
        """For some states of a batch, of which each may have parameters and files of its own."""
        found = self._replace(files=self.files[rows]) if isinstance(self.files, list) else self
        if self.parameters is None:
            return found
        own = {name: each[rows] if each.ndim else each for name, each in self.parameters.items()}
        return found._replace(parameters=own)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Step n starts at `n * time_step`, with the model's own `inputs`, unless a stretch is set.

    Step `first + i` starts at `times[i]`, with `held[i]` as its inputs if there are any.
    `parameters` are those of a run that does not estimate them. A program's `files` are one
    set for all the states of a batch, or a list with each one's. `members` has those of a filter's.
    """

    time_step: float
    inputs: Inputs | None = None
    first: int = 0
    times: Array | None = None
    held: Array | None = None
    parameters: Mapping[str, Array] | None = None
    files: Any = None
    members: list[Any] | None = None

    def at_time(self, time: float) -> Moment:
        return Moment(
            time, self.time_step, self._own_inputs(time), None, self.parameters, self.files
        )

    def at(self, index: int) -> Moment:
        if self.times is self.held is self.inputs is None:
            fields = index * self.time_step, self.time_step, None, None, self.parameters, self.files
            return tuple.__new__(Moment, fields)
        row = index - self.first
        time, dt = index * self.time_step, self.time_step
        if self.times is not None:
            time = float(self.times[row])
            dt = float(self.times[row + 1]) - time if row + 1 < len(self.times) else dt
        inputs = self._own_inputs(time) if self.held is None else self.held[row]
        return Moment(time, dt, inputs, None, self.parameters, self.files)

    def _own_inputs(self, time: float) -> Array | None:
        inputs = self.inputs(time) if callable(self.inputs) else self.inputs
        return None if inputs is None else as_vector("inputs", inputs)
