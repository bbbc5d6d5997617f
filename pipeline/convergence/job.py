"""One refinement: the same Brownian paths through each resolution and the reference."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.pipeline.batches.seeds import generator
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.store.layout import Record, Status

# A block of repeats is stepped as one array, and always whole, so that its rounding is the same
# however the study was cut up or extended.
BLOCK = 25


@dataclass(frozen=True, eq=False)
class RefinementJob:
    """`levels` are the models to compare; the last is the reference."""

    row: int
    name: str
    seconds: float
    seed: int
    duration: float
    levels: Sequence[ModelSpec]
    width: int

    @property
    def inputs(self) -> str:
        return self.name

    def run(self, twin: int, shared: dict[Any, Any]) -> Record:
        if (first := twin - twin % BLOCK) not in shared:
            started = time.thread_time()
            block = self._errors(range(first, first + BLOCK))
            shared[first] = block, (time.thread_time() - started) / BLOCK
        errors, seconds = shared[first][0][twin - first], shared[first][1]
        row = np.pad(errors, (0, self.width - len(errors)), constant_values=np.nan)
        record = {"status": Status.DONE, "seconds": seconds, "error": row}
        if not np.isfinite(errors).all():
            record |= {"status": Status.DIVERGED, "cause": "a resolution blew up"}
        return record

    def measure(self) -> float:
        return float(self.run(0, {})["seconds"])

    def _errors(self, repeats: range) -> Array:
        *models, reference = (level.build() for level in self.levels)
        shape = (round(self.duration / reference.time_step), reference.rank)
        paths = np.stack(
            [generator(self.seed, i, "path").standard_normal(shape) for i in repeats], 1
        )
        with np.errstate(all="ignore"):
            exact = self._integrate(reference, paths)
            found = [_on_grid_of(reference, each, self._integrate(each, paths)) for each in models]
            errors = np.linalg.norm(found - exact, axis=2) / np.linalg.norm(exact, axis=1)
        return np.where(errors <= 10, errors, np.nan).T

    def _integrate(self, model: Model, paths: Array) -> Array:
        """From the prior's mean. A long step gets the sum of the short steps' increments."""
        steps = round(self.duration / model.time_step)
        merged = len(paths) // steps
        increments = paths.reshape(steps, merged, *paths.shape[1:]).sum(axis=1) / np.sqrt(merged)
        states = np.tile(model.initial_mean, (paths.shape[1], 1))
        for index, noise in enumerate(increments):
            states = model.advance(states, index, noise)
        return states


def _on_grid_of(reference: Model, model: Model, states: Array) -> Array:
    if model.size == reference.size:
        return states
    parts = []
    for field, fine in zip(model.fields, reference.fields, strict=True):
        assert field.evaluate is not None
        parts.append(field.evaluate(states[:, model.field_slices[field.name]], fine.coordinates))
    return np.hstack(parts)
