"""The plot of an assimilation: each variable's mean and uncertainty over time."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.models.observing.whitening import LinearObservation
from implicitda.pipeline.reading.series import show_time
from implicitda.pipeline.report.maps import Plane
from implicitda.pipeline.report.style import (
    COLOURS,
    Plate,
    Style,
    format_dates,
    legend,
    literal,
    panels,
)

_MOST_VARIABLES, _MOST_FIELDS = 8, 4
_OPEN_GAP = 10  # times the usual one
_ESTIMATE: Style = {"color": COLOURS[5], "lw": 1.3}
_BAND: Style = {"color": COLOURS[5], "alpha": 0.25}
_SMOOTHED: Style = {"color": COLOURS[0], "lw": 1.3}
_SMOOTHED_BAND: Style = {"color": COLOURS[0], "alpha": 0.25}
_DATA: Style = {"color": "black", "marker": ".", "linestyle": "", "ms": 4}
_FORECAST: Style = {"color": "0.4", "linestyle": ":"}


def estimate_plate(result: xr.Dataset, model: Model, time_name: str) -> Plate:
    chosen = np.unique(np.linspace(0, model.size - 1, min(model.size, _MOST_VARIABLES)).astype(int))
    columns = 1 + (len(chosen) > 3)
    figure, axes = panels(len(chosen), columns, 9.0 if columns == 1 else 5.5, 2.2, sharex=True)
    times, ahead = result["time"].to_numpy(), result["is_forecast"].to_numpy()
    entries = {"mean": _ESTIMATE, "± 2 standard deviations": _BAND | {"lw": 8}}
    for each, index in zip(axes, chosen.tolist(), strict=True):
        _draw(each, result.isel(state=index), "", _ESTIMATE, _BAND)
        if "smoothed_mean" in result:
            _draw(each, result.isel(state=index), "smoothed_", _SMOOTHED, _SMOOTHED_BAND)
            entries["smoothed"] = _SMOOTHED
        for values in _direct_observations(result, model, index):
            each.plot(times, values, **_DATA)
            entries["observations"] = _DATA
        if ahead.any():
            each.axvline(times[~ahead][-1], **_FORECAST)
            entries["start of the forecast"] = _FORECAST
        each.set_ylabel(literal(model.variables[index], 24))
    for each in axes[-columns:]:
        each.set_xlabel(literal(time_name))
        each.tick_params(labelbottom=True)
    format_dates(axes[0], times)
    legend(figure, list(entries.items()))
    return Plate("estimate", figure, "")


def _draw(axes: Axes, variable: xr.Dataset, prefix: str, line: Style, band: Style) -> None:
    """A long gap between rows stays open, since a line would claim to know what happened there."""
    times = variable["time"].to_numpy()
    gaps = np.abs(np.diff(times)) if len(times) > 1 else np.ones(1)
    usual = np.sort(gaps[~variable["is_forecast"].to_numpy()[-len(gaps) :]])
    cuts = 1 + np.flatnonzero(gaps > _OPEN_GAP * (usual[len(usual) // 2] if len(usual) else gaps))
    times = np.insert(times, cuts, times[cuts])
    mean, std = (np.insert(variable[prefix + e].to_numpy(), cuts, np.nan) for e in ("mean", "std"))
    axes.fill_between(times, mean - 2 * std, mean + 2 * std, lw=0, **band)
    is_open = np.isnan(np.pad(mean, 1, constant_values=np.nan))
    alone = is_open[:-2] & is_open[2:]
    axes.plot(times, mean, marker="o" if alone.any() else "", markevery=list(alone), ms=3, **line)


def _direct_observations(result: xr.Dataset, model: Model, variable: int) -> list[Array]:
    """The components that see this variable alone, in its units."""
    observe = model.observe
    if not isinstance(observe, LinearObservation) or model.sensor.periods is not None:
        return []
    from scipy.sparse import csr_array

    matrix, values = csr_array(observe.matrix), result["observations"].to_numpy()
    factors = matrix[:, [variable]].toarray()[:, 0]
    alone = (np.diff(matrix.indptr) == 1) & (factors != 0)
    return [(values[:, i] - observe.offset[i]) / factors[i] for i in np.flatnonzero(alone)]


def map_plates(result: xr.Dataset, model: Model) -> Iterator[Plate]:
    """The last estimate that had data, if the positions are in a plane."""
    if "position_x" in result.coords:
        last = result.isel(time=int((~result["is_forecast"]).sum()) - 1)
        for number, (name, part) in enumerate(list(model.field_slices.items())[:_MOST_FIELDS], 1):
            plane = Plane(*(last[f"position_{each}"].to_numpy()[part] for each in "xy"))
            figure, [axes] = plane.figure(1, 2)
            for each, key, label in zip(
                axes, ("mean", "std"), (name, "standard deviation"), strict=True
            ):
                plane.draw([each], [last[key].to_numpy()[part]], literal(label, 30))
            figure.suptitle(f"At {show_time(last['time'].to_numpy()[()])}", fontsize=10)
            yield Plate(f"map-{number}", figure, "")
