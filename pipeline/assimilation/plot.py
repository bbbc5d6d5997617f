"""The plot of an assimilation: each variable's mean and uncertainty over time."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from implicitda.pipeline.assimilation.extras import BAND
from implicitda.pipeline.assimilation.gridded_plot import grid_maps, innovations_plate
from implicitda.pipeline.assimilation.innovations_plot import innovation_plate
from implicitda.pipeline.assimilation.learnt_plot import learnt_plate
from implicitda.pipeline.assimilation.result import drawn_variables
from implicitda.pipeline.reading.series import in_model_calendar, show_time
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
from implicitda.pipeline.timing.calendars import to_years

_MOST_FIELDS = 4
_OPEN_GAP = 10  # times the usual one
_ESTIMATE: Style = {"color": COLOURS[5], "lw": 1.3}
_BAND: Style = {"color": COLOURS[5], "alpha": 0.25}
_SMOOTHED: Style = {"color": COLOURS[0], "lw": 1.3}
_SMOOTHED_BAND: Style = {"color": COLOURS[0], "alpha": 0.25}
_DATA: Style = {"color": "black", "marker": ".", "linestyle": "", "ms": 4}
_FORECAST: Style = {"color": "0.4", "linestyle": ":"}


def estimate_plate(result: xr.Dataset, time_name: str) -> Plate:
    chosen = drawn_variables(result.sizes["state"])
    columns = 1 + (len(chosen) > 3)
    figure, axes = panels(len(chosen), columns, 9.0 if columns == 1 else 5.5, 2.2, sharex=True)
    times, ahead = result["time"].to_numpy(), result["is_forecast"].to_numpy()
    band = "95% interval" if _has_band(result) else "± 2 standard deviations"
    entries = {"mean": _ESTIMATE, band: _BAND | {"lw": 8}}
    for each, index in zip(axes, chosen, strict=True):
        _draw(each, result.isel(state=index), "", _ESTIMATE, _BAND)
        if "smoothed_mean" in result:
            _draw(each, result.isel(state=index), "smoothed_", _SMOOTHED, _SMOOTHED_BAND)
            entries["smoothed"] = _SMOOTHED
        for variable, component, factor, offset in result.attrs.get("direct", []):
            if variable == index:
                each.plot(times, (result["observations"][:, component] - offset) / factor, **_DATA)
                entries["observations"] = _DATA
        if ahead.any():
            each.axvline(times[~ahead][-1], **_FORECAST)
            entries["start of the forecast"] = _FORECAST
        each.set_ylabel(literal(str(result["state"].values[index]), 24))
    for each in axes[-columns:]:
        each.set_xlabel(literal(time_name))
        each.tick_params(labelbottom=True)
    format_dates(axes[0], times)
    legend(figure, list(entries.items()))
    return Plate("estimate", figure, "Each variable's estimate over time.")


def _has_band(result: xr.Dataset) -> bool:
    return "quantiles" in result and set(BAND) <= set(result["probability"].to_numpy())


def _draw(axes: Axes, variable: xr.Dataset, prefix: str, line: Style, band: Style) -> None:
    """A long gap between rows stays open, since a line would claim to know what happened there."""
    times = variable["time"].to_numpy()
    gaps = np.abs(np.diff(times)) if len(times) > 1 else np.ones(1)
    usual = np.sort(gaps[~variable["is_forecast"].to_numpy()[-len(gaps) :]])
    cuts = 1 + np.flatnonzero(gaps > _OPEN_GAP * (usual[len(usual) // 2] if len(usual) else gaps))
    times = np.insert(times, cuts, times[cuts])
    mean, std = (np.insert(variable[prefix + e].to_numpy(), cuts, np.nan) for e in ("mean", "std"))
    low, high = mean - 2 * std, mean + 2 * std
    if _has_band(variable):
        ends = variable[prefix + "quantiles"].sel(probability=list(BAND)).to_numpy()
        low, high = np.insert(ends, cuts, np.nan, axis=0).T
    axes.fill_between(times, low, high, lw=0, **band)
    is_open = np.isnan(np.pad(mean, 1, constant_values=np.nan))
    alone = is_open[:-2] & is_open[2:]
    axes.plot(times, mean, marker="o" if alone.any() else "", markevery=list(alone), ms=3, **line)


def plates(result: xr.Dataset) -> Iterator[tuple[str, Plate]]:
    """A store of format version 1 has no innovations."""
    drawn, times = result, result["time"].to_numpy()
    if in_model_calendar(times):
        drawn = result.assign_coords(time=to_years(times))
    time_name = result.attrs.get("time_name", "time")
    if "mean" in result:
        yield "Estimates", estimate_plate(drawn, time_name)
    yield from (("Estimates", e) for e in (map_plates if "mean" in result else grid_maps)(result))
    if plate := learnt_plate(drawn, time_name):
        yield "What was learnt", plate
    if "observation" in result.dims and (plate := innovations_plate(result)):
        yield "Innovations", plate
    if "innovation" in result:
        yield "Innovations", innovation_plate(drawn, result.attrs.get("components", []), time_name)


def map_plates(result: xr.Dataset) -> Iterator[Plate]:
    """The last estimate that had data, if the positions are in a plane."""
    if "position_x" in result.coords:
        last = result.isel(time=int((~result["is_forecast"]).sum()) - 1)
        fields = result["field"].to_numpy()
        for number, name in enumerate(list(dict.fromkeys(fields))[:_MOST_FIELDS], 1):
            part = fields == name
            plane = Plane.of(*(last[f"position_{each}"].to_numpy()[part] for each in "xy"))
            if plane is None:
                continue
            figure, [axes] = plane.figure(1, 2)
            for each, key, label in zip(
                axes, ("mean", "std"), (name, "standard deviation"), strict=True
            ):
                plane.draw([each], [last[key].to_numpy()[part]], literal(label, 30))
            figure.suptitle(f"At {show_time(last['time'].to_numpy()[()])}", fontsize=10)
            yield Plate(f"map-{number}", figure, "The last estimate that had data.")
