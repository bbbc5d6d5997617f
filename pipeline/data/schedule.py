"""A series of observations, checked against a model and put in the order of its steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.filters.base import MAX_ENSEMBLE_NUMBERS
from implicitda.filters.scanning.system import Observed
from implicitda.models.arrays import Array, Mask
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.pipeline.data.clock import Clock
from implicitda.pipeline.reading.series import Series


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule(Observed):
    """Each array has a row for each of `times`; the last `forecast` rows have no data.

    `steps` are whole, unless the model takes any step and is run to the exact times.
    """

    forecast: int
    times: NDArray[Any]

    def rows(self, time_step: float, first: int = 0) -> Iterator[dict[str, Any]]:
        """As `Stream.run` takes them."""
        is_exact = self.steps.dtype.kind == "f"
        for row, step in enumerate(self.steps[first:].tolist(), first):
            yield {
                "values": self.values[row],
                "errors": None if self.errors is None else self.errors[row],
                "inputs": None if self.inputs is None else self.inputs[row],
            } | ({"time": step * time_step} if is_exact else {"step": step})

    def numbers(self, rows: int | None = None) -> bytes:
        arrays = self.steps, self.values, self.errors, self.inputs
        return b"".join(each[:rows].tobytes() for each in arrays if each is not None)


def schedule(
    model: Model, series: Series, clock: Clock, forecast: int, rows: int | None = None
) -> Schedule:
    """With `rows`, only so many of the earliest."""
    values, errors, inputs = _checked(model, series)
    assert series.times is not None
    require(
        series.times.shape == (len(values),), f"give one time for each of the {len(values)} rows"
    )
    require(
        (len(values) + forecast) * model.size <= MAX_ENSEMBLE_NUMBERS,
        f"the estimates would be over {MAX_ENSEMBLE_NUMBERS:,} numbers; split the series",
    )
    is_exact = model.takes_any_step and not clock.in_months
    steps: NDArray[Any] = (clock.elapsed if is_exact else clock.steps)(series.times, series.place)
    order, ahead = steps.argsort()[:rows], np.arange(1, forecast + 1)
    steps = np.concatenate([steps[order], steps[order[-1]] + ahead])
    if is_exact:
        last = series.times[order[-1]]
        times = np.concatenate([series.times[order], Clock.of(last, clock.step).times(ahead)])
    else:
        times = clock.times(steps)

    def extended(rows: Array) -> Array:
        return np.pad(rows[order], ((0, forecast), (0, 0)), constant_values=np.nan)

    return Schedule(
        steps,
        extended(values),
        None if errors is None else extended(errors),
        None if inputs is None else np.pad(inputs[order], ((0, forecast), (0, 0)), mode="edge"),
        forecast=forecast,
        times=times,
    )


def _checked(model: Model, series: Series) -> tuple[Array, Array | None, Array | None]:
    def refuse(faulty: Mask, fault: str) -> None:
        rows = faulty.any(axis=1)
        require(not rows.any(), f"{series.place(int(rows.argmax()))} {fault}")

    def widened(rows: Array) -> Array:
        is_short = model.sensor.is_ragged or np.isnan(rows).all()
        missing = max(size - rows.shape[1], 0) if is_short else 0
        return np.pad(rows, ((0, 0), (0, missing)), constant_values=np.nan)

    size = model.observation_size
    values, errors, inputs = widened(series.values), series.errors, series.inputs
    require(
        values.shape[1] == size,
        f"the data have {values.shape[1]} observed columns and the model observes {size}; make "
        "columns and the model's observation agree",
    )
    refuse(np.isinf(values), "holds an infinite value; mark it as missing")
    if errors is not None:
        errors = np.repeat(errors, size, axis=1) if errors.shape[1] == 1 else widened(errors)
        require(
            errors.shape == values.shape,
            f"errors has shape {errors.shape} and the values {values.shape}; give one for each "
            "value, or for each row",
        )
        errors = np.where(np.isnan(values), np.nan, errors)
        refuse((errors <= 0) | np.isinf(errors), "has an error that is not a positive number")
    if inputs is not None:
        usual = model.timeline.at_time(0.0).inputs
        count = 0 if usual is None else usual.size
        require(
            count,
            "the model takes no inputs; give linear a control, or your own step a parameter inputs",
        )
        require(
            inputs.shape == (len(values), count),
            f"inputs has shape {inputs.shape}; give {count} for each of the {len(values)} rows",
        )
        refuse(~np.isfinite(inputs), "lacks an input; inputs must be known, so fill it in")
    return values, errors, inputs
