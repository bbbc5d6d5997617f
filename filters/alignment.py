"""Observations as users hand them over, checked and placed on the model's steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from math import ceil
from typing import Any

import numpy as np

from implicitda.filters.belief import Observation
from implicitda.models.arrays import Array, as_vector
from implicitda.models.errors import InputError, require, unknown
from implicitda.models.model import Model

# In steps: a time that is this near to one is on it.
_ROUNDING = 1e-9
_MOST_STEPS = 100_000_000


@dataclass(frozen=True, eq=False)
class Arrival:
    values: Any = None
    step: Any = None
    time: Any = None
    errors: Any = None
    inputs: Any = None

    @classmethod
    def of(cls, given: Any) -> "Arrival":
        if not isinstance(given, Mapping):
            step, values = given
            return cls(values, step)
        names = [each.name for each in fields(cls)]
        for name in given:
            require(name in names, unknown("key of an observation", name, names))
        return cls(**given)


@dataclass(frozen=True, eq=False)
class Place:
    """How far a run has come. It has a `time` once it has left the grid."""

    step: int = 0
    time: float | None = None
    inputs: Array | None = None

    def time_on(self, model: Model) -> float:
        return self.step * model.time_step if self.time is None else self.time


def placed(
    model: Model, start: Place, arrivals: Sequence[Arrival]
) -> tuple[list[Observation], list[Place]]:
    """The observations of one window, and the place of each."""
    places = [start]
    for arrival in arrivals:
        places.append(_next_place(model, places[-1], arrival, may_stay=len(places) == 1))
    has_times = any(each.time is not None for each in places)
    # Before any inputs are given, the first ones hold.
    first = next((each.inputs for each in places if each.inputs is not None), None)
    observations = []
    for arrival, before, after in zip(arrivals, places, places[1:], strict=False):
        count, times, inputs = after.step - before.step, None, None
        if has_times:
            times = np.linspace(before.time_on(model), after.time_on(model), count + 1)
        if first is not None:
            held, new = (first if each.inputs is None else each.inputs for each in (before, after))
            inputs = np.vstack([np.tile(held, (count, 1)), new])
        values = _numbers(model, arrival.values, f"the observation at step {after.step}")
        errors = None if arrival.errors is None else _errors(model, arrival.errors, after.step)
        observations.append(Observation(after.step, values, errors, times, inputs))
    return observations, places[1:]


def _next_place(model: Model, before: Place, arrival: Arrival, may_stay: bool) -> Place:
    step, time, now = arrival.step, arrival.time, before.time_on(model)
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
            elapsed > (-_ROUNDING if may_stay else _ROUNDING),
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
        require(step - before.step <= _MOST_STEPS, f"time {arrival.time:g} is too far ahead")
    earliest = before.step + (not may_stay)
    require(step >= earliest, f"step {step} is too early; go on from step {earliest}")
    if arrival.inputs is None:
        return Place(int(step), time, before.inputs)
    usual = model.timeline.at_time(0.0).inputs
    if usual is None:
        raise InputError("this model takes no inputs; give Model its usual ones, as inputs=[0.0]")
    return Place(int(step), time, as_vector(f"inputs at step {step}", arrival.inputs, usual.size))


def _numbers(model: Model, given: Any, name: str) -> Array:
    """A whole row may be one None or NaN, and a short one is filled up if the model allows it."""
    try:
        vector: Array = np.ma.filled(np.ma.array(given, dtype=np.float64, ndmin=1), np.nan)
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
