"""The figures of a result on a grid: maps by level and time, and the points' innovations."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator

from implicitda.models.arrays import Array
from implicitda.pipeline.assimilation.gridded import points_table
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.grids.layers import Layers
from implicitda.pipeline.grids.meshes import on_a_line
from implicitda.pipeline.points.rows import Code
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

_MOST_VARIABLES, _MOST_LEVELS, _MOST_TIMES, _MOST_KINDS, _MOST_MARKS = 4, 3, 3, 8, 3000
_BINS = 40
_SHOWN = {"mean": "estimate", "std": "standard deviation", "increment": "increment"}
_MARKS: dict[str, Style] = {
    "used": {"marker": "o", "color": "black", "markerfacecolor": "white", "linestyle": ""},
    "not used": {"marker": "x", "color": COLOURS[0], "linestyle": ""},
}
_LINES: dict[str, Style] = {
    "value less forecast, root mean square": {"color": COLOURS[0], "marker": "."},
    "what the filter expects of that": {
        "color": "black",
        "linestyle": "--",
        "marker": ".",
        "ms": 2,
    },
    "value less analysis": {"color": COLOURS[5], "marker": "."},
    "value less forecast, mean": {"color": COLOURS[3], "marker": ".", "linestyle": ":"},
}


def grid_maps(result: xr.Dataset) -> Iterator[Plate]:
    points, rows = None, np.flatnonzero(~result["is_forecast"].to_numpy())
    if "observation" in result.dims:
        points = points_table(result).dropna(subset="forecast")
        rows = np.unique(points["analysis_index"]) if len(points) else rows
    rows, coordinates = _spaced(rows, _MOST_TIMES), result[list(result.coords)].drop_dims("time")
    for number, name in enumerate(np.ravel(result.attrs["variables"])[:_MOST_VARIABLES], 1):
        first = coordinates.assign({name: result[f"{name}_mean"].isel(time=0, drop=True)})
        [layers] = Grid(first, name)._layers.values()
        levels, own = np.flatnonzero(layers.stacked(layers.is_active).any(axis=1)), None
        if points is not None:
            own = _with_levels(points[points["variable"].isin([name, ""])], layers)
            # Levels far from all the points have little to show.
            near = np.union1d(np.intersect1d(levels, own["level"]), [layers.surface])
            levels = near if len(near) >= _MOST_LEVELS else levels
        for level in _spaced(levels[np.abs(levels - layers.surface).argsort()], _MOST_LEVELS):
            stem = f"map-{number}" + f"-level-{level + 1}" * (layers.depth > 1)
            marked = None if own is None else own[own["level"].isin([level, -1])]
            yield _maps(result.isel(time=rows), rows, layers, level, marked, stem)


def _spaced(items: Any, count: int) -> Any:
    return items[np.unique(np.linspace(0, len(items) - 1, count).astype(int))]


def _with_levels(points: pd.DataFrame, layers: Layers) -> pd.DataFrame:
    """The nearest to each, or -1 for one that is at all."""
    if layers.levels is None or "depth" not in points:
        return points.assign(level=-1)
    levels, weights = on_a_line(layers.levels, points["depth"].to_numpy())
    nearest = np.take_along_axis(levels, weights.argmax(axis=1)[:, None], 1)[:, 0]
    return points.assign(level=np.where(points["depth"].isna(), -1, nearest))


def _maps(
    result: xr.Dataset,
    rows: Any,
    layers: Layers,
    level: int,
    points: pd.DataFrame | None,
    stem: str,
) -> Plate:
    mesh, name = layers.mesh, layers.name
    plane = Plane.of_mesh(mesh.unwrapped(mesh.x), mesh.y)
    shown = {key: words for key, words in _SHOWN.items() if f"{name}_{key}" in result}
    figure, axes = plane.figure(len(rows), len(shown))
    units = f" ({units})" if (units := layers.attributes.get("units")) else ""
    for column, (key, words) in zip(axes.T, shown.items(), strict=True):
        fields = [layers.stacked(each)[level] for each in result[f"{name}_{key}"].to_numpy()]
        plane.draw(column, fields, literal(words + units), is_signed=key == "increment")
    for each, time in zip(axes[:, 0], result["time"].to_numpy(), strict=True):
        each.set_ylabel(show_time(time).replace(" ", "\n"), fontsize=9)
    title = (
        name
        if layers.levels is None
        else f"{name} at {layers.levels[level]:g} {layers.vertical.units.replace('pa', 'Pa')}"
    )
    figure.suptitle(literal(title), fontsize=11)
    if points is not None:
        for row, own in zip(rows, axes, strict=True):
            _mark(own[1:], points[points["analysis_index"] == row], layers)
        legend(figure, [(f"observations {k}", e) for k, e in _MARKS.items()])
    return Plate(
        stem,
        figure,
        "Each row is an analysis. Grey is masked."
        + " The observations are those of its window, nearest to this level."
        * (points is not None),
    )


def _mark(axes: list[Axes], points: pd.DataFrame, layers: Layers) -> None:
    points = points.iloc[:: len(points) // _MOST_MARKS + 1]
    x, y = (points[e].to_numpy() for e in (("lon", "lat") if "lon" in points else "xy"))
    is_used, size = (
        (points["code"] == Code.USED.meaning).to_numpy(),
        np.clip(25 / (len(x) + 1) ** 0.5, 0.8, 4),
    )
    for each in axes:
        each.autoscale(False)
        for chosen, style in zip((is_used, ~is_used), _MARKS.values(), strict=True):
            each.plot(
                layers.mesh.unwrapped(x[chosen]),
                y[chosen],
                ms=size,
                mew=size / 6,
                rasterized=True,
                **style,
            )


def innovations_plate(result: xr.Dataset) -> Plate | None:
    points = points_table(result)
    points = points[
        points["code"].isin([Code.USED.meaning, Code.EVALUATED_ONLY.meaning])
        & points["forecast"].notna()
    ]
    if points.empty:
        return None
    if in_model_calendar(times := points["time"].to_numpy()):
        points = points.assign(time=to_years(times))
    groups = sorted(
        points.groupby(["kind", "code"], observed=True), key=lambda each: -len(each[1])
    )[:_MOST_KINDS]
    columns = 2 + ("depth" in points)
    figure, axes = panels(len(groups) * columns, columns, 4.0, 2.5)
    for number, ((kind, code), own) in enumerate(sorted(groups, key=lambda each: str(each[0]))):
        by_time, *by_depth, histogram = axes[number * columns : (number + 1) * columns]
        for places, values, style in _binned(own, "time"):
            by_time.plot(places, values, **style)
        if own["time"].dtype.kind == "M":
            by_time.xaxis.set_major_locator(AutoDateLocator(minticks=3, maxticks=6))
        format_dates(by_time, own["time"].to_numpy())
        by_time.set(
            ylabel=literal(str(kind), 26) + "\nevaluated only" * (code != Code.USED.meaning),
            xlabel="time",
        )
        for each in by_depth:
            for places, values, style in _binned(own.dropna(subset="depth"), "depth"):
                each.plot(values, places, **style)
            each.set(ylabel="level")
            each.yaxis.set_inverted(result.attrs.get("levels_go_down", 1))
        _histogram(histogram, own["innovation"].dropna().to_numpy())
    legend(figure, list(_LINES.items()))
    caption = (
        "Each kind of observation against the forecast and the analysis, by time and by level. If "
        "the filter is right, the forecast's misses are as large as it expects, their mean is near "
        "zero, and in standard deviations they follow the normal curve."
    )
    return Plate("innovations", figure, caption)


def _binned(points: pd.DataFrame, along: str) -> Iterator[tuple[Any, Array, Style]]:
    misses = points["value"] - points["forecast"]
    terms = [
        misses**2,
        points["forecast_std"] ** 2 + points["error"] ** 2,
        (points["value"] - points["analysis"]) ** 2,
        misses,
    ]
    bins = points[along]
    if bins.nunique() > _BINS:
        bins = bins.rank(method="min") * min(_BINS, len(bins) // 10 + 1) // (len(bins) + 1)
    means = pd.concat([points[along], *terms], axis=1, ignore_index=True).groupby(bins).mean()
    for index, style in enumerate(_LINES.values(), 1):
        yield (
            means[0].to_numpy(),
            means[index].to_numpy() ** (0.5 if index < len(terms) else 1),
            style,
        )


def _histogram(axes: Axes, innovations: Array) -> None:
    edges = np.linspace(-5, 5, 41)
    if innovations.size:
        axes.hist(np.clip(innovations, -4.99, 4.99), edges.tolist(), density=True, color=COLOURS[6])
    axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color="black", lw=1)
    axes.set(xlabel="innovation, in standard deviations", yticks=[])
