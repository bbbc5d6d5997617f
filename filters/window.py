"""The stretch of model steps from one estimate to the next, with its observations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from implicitda.filters.belief import Belief, Estimate, Innovation, Link, Observation
from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.models.observing.likelihood import Likelihood
from implicitda.models.parts import along
from implicitda.models.runs import noisy_run


@dataclass(frozen=True, eq=False)
class Window:
    """What a filter's `update` gets: the `model`'s steps up to some observations, with those.

    Observation i comes `offsets[i]` steps after step `start`, and the last one ends the window.
    Each of `likelihoods` has `log_density(states)` and the whitened `residual(states)`. With
    `wants_links`, a smoother follows, and each estimate should come with its `Link`.
    """

    model: Model
    start: int
    offsets: tuple[int, ...]
    likelihoods: tuple[Likelihood, ...]
    wants_links: bool = False

    @classmethod
    def covering(
        cls,
        model: Model,
        start: int,
        observations: Sequence[Observation],
        wants_links: bool = False,
    ) -> "Window":
        times = _joined([each.times for each in observations])
        inputs = _joined([each.inputs for each in observations])
        if times is not None or inputs is not None:
            model = along(model, start, times, inputs)
        likelihoods = (
            model.sensor.likelihood(each.values, model.timeline.at(each.step), each.errors)
            for each in observations
        )
        offsets = tuple(each.step - start for each in observations)
        return cls(model, start, offsets, tuple(likelihoods), wants_links)

    @property
    def length(self) -> int:
        """In model steps."""
        return self.offsets[-1]

    @property
    def observed(self) -> int:
        """How many numbers are observed in the whole window."""
        return sum(likelihood.size for likelihood in self.likelihoods)

    @property
    def is_gaussian(self) -> bool:
        return all(likelihood.is_gaussian for likelihood in self.likelihoods)

    @property
    def log_normaliser(self) -> float:
        return sum(likelihood.log_normaliser for likelihood in self.likelihoods)

    def free_run(self, states: Array, first: int, last: int, rng: np.random.Generator) -> Array:
        """Run the noisy model from offset `first` to offset `last`."""
        if first == last:
            return states
        return noisy_run(self.model, states, range(self.start + first, self.start + last), rng)

    def estimates(
        self,
        beliefs: Sequence[Belief],
        log_likelihood: float,
        iterations: float = 0.0,
        lost: int = 0,
        collapsed: bool = False,
        innovations: Sequence[Innovation] | None = None,
        links: Sequence[Link] | None = None,
    ) -> list[Estimate]:
        """An estimate for each observation; the last carries the window's diagnostics.

        Without `innovations`, `Stream` makes a small forecast of its own to find them.
        """
        *earlier, last = (
            Estimate(
                self.start + offset,
                belief,
                iterations=iterations,
                innovation=innovations[row] if innovations else None,
                link=links[row] if links else None,
            )
            for row, (offset, belief) in enumerate(zip(self.offsets, beliefs, strict=True))
        )
        return [
            *earlier,
            replace(last, log_likelihood=log_likelihood, lost=lost, collapsed=collapsed),
        ]


def split_at_first_observation(window: Window) -> tuple[Window, Window]:
    """The forecast up to the first observation, and the rest of the window."""
    model, first = window.model, window.offsets[0]
    nothing = Observation(window.start + first, np.full(model.observation_size, np.nan))
    offsets = tuple(offset - first for offset in window.offsets)
    rest = replace(window, start=nothing.step, offsets=offsets)
    return Window.covering(model, window.start, [nothing]), rest


def _joined(stretches: list[Array | None]) -> Array | None:
    """Each stretch ends with the row that the next one starts with."""
    known = [each for each in stretches if each is not None]
    return np.concatenate([*(each[:-1] for each in known[:-1]), known[-1]]) if known else None
