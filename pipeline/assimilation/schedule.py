"""A series of observations, checked against a model and put in the order of its steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.filters.alignment import Observed
from implicitda.filters.base import MAX_ENSEMBLE_NUMBERS, Filter
from implicitda.models.arrays import Array, Mask
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.models.observing.sensor import NO_OBSERVATION
from implicitda.pipeline.assimilation.replicates import (
    Scatter,
    are_means_sufficient,
    weighted_means,
)
from implicitda.pipeline.reading.series import Series
from implicitda.pipeline.timing.calendars import ROUNDED_YEARS, from_years, to_years
from implicitda.pipeline.timing.clock import Clock


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule(Observed):
    """Each array has a row for each of `times`; the last `forecast` rows have no data.

    `steps` are whole, unless the model takes any step and is run to the exact times. Rows that
    share a step may have been replaced by their means: then `readings` is the schedule that has
    them all, and `scatter` what the means leave out.
    """

    forecast: int
    times: NDArray[Any]
    names: Sequence[str] = ()
    time_name: str = "time"
    readings: "Schedule | None" = None
    scatter: Scatter | None = None

    @property
    def has_data(self) -> Mask:
        return np.asarray(np.isfinite(self.values).any(axis=1))

    @property
    def result_rows(self) -> NDArray[Any]:
        """Rows that have the same of these make one row of a result."""
        return self.steps

    def prepared(self, model: Model, filter: Filter) -> tuple[Model, "Schedule"]:
        """Both as this filter is to get them."""
        # A mean would hide an outlier, and the scatter from which errors are learnt.
        may_average = "observation_error" not in filter._subjects(model)
        planned = self.for_model(model, may_average and filter.outlier_threshold is None)
        require(
            filter.observations_per_window == 1 or np.diff(planned.steps).all(),
            "several readings at one time are taken in one by one under these errors, which a "
            "window of several observations cannot do; set window = 1",
        )
        return model, planned

    def for_model(self, model: Model, may_average: bool = True) -> "Schedule":
        """With one row for each step, if that tells this model as much as all the readings do."""
        whole = self.readings or self
        if np.diff(whole.steps).all() or not (may_average and are_means_sufficient(model)):
            return whole
        firsts = np.flatnonzero(np.diff(whole.steps, prepend=-1))
        values, errors, scatter = weighted_means(model, whole, firsts)
        return replace(
            whole,
            steps=whole.steps[firsts],
            times=whole.times[firsts],
            inputs=None if whole.inputs is None else whole.inputs[firsts],
            values=values,
            errors=errors,
            readings=whole,
            scatter=scatter,
        )

    def numbers(self, rows: int | None = None) -> bytes:
        arrays = self.steps, self.values, self.errors, self.inputs
        return b"".join(each[:rows].tobytes() for each in arrays if each is not None)


def _scheduled(
    model: Model,
    series: Series,
    steps: NDArray[Any],
    clock: Clock,
    forecast: int,
    count: int | None,
) -> Schedule:
    firsts = np.flatnonzero(np.diff(steps, prepend=-1))
    rows = None if count is None or count >= len(firsts) else firsts[count]
    steps, ahead = steps[:rows], np.arange(1, forecast + 1)
    assert series.times is not None
    times = series.times[np.searchsorted(steps, steps)]
    if series.in_years:
        last = clock.from_time(from_years(times[-1:], clock.in_months)[0])
        later = (
            times[-1] + ahead * last.step / 12 if last.in_months else to_years(last.times(ahead))
        )
        times = np.concatenate([times, later.round(6)])
    elif steps.dtype.kind == "i" and _are_alike(on_grid := clock.times(steps), times):
        times = np.concatenate([on_grid, clock.times(steps[-1] + ahead)])
    else:
        times = np.concatenate([times, clock.from_time(times[-1]).times(ahead)])

    def extended(values: Array) -> Array:
        return np.pad(values[:rows], ((0, forecast), (0, 0)), constant_values=np.nan)

    return Schedule(
        np.concatenate([steps, steps[-1] + ahead]),
        extended(series.values),
        None if series.errors is None else extended(series.errors),
        None
        if series.inputs is None
        else np.pad(series.inputs[:rows], ((0, forecast), (0, 0)), "edge"),
        forecast=forecast,
        times=times,
        names=series.names,
        time_name=series.time_name,
    ).for_model(model)


def _are_alike(first: NDArray[Any], second: NDArray[Any]) -> bool:
    if first.dtype.kind in "MO":
        return np.array_equal(first, second)
    return bool(np.allclose(first, second, rtol=1e-13, atol=0))


def place_rows(
    model: Model,
    series: Series,
    clock: Clock,
    round_times: bool,
    forecast: int,
    count: int | None = None,
) -> Schedule:
    """With `count`, only so many of the earliest steps."""
    values, errors, inputs = _checked(model, series)
    times, slack = series.times, 0.0
    assert times is not None
    require(times.shape == (len(values),), f"give one time for each of the {len(values)} rows")
    require(
        (len(values) + forecast) * model.size <= MAX_ENSEMBLE_NUMBERS,
        f"the estimates would be over {MAX_ENSEMBLE_NUMBERS:,} numbers; split the series",
    )
    if series.in_years:
        times, slack = from_years(times, clock.in_months), ROUNDED_YEARS
    steps: NDArray[Any]
    if round_times:
        steps = clock.rounded(times, series.place)
    elif model.takes_any_step and not clock.in_months:
        steps = clock.elapsed(times, series.place)
    else:
        steps = clock.steps(times, series.place, slack)
    order = steps.argsort(kind="stable")
    series, steps = (
        replace(series, values=values, errors=errors, inputs=inputs).taken(order),
        steps[order],
    )
    if series.inputs is not None:
        held = series.inputs[np.searchsorted(steps, steps)]
        differs = (held != series.inputs).any(axis=1) & (not round_times)
        require(
            not differs.any(),
            f"{series.place(int(differs.argmax()))}: this time's rows differ in an input",
        )
        series = replace(series, inputs=held)
    return _scheduled(model, series, steps, clock, forecast, count)


def _checked(model: Model, series: Series) -> tuple[Array, Array | None, Array | None]:
    def refuse(faulty: Mask, fault: str) -> None:
        rows = faulty.any(axis=1)
        require(not rows.any(), f"{series.place(int(rows.argmax()))} {fault}")

    def widened(rows: Array) -> Array:
        is_short = model.sensor.is_ragged or np.isnan(rows).all()
        missing = max(size - rows.shape[1], 0) if is_short else 0
        return np.pad(rows, ((0, 0), (0, missing)), constant_values=np.nan)

    require(not model.sensor.takes_points, NO_OBSERVATION)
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
        refuse(
            (errors <= 0) | np.isinf(errors),
            "has an error that is not a positive number; mark a fill value as missing",
        )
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
