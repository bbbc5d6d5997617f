"""A series of observations, checked against a model and put in the order of its steps."""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.base import MAX_ENSEMBLE_NUMBERS
from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.pipeline.data.clock import Clock
from implicitda.pipeline.data.series import Series


@dataclass(frozen=True, eq=False)
class Schedule:
    """`values` has a row for each of `steps`; the last `forecast` rows are empty."""

    clock: Clock
    forecast: int
    steps: Indices
    values: Array


def schedule(model: Model, series: Series, clock: Clock, forecast: int) -> Schedule:
    values = series.values
    require(
        values.shape[1] == model.observation_size,
        f"the data have {values.shape[1]} observed columns and the model observes "
        f"{model.observation_size}; make columns and the model's observation agree",
    )
    assert series.times is not None
    require(
        series.times.shape == (len(values),), f"give one time for each of the {len(values)} rows"
    )
    infinite = np.isinf(values).any(axis=1)
    require(
        not infinite.any(),
        f"{series.place(int(infinite.argmax()))} holds an infinite value; mark it as missing",
    )
    require(
        (len(values) + forecast) * model.size <= MAX_ENSEMBLE_NUMBERS,
        f"the estimates would be over {MAX_ENSEMBLE_NUMBERS:,} numbers; split the series",
    )
    steps = clock.steps(series.times, series.place)
    order = steps.argsort()
    return Schedule(
        clock,
        forecast,
        np.concatenate([steps[order], steps.max() + np.arange(1, forecast + 1)]),
        np.vstack([values[order], np.full((forecast, values.shape[1]), np.nan)]),
    )
