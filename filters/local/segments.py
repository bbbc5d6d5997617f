"""A segment of the lag: one window's steps, kept to be run again from other members."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np

from implicitda.filters.saveable import saveable
from implicitda.filters.window import Window, observed_run
from implicitda.models.arrays import Array, Indices
from implicitda.models.model import Model
from implicitda.models.parts import along
from implicitda.models.runs import forced_run


@saveable
@dataclass(frozen=True, eq=False)
class Segment:
    """`members` `(N, m)` start it, and `forcing` `(steps, N, m)` is what the noise added to each.

    That has no steps if there is no noise.
    """

    start: int
    length: int
    times: Array | None
    inputs: Array | None
    members: Array
    forcing: Array

    @classmethod
    def of(cls, window: Window, members: Array, forcing: Array | None = None) -> "Segment":
        timeline = window.model.timeline
        noise = np.zeros((0, *members.shape)) if forcing is None else forcing
        return cls(window.start, window.length, timeline.times, timeline.held, members, noise)

    @classmethod
    def drawn(
        cls, window: Window, members: Array, across: Array, rng: np.random.Generator
    ) -> tuple["Segment", Array, Array]:
        """With its `observed_run`. Its noise has no mean, and none along the rows `across`."""
        model, count = window.model, len(members)
        forcing, states = np.empty((window.length, *members.shape)), members
        for offset, index in enumerate(range(window.start, window.start + window.length)):
            normals = rng.standard_normal((count, model.rank))
            normals -= normals.mean(axis=0)
            if len(across):
                normals -= across.T @ (across @ normals)
                normals *= np.sqrt((count - 1) / (count - 1 - len(across)))
            forcing[offset] = model.noise_at(states, index).times(normals)
            if model.noise_depends_on_state:
                states = model.advance(states, index) + forcing[offset]
        segment = cls.of(window, members, forcing)
        if model.noise_depends_on_state and not model.sensor.scattered:
            return segment, states, states
        return segment, *observed_run(window, members, partial(segment.run, model))

    def run(self, model: Model, members: Array, first: int, last: int) -> Array:
        """From one offset to another. `model` may be that of a later window."""
        model = along(model, self.start, self.times, self.inputs)
        forcing = self.forcing[first:last] if len(self.forcing) else None
        return forced_run(model, members, range(self.start + first, self.start + last), forcing)

    @property
    def width(self) -> int:
        return 1 + len(self.forcing)

    @staticmethod
    def stacked(first: Array, segments: Sequence["Segment"]) -> Array:
        """`(m, any, N)`: the members `first`, and then each segment's members and forcing."""
        parts = [
            first[None],
            *(each for segment in segments for each in (segment.members[None], segment.forcing)),
        ]
        fields = np.empty((first.shape[1], sum(map(len, parts)), len(first)))
        return np.concatenate([each.transpose(2, 0, 1) for each in parts], axis=1, out=fields)

    @staticmethod
    def filled(segments: Sequence["Segment"], fields: Array) -> tuple["Segment", ...]:
        """The way back, for the fields after the first."""
        ends = accumulate(segment.width for segment in segments)
        parts = (
            fields[:, e - segment.width : e].transpose(1, 2, 0).copy()
            for segment, e in zip(segments, ends, strict=True)
        )
        return tuple(
            replace(segment, members=part[0], forcing=part[1:])
            for segment, part in zip(segments, parts, strict=True)
        )

    def of_members(self, rows: Indices) -> "Segment":
        return replace(self, members=self.members[rows], forcing=self.forcing[:, rows])
