"""The stretch of model steps from one estimate to the next, with its observations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from implicitda.filters.belief import Belief, Estimate, Innovation, Link, Observation
from implicitda.models.arrays import Array, Indices
from implicitda.models.model import Model
from implicitda.models.observing.likelihood import Likelihood
from implicitda.models.runs import block_rows, forced_run, noisy_run


@dataclass(frozen=True, eq=False)
class Leg:
    """A window's steps, kept so that they can be run again from other `members` `(N, m)`.

    `forcing` `(steps, N, m)` is what the noise added to each; it has no steps if there is none.
    """

    start: int
    length: int
    times: Array | None
    inputs: Array | None
    members: Array
    forcing: Array

    @property
    def width(self) -> int:
        return 1 + len(self.forcing)

    @staticmethod
    def stacked(first: Array, legs: Sequence["Leg"]) -> Array:
        """`(m, any, N)`: the members `first`, and then each leg's members and forcing."""
        parts = [first[None], *(each for leg in legs for each in (leg.members[None], leg.forcing))]
        fields = np.empty((first.shape[1], sum(map(len, parts)), len(first)))
        return np.concatenate([each.transpose(2, 0, 1) for each in parts], axis=1, out=fields)

    @staticmethod
    def filled(legs: Sequence["Leg"], fields: Array) -> tuple["Leg", ...]:
        """The way back, for the fields after the first."""
        ends = accumulate(leg.width for leg in legs)
        parts = (
            fields[:, e - leg.width : e].transpose(1, 2, 0).copy()
            for leg, e in zip(legs, ends, strict=True)
        )
        return tuple(
            replace(leg, members=part[0], forcing=part[1:])
            for leg, part in zip(legs, parts, strict=True)
        )

    def of_members(self, rows: Indices) -> "Leg":
        return replace(self, members=self.members[rows], forcing=self.forcing[:, rows])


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
            model = model.along(start, times, inputs)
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

    @property
    def block_rows(self) -> int:
        return block_rows(self.model)

    def free_run(self, states: Array, first: int, last: int, rng: np.random.Generator) -> Array:
        """Run the noisy model from offset `first` to offset `last`."""
        if first == last:
            return states
        return noisy_run(self.model, states, range(self.start + first, self.start + last), rng)

    def leg(self, members: Array, forcing: Array | None = None) -> Leg:
        timeline, none = self.model.timeline, np.zeros((0, *members.shape))
        noise = none if forcing is None else forcing
        return Leg(self.start, self.length, timeline.times, timeline.held, members, noise)

    def forced_run(self, leg: Leg) -> Array:
        """The members at the end of `leg`, which may be an earlier window's."""
        model = self.model.along(leg.start, leg.times, leg.inputs)
        steps = range(leg.start, leg.start + leg.length)
        return forced_run(model, leg.members, steps, leg.forcing if len(leg.forcing) else None)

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

    def split_at_first_observation(self) -> tuple["Window", "Window"]:
        """The forecast up to the first observation, and the rest of the window."""
        first = self.offsets[0]
        nothing = Observation(self.start + first, np.full(self.model.observation_size, np.nan))
        offsets = tuple(offset - first for offset in self.offsets)
        rest = replace(self, start=nothing.step, offsets=offsets)
        return Window.covering(self.model, self.start, [nothing]), rest


def _joined(stretches: list[Array | None]) -> Array | None:
    """Each stretch ends with the row that the next one starts with."""
    known = [each for each in stretches if each is not None]
    return np.concatenate([*(each[:-1] for each in known[:-1]), known[-1]]) if known else None
