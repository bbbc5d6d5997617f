"""Model steps as work that another process can do. What does it is no concern of this layer."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.stepping.fused import Fused
from implicitda.models.stepping.timeline import Moment

_losses: ContextVar[list[str] | None] = ContextVar("losses", default=None)


@dataclass(frozen=True, eq=False)
class Course:
    """`states` `(n, m)` take a step at each of `moments`, and then gain that step's `forcing`.

    For a fused step, `forcing` has the normals for the rows `noise`.
    """

    states: Array
    moments: Sequence[Moment]
    forcing: Array | None = None
    noise: Array | None = None

    def run(self, step: Callable[[Array, Moment], Array], fused: Fused | None = None) -> Array:
        if fused and self.forcing is not None and self.noise is not None:
            return fused.over(self.moments).run(
                self.states, self.forcing.swapaxes(0, 1), self.noise
            )
        states = self.states
        for offset, moment in enumerate(self.moments):
            states = step(states, moment)
            if self.forcing is not None:
                states = states + self.forcing[offset]
        return states

    def part(self, rows: slice) -> "Course":
        forcing = None if self.forcing is None else self.forcing[:, rows]
        moments = [each.of_rows(rows) for each in self.moments]
        return replace(self, states=self.states[rows], moments=moments, forcing=forcing)

    @property
    def files(self) -> list[Any]:
        """Each state's own, which a run changes; none if they share theirs."""
        files = self.moments[0].files if self.moments else None
        return files if isinstance(files, list) else []

    @property
    def lost(self) -> Array:
        return np.full_like(self.states, np.nan)


class Executor(Protocol):
    def run(self, courses: Iterable[Course], members: int) -> Array:
        """All their ends, `(members, m)`, with the bits that `Course.run` gives."""


def report_loss(message: str) -> None:
    """Say why a member's state has become NaN."""
    if (collected := _losses.get()) is None:
        warnings.warn(message, stacklevel=2)
    else:
        collected.append(message)


@contextmanager
def collected_losses() -> Iterator[list[str]]:
    """In place of warnings, which a worker's threads share and nobody would see."""
    found: list[str] = []
    token = _losses.set(found)
    try:
        yield found
    finally:
        _losses.reset(token)
