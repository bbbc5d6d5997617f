"""Aligning observations: checking what users hand over, and placing it on the model's steps."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from implicitda.filters.belief import Observation
from implicitda.models.arrays import Array, Indices, as_vector
from implicitda.models.errors import InputError, require, unknown
from implicitda.models.model import Model

# In steps: a time that is this near to one is on it.
_ROUNDING = 1e-9
_MOST_STEPS = 100_000_000
_KEYS = ("values", "step", "time", "errors", "inputs")


@dataclass(frozen=True, eq=False)
class Observed:
    """Checked `values` and `errors` `(rows, k)` and `inputs`, at `steps`, whole or not."""

    steps: Indices | Array
    values: Array
    errors: Array | None = None
    inputs: Array | None = None

    def rows(self, model: Model, before: Observation, first: int = 0) -> Iterator[Observation]:
        """From row `first` on."""
        is_exact = self.steps.dtype.kind == "f"
        for row, step in enumerate(self.steps[first:].tolist(), first):
            errors = None if self.errors is None else self.errors[row]
            inputs = None if self.inputs is None else self.inputs[row]
            step, time = (
                _place(model, before, None, step * model.time_step) if is_exact else (step, None)
            )
            yield (before := Observation(step, self.values[row], errors, time, inputs))


def aligned(model: Model, before: Observation, rows: Iterable[Any]) -> Iterator[Observation]:
    """Each of `rows` is a pair of a step and values, or a mapping of `_KEYS`."""
    for given in rows:
        if not isinstance(given, Mapping):
            step, values = given
            given = {"step": step, "values": values}
        if others := given.keys() - _KEYS:
            raise InputError(unknown("key of an observation", others.pop(), _KEYS))
        values, step, time, errors, inputs = map(given.get, _KEYS)
        step, time = _place(model, before, step, time)
        values = _numbers(model, values, f"the observation at step {step}")
        errors = None if errors is None else _errors(model, errors, step)
        inputs = before.inputs if inputs is None else _inputs(model, inputs, step)
        yield (before := Observation(step, values, errors, time, inputs))


def _place(model: Model, before: Observation, step: Any, time: Any) -> tuple[int, float | None]:
    now, asked = before.time_on(model), time
    if time is None:
        step = before.step + 1 if step is None else step
        require(step == int(step), f"step must be a whole number, not {step}")
        if before.time is not None:
            time = now + (step - before.step) * model.time_step
    else:
        require(step is None, "give step or time, not both")
        require(np.isfinite(time), f"time must be finite, not {time}")
        elapsed = (time - now) / model.time_step
        require(
            elapsed > -_ROUNDING,
            f"time {time:g} is too early; go on from time {now:g}",
        )
        if model.takes_any_step:
            count = max(ceil((time - now) / model.longest_step - _ROUNDING), elapsed > _ROUNDING)
            step, time = before.step + count, float(time)
        else:
            require(
                abs(elapsed - round(elapsed)) < 1e-6,
                f"time {time:g} is off the model's grid, of time_step = {model.time_step:g}; give "
                "its step a parameter dt to let it go to any time",
            )
            step, time = before.step + round(elapsed), None
        require(step - before.step <= _MOST_STEPS, f"time {asked:g} is too far ahead")
    require(step >= before.step, f"step {step} is too early; go on from step {before.step}")
    return int(step), time


def _inputs(model: Model, given: Any, step: int) -> Array:
    usual = model.timeline.at_time(0.0).inputs
    if usual is None:
        raise InputError("this model takes no inputs; give Model its usual ones, as inputs=[0.0]")
    return as_vector(f"inputs at step {step}", given, usual.size)


def _numbers(model: Model, given: Any, name: str) -> Array:
    """A whole row may be one None or NaN, and a short one is filled up if the model allows it."""
    try:
        if type(given) is not np.ndarray:
            given = np.ma.filled(np.ma.array(given, dtype=np.float64), np.nan)
        vector: Array = np.array(given, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers") from None
    size = model.observation_size
    if (
        vector.ndim == 1
        and len(vector) < size
        and (model.sensor.is_ragged or np.isnan(vector).all())
    ):
        vector = np.pad(vector, (0, size - len(vector)), constant_values=np.nan)
    require(vector.shape == (size,), f"{name} has shape {vector.shape}; the model observes {size}")
    require(not np.isinf(vector).any(), f"{name} is infinite; use NaN")
    return vector


def _errors(model: Model, given: Any, step: int) -> Array:
    given = [given] * model.observation_size if np.ndim(given) == 0 else given
    errors = _numbers(model, given, f"the errors' row at step {step}")
    require(not (errors <= 0).any(), f"the errors at step {step} must be positive, or NaN")
    return errors
