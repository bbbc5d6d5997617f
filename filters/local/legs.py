"""A window's steps, kept so that they can be run again from other members."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from implicitda.filters.window import Window
from implicitda.models.arrays import Array, Indices
from implicitda.models.model import Model
from implicitda.models.parts import along
from implicitda.models.runs import forced_run


@dataclass(frozen=True, eq=False)
class Leg:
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
    def of(cls, window: Window, members: Array, forcing: Array | None = None) -> "Leg":
        timeline = window.model.timeline
        noise = np.zeros((0, *members.shape)) if forcing is None else forcing
        return cls(window.start, window.length, timeline.times, timeline.held, members, noise)

    def run(self, model: Model) -> Array:
        """The members at its end. `model` may be that of a later window."""
        model = along(model, self.start, self.times, self.inputs)
        steps = range(self.start, self.start + self.length)
        return forced_run(model, self.members, steps, self.forcing if len(self.forcing) else None)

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
