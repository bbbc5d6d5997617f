"""A run's estimates as a labelled Dataset, with the warnings that go with them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from implicitda.filters.bases.particle import ParticleFilter
from implicitda.filters.belief import DivergenceError, Predicted
from implicitda.filters.innovations.predicted import with_interval
from implicitda.filters.working import inner_belief
from implicitda.models.errors import printable
from implicitda.models.model import Model
from implicitda.models.observing.whitening import LinearObservation
from implicitda.models.parts import grid_of, parameters_of
from implicitda.pipeline.assimilation.columns import PointColumns
from implicitda.pipeline.assimilation.diagnosis import (
    component_names,
    describe_wild,
    diagnose,
    diagnose_bounds,
    diagnose_dwindling,
    diagnose_fit,
    diagnose_scatter,
    remedies,
)
from implicitda.pipeline.assimilation.gridded import on_grid, point_doubts
from implicitda.pipeline.assimilation.learnt import ambiguities, lasting_errors, summed_up
from implicitda.pipeline.assimilation.run import Run
from implicitda.pipeline.consistency import episodes
from implicitda.pipeline.points.rows import counted
from implicitda.pipeline.reading.series import show_time
from implicitda.pipeline.store.layout import labels, map_coordinates

_MOST_DRAWN = 8
_DIMENSIONS = {
    ("state",): [
        *("mean", "std", "increment", "smoothed_mean", "smoothed_std"),
        *("bias", "bias_std", "added_noise", "added_noise_std"),
    ],
    (): [
        *("ess", "log_likelihood", "iterations", "lost", "innovation_statistic", "inflation"),
        *("restarted", "noise_scale", "noise_scale_std", "error_noise_correlation", "radius"),
    ],
    ("component",): [
        *("innovation", "rejected", "observation_error_scale", "observation_error_scale_std")
    ],
    ("parameter",): ["parameter_mean", "parameter_std", "parameter_lower", "parameter_upper"],
    ("probability", "state"): ["quantiles", "smoothed_quantiles"],
    ("member", "state"): ["members"],
    ("path", "state"): ["paths"],
}
_PREDICTED = [f"predicted_{each}" for each in Predicted._fields]
_FOLDS = {
    **dict.fromkeys(("log_likelihood", "iterations", "lost", "increment"), "sum"),
    **dict.fromkeys(("restarted", "inconsistent", "rejected"), "any"),
    **dict.fromkeys(("observations", "innovation_statistic"), "mean"),
    **dict.fromkeys(("innovation", "errors", *_PREDICTED), "first"),
}


def result_of(
    run: Run, advance: Callable[[int, int], None] | None = None
) -> tuple[xr.Dataset, list[Warning]]:
    """It finishes `run`."""
    called = component_names(run.planned.names, run.model.observation_size)
    called = list(map(printable, run.planned.names)) if run.model.sensor.takes_points else called
    try:
        run.finish(advance)
    except DivergenceError as error:
        raise _explained(error, run, called) from None
    planned, columns = run.planned, run.columns
    if planned.scatter:
        columns["log_likelihood"] = columns["log_likelihood"] + planned.scatter.log_likelihood
    sustained = episodes(columns["innovation_statistic"], columns["degrees"])
    inconsistent = np.zeros(run.columns.done, dtype=bool)
    for episode in sustained:
        inconsistent[episode.first : episode.last + 1] = True
    result = xr.Dataset(
        {
            **{
                name: (("time", *dimensions), columns[name])
                for dimensions, names in _DIMENSIONS.items()
                for name in names
                if name in columns
            },
            "inconsistent": ("time", inconsistent),
        },
        coords=_coordinates(run),
    )
    if not isinstance(columns, PointColumns):
        result["observations"] = ("time", "component"), planned.values
    if run.model.sensor.density is None and "observations" in result:
        predicted = with_interval(run.model.sensor, *columns["foreseen"].swapaxes(0, 1))
        for name, values in zip(_PREDICTED, predicted, strict=True):
            result[name] = ("time", "component"), values
    if planned.errors is not None:
        result["errors"] = ("time", "component"), planned.errors
    if planned.inputs is not None:
        result["inputs"] = ("time", "input"), planned.inputs
    doubts = list(diagnose(result, run.filter, sustained, columns["collapsed"], called))
    doubts += diagnose_fit(columns["poor_fit"], planned, run.filter)
    doubts += [*diagnose_bounds(columns["is_pressed"], planned), *lasting_errors(result)]
    if run.belief and (sentences := summed_up(last := result.isel(time=-1), run.model, called)):
        result.attrs["learnt"] = sentences
        doubts += ambiguities(last, run.model, inner_belief(run.belief))
    if isinstance(run.filter, ParticleFilter) and run.belief:
        doubts += diagnose_dwindling(run.model, run.belief, int(columns["step"][-1]))
    if planned.scatter:
        doubts += diagnose_scatter(planned.scatter, planned.times)
    result = _one_row_a_time(result, planned.result_rows)
    if (grid := grid_of(run.model)) is not None:
        result = on_grid(result, grid)
    if isinstance(columns, PointColumns):
        result = result.drop_vars(["innovation", "rejected"]).rename(component="kind")
        result = result.assign_coords(kind=labels(planned.names)).assign(points := columns.points())
        result.attrs["observations"] = counted(points["observation_code"].to_numpy())
        doubts += point_doubts(points, remedies(run.filter))
    return result, doubts


def _one_row_a_time(result: xr.Dataset, steps: NDArray[Any]) -> xr.Dataset:
    """Readings that were taken in one by one give the estimate that follows the last of them."""
    if np.diff(steps).all():
        return result
    is_first = np.diff(steps, prepend=-1) != 0
    folded = result.isel(time=np.roll(is_first, -1))
    for name, how in _FOLDS.items():
        if name in result:
            table = pd.DataFrame(result[name].to_numpy()).groupby(is_first.cumsum()).agg(how)
            folded[name] = folded[name].copy(data=table.to_numpy().reshape(folded[name].shape))
    return folded


def _explained(error: DivergenceError, run: Run, names: Sequence[str]) -> DivergenceError:
    times, columns = run.planned.times, run.columns
    row = min(run.columns.done + run.filter.observations_per_window, len(times)) - 1
    failure = DivergenceError.at(error.step, show_time(times[row]), error.cause, run.model)
    used = np.where(columns["rejected"], np.nan, columns["innovation"])
    if wild := describe_wild(used, times, names):
        failure.args = (f"{failure}. Before that, {wild}",)
    return failure


def _coordinates(run: Run) -> dict[str, Any]:
    model, planned = run.model, run.planned
    fields = [field.name for field in model.fields for _ in range(field.size)]
    return {
        "time": planned.times,
        "step": ("time", run.columns["step"]),
        "is_forecast": ("time", np.arange(run.columns.done) >= run.columns.done - planned.forecast),
        **({} if grid_of(model) is not None else _of_variables(model)),
        "field": ("state", labels(fields)),
        "component": np.arange(model.observation_size),
        **({"parameter": labels(prior.names)} if (prior := parameters_of(model)) else {}),
        **({"probability": list(levels)} if (levels := run.extras.quantiles) else {}),
    }


def _of_variables(model: Model) -> dict[str, Any]:
    return {
        "state": labels(model.variables),
        "position": ("state", np.hstack([field.coordinates for field in model.fields])),
        **{name: ("state", values) for name, values in map_coordinates(model).items()},
    }


def drawn_variables(size: int) -> list[int]:
    return sorted({int(each) for each in np.linspace(0, size - 1, _MOST_DRAWN)})


def direct_observations(model: Model) -> list[list[float]]:
    """For each component that sees a drawn variable alone: both, and its factor and offset."""
    observe = model.observe
    if not isinstance(observe, LinearObservation) or model.sensor.periods is not None:
        return []
    from scipy.sparse import csr_array

    rows, drawn = csr_array(observe.matrix), drawn_variables(model.size)
    alone = np.flatnonzero(np.diff(rows.indptr) == 1)
    entries = rows.indptr[alone]
    columns = rows.indices[entries], alone, rows.data[entries], observe.offset[alone]
    return [
        list(e) for e in zip(*(each.tolist() for each in columns), strict=True) if e[0] in drawn
    ]
