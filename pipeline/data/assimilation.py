"""One filter on one series of observations, as a labelled Dataset."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from implicitda.filters.base import Filter
from implicitda.filters.belief import DivergenceError
from implicitda.filters.registry import FILTERS
from implicitda.filters.stream import Stream
from implicitda.models.errors import require, unknown
from implicitda.models.model import Model
from implicitda.pipeline.data.clock import Clock, show_time
from implicitda.pipeline.data.dates import read_dates
from implicitda.pipeline.data.schedule import Schedule, schedule
from implicitda.pipeline.data.series import Series, as_series
from implicitda.pipeline.store.layout import labels


class CollapseWarning(UserWarning):
    """Nearly all the weight fell on a few particles, so the reported spread is too small."""


def assimilate(
    model: Model,
    filter: Filter | str,
    observations: Any,
    *,
    times: ArrayLike | None = None,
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
    after the last observation.

    The result has `mean` and `std` by `time` and `state`, and `ess`, `log_likelihood`,
    `iterations` and `lost` by `time`. `log_likelihood` sums to the log marginal likelihood.
    """
    require(isinstance(model, Model), "model must be a Model; call its builder first")
    if isinstance(filter, str):
        require(filter in FILTERS, unknown("filter", filter, FILTERS))
        filter = FILTERS[filter]()
    require(gap >= 1 and forecast >= 0, "gap must be at least 1, and forecast at least 0")
    series = as_series(observations)
    clock = Clock.of(start, model.time_step if step is None else step)
    given = series.times if times is None else np.asarray(times)
    if given is None:
        given = clock.times(gap * np.arange(1, len(series.values) + 1))
    elif clock.has_dates and given.dtype.kind in "OU":
        given = read_dates(given.astype(str).tolist(), None, series.place)
    return run_schedule(
        model, filter, schedule(model, Series(given, series.values), clock, forecast), seed
    )


def run_schedule(
    model: Model, filter: Filter, planned: Schedule, seed: int | np.random.Generator
) -> xr.Dataset:
    steps, values, clock = planned.steps, planned.values, planned.clock
    times = clock.times(steps)
    means, stds = np.empty((2, len(steps), model.size))
    diagnostics, collapsed = [], []
    try:
        stream = Stream(model, filter, seed)
        for row, estimate in enumerate(stream.run(zip(steps.tolist(), values, strict=True))):
            belief = estimate.belief
            means[row], stds[row] = belief.mean, belief.std
            diagnostics.append(
                (belief.effective_size, estimate.log_likelihood, estimate.iterations, estimate.lost)
            )
            if estimate.collapsed:
                collapsed.append(row)
    except DivergenceError as error:
        time = show_time(clock.times(np.array([error.step]))[0])
        raise DivergenceError.at(error.step, time, error.cause) from None
    if collapsed:
        first = ", ".join(show_time(times[row]) for row in collapsed[:5])
        warnings.warn(
            f"the weights collapsed at {len(collapsed)} of {len(steps)} times ({first}"
            f"{', ...' * (len(collapsed) > 5)}), so the spread is too small there; look for "
            "outliers or too small an observation_covariance, or use more particles",
            CollapseWarning,
            stacklevel=3,
        )
    ess, log_likelihood, iterations, lost = np.array(diagnostics).T
    fields = [field.name for field in model.fields for _ in range(field.size)]
    return xr.Dataset(
        {
            "mean": (("time", "state"), means),
            "std": (("time", "state"), stds),
            "ess": ("time", ess),
            "log_likelihood": ("time", log_likelihood),
            "iterations": ("time", iterations),
            "lost": ("time", lost.astype(np.int64)),
            "observations": (("time", "component"), values),
        },
        coords={
            "time": times,
            "step": ("time", steps),
            "is_forecast": ("time", np.arange(len(steps)) >= len(steps) - planned.forecast),
            "state": labels(model.variables),
            "field": ("state", labels(fields)),
            "position": ("state", np.hstack([field.coordinates for field in model.fields])),
            "component": np.arange(model.observation_size),
        },
    )
