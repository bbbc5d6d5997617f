"""One filter on one series of observations, as a labelled Dataset."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from implicitda.filters.base import Filter
from implicitda.filters.belief import DivergenceError
from implicitda.filters.registry import FILTERS
from implicitda.filters.stream import Stream
from implicitda.models.arrays import Indices
from implicitda.models.errors import require, unknown
from implicitda.models.model import Model
from implicitda.pipeline.consistency import episodes
from implicitda.pipeline.data.clock import Clock, show_time
from implicitda.pipeline.data.dates import read_dates
from implicitda.pipeline.data.diagnosis import component_names, describe_wild, diagnose
from implicitda.pipeline.data.schedule import Schedule, schedule
from implicitda.pipeline.data.series import Series, as_series
from implicitda.pipeline.store.layout import labels

_BY_TIME = [
    *(("ess", float), ("log_likelihood", float), ("iterations", float), ("lost", np.int64)),
    *(("innovation_statistic", float), ("inflation", float), ("restarted", bool)),
    *(("degrees", float), ("collapsed", bool)),  # these two only serve the warnings
]


def assimilate(
    model: Model,
    filter: Filter | str,
    observations: Any,
    *,
    times: ArrayLike | None = None,
    errors: Any = None,
    inputs: Any = None,
    start: Any = 0,
    step: Any = None,
    gap: int = 1,
    forecast: int = 0,
    seed: int | np.random.Generator = 0,
) -> xr.Dataset:
    """Run `filter` on `observations`: a row for each time, with NaN for missing.

    Times come from `times`, or from a pandas index or xarray coordinate; without any, the rows are
    `gap` steps apart and the first comes `gap` steps after `start`. The prior holds at `start`, and
    a model step is `step` long: by default the model's `time_step`. `forecast` adds that many steps
    after the last observation. A model that takes any step is run to the exact times.

    `errors` are the values' standard deviations, in place of the model's. `inputs` are the model's
    known inputs, each row's holding until the next. Both have a row for each row of observations.

    The result has `mean` and `std` by `time` and `state`, and `ess`, `log_likelihood`,
    `iterations` and `lost` by `time`. `log_likelihood` sums to the log marginal likelihood.
    `innovation`, by `time` and `component`, is each value's distance from its forecast in standard
    deviations. Where those contradict the filter, an `InconsistencyWarning` says so.
    """
    require(isinstance(model, Model), "model must be a Model; call its builder first")
    if isinstance(filter, str):
        require(filter in FILTERS, unknown("filter", filter, FILTERS))
        filter = FILTERS[filter]()
    require(gap >= 1 and forecast >= 0, "gap must be at least 1, and forecast at least 0")
    series = as_series(observations, model.sensor.is_ragged)
    clock = Clock.of(start, model.time_step if step is None else step)
    given = series.times if times is None else np.asarray(times)
    if given is None:
        given = clock.times(gap * np.arange(1, len(series.values) + 1))
    elif times is None and series.may_count_rows and not _fit_gap(given, clock, gap):
        given = clock.times(gap * (given + 1))
    elif clock.has_dates and given.dtype.kind in "OU":
        given = read_dates(given.astype(str).tolist(), None, series.place)
    if errors is not None and np.isscalar(errors):
        errors = np.full(len(series.values), errors)
    errors, inputs = (
        None if each is None else as_series(each, model.sensor.is_ragged).values
        for each in (errors, inputs)
    )
    series = Series(given, series.values, errors=errors, inputs=inputs)
    planned = schedule(model, series, clock, forecast)
    for caution in filter.cautions(model):
        warnings.warn(caution, stacklevel=2)
    names = map(str, observations.columns) if isinstance(observations, pd.DataFrame) else ()
    return run_schedule(model, filter, planned, seed, list(names))


def _fit_gap(index: NDArray[Any], clock: Clock, gap: int) -> bool:
    """Whether whole numbers can be times; else they count the rows, some of which were dropped."""
    return not clock.has_dates and (
        gap == 1 or not ((index - clock.start) / clock.step % gap).any()
    )


def run_schedule(
    model: Model,
    filter: Filter,
    planned: Schedule,
    seed: int | np.random.Generator,
    names: Sequence[str] = (),
) -> xr.Dataset:
    """Warnings call the observed components by `names`, if there is one for each."""
    steps, values = np.empty(len(planned.times), dtype=np.intp), planned.values
    means, stds = np.empty((2, len(steps), model.size))
    innovations, rejected = np.full(values.shape, np.nan), np.zeros(values.shape, dtype=bool)
    called = component_names(names, model.observation_size)
    by_time = np.empty(len(steps), dtype=_BY_TIME)
    row = -1
    try:
        stream = Stream(model, filter, seed)
        for row, each in enumerate(stream.run(planned.rows(model.time_step))):
            belief, innovation = each.belief, each.innovation
            assert innovation is not None
            steps[row], means[row], stds[row] = each.step, belief.mean, belief.std
            innovations[row], rejected[row] = innovation.standardised, each.rejected
            by_time[row] = (
                *(belief.effective_size, each.log_likelihood, each.iterations, each.lost),
                *(innovation.statistic, each.inflation, each.restarted),
                *(innovation.degrees, each.collapsed),
            )
    except DivergenceError as error:
        time = show_time(planned.times[min(row + filter.observations_per_window, len(steps) - 1)])
        failure = DivergenceError.at(error.step, time, error.cause)
        if wild := describe_wild(np.where(rejected, np.nan, innovations), planned.times, called):
            failure.args = (f"{failure}. Before that, {wild}",)
        raise failure from None
    sustained = episodes(by_time["innovation_statistic"], by_time["degrees"])
    inconsistent = np.zeros(len(steps), dtype=bool)
    for episode in sustained:
        inconsistent[episode.first : episode.last + 1] = True
    result = xr.Dataset(
        {
            "mean": (("time", "state"), means),
            "std": (("time", "state"), stds),
            **{name: ("time", by_time[name].copy()) for name, _ in _BY_TIME[:-2]},
            "inconsistent": ("time", inconsistent),
            "observations": (("time", "component"), values),
            "innovation": (("time", "component"), innovations),
            "rejected": (("time", "component"), rejected),
        },
        coords=_coordinates(model, planned, steps),
    )
    if planned.errors is not None:
        result["errors"] = ("time", "component"), planned.errors
    if planned.inputs is not None:
        result["inputs"] = ("time", "input"), planned.inputs
    for warning in diagnose(result, filter, sustained, by_time["collapsed"], called):
        warnings.warn(warning, stacklevel=3)
    return result


def _coordinates(model: Model, planned: Schedule, steps: Indices) -> dict[str, Any]:
    fields = [field.name for field in model.fields for _ in range(field.size)]
    return {
        "time": planned.times,
        "step": ("time", steps),
        "is_forecast": ("time", np.arange(len(steps)) >= len(steps) - planned.forecast),
        "state": labels(model.variables),
        "field": ("state", labels(fields)),
        "position": ("state", np.hstack([field.coordinates for field in model.fields])),
        "component": np.arange(model.observation_size),
    }
