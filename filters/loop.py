"""The one loop that drives a filter through a series. What is recorded plugs in as collectors.

Twin experiments, assimilations and fits differ only in their collectors.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from implicitda.filters.belief import Estimate, Observation
from implicitda.filters.stream import Stream, advance

Collector = Callable[[Estimate], None]
"""It gets each estimate in turn, while the stream stands at the end of that estimate's window."""


@dataclass(eq=False)
class Loop:
    """`seconds` counts, by the `clock`, the time of the filter alone, also if it diverges."""

    stream: Stream
    collectors: Sequence[Collector] = ()
    wants_links: bool = False
    clock: Callable[[], float] = float
    seconds: float = 0.0

    def run(self, observations: Iterable[Observation]) -> float:
        """Returns the log likelihood of all the data so far."""
        remaining, count = iter(observations), self.stream.filter.observations_per_window
        while window := list(islice(remaining, count)):
            started = self.clock()
            try:
                estimates = advance(self.stream, window, self.wants_links)
            finally:
                self.seconds += self.clock() - started
            for estimate in estimates:
                for collect in self.collectors:
                    collect(estimate)
        return self.stream.log_likelihood
