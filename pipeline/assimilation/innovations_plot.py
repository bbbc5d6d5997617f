"""The figure that checks an assimilation: its innovations, their size and their memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from implicitda.models.arrays import Array, Mask
from implicitda.pipeline.report.style import (
    COLOURS,
    Plate,
    Style,
    format_dates,
    legend,
    literal,
    tidy,
)

_MOST_POINTS = 20_000
_COLOURS = COLOURS[5], COLOURS[1], COLOURS[3]
_MOST_LAGS = 20
_POOLED = 10
_DATA: Style = {"marker": ".", "linestyle": "", "ms": 4}
_BAND: Style = {"color": COLOURS[5], "alpha": 0.4}
_EXPECTED: Style = {"color": "black", "linestyle": ":", "lw": 1}
_LEVEL: Style = {"color": "0.25", "marker": "o", "ms": 3, "lw": 1}
_INFLATION: Style = {"color": COLOURS[2], "lw": 1.3}
_INCONSISTENT: Style = {"color": COLOURS[0], "alpha": 0.15}
_REJECTED: Style = {"color": COLOURS[0], "marker": "x", "linestyle": ""}


def innovation_plate(result: xr.Dataset, names: Sequence[str], time_name: str) -> Plate:
    """If the filter is right, its standardised innovations are independent standard normals."""
    figure = Figure((10, 7.2), layout="constrained")
    axes = figure.subplot_mosaic("tt;ss;ha", height_ratios=[3, 2, 3])
    axes["s"].sharex(axes["t"])
    for each in axes.values():
        tidy(each)
    times, innovations = result["time"].to_numpy(), result["innovation"].to_numpy()
    rejected = result["rejected"].to_numpy()
    used = np.where(rejected, np.nan, innovations)
    entries = _innovations_over_time(axes["t"], times, innovations, rejected, names)

    statistic, inflation = (
        result[name].to_numpy() for name in ("innovation_statistic", "inflation")
    )
    seen = np.flatnonzero(np.isfinite(statistic))
    # Single values scatter too widely to show a level.
    parts = (
        np.array_split(seen, np.clip(len(seen) // _POOLED, min(len(seen), 10), 200))
        if seen.size
        else []
    )
    middles = [times[part[len(part) // 2]] for part in parts]
    axes["s"].plot(middles, [np.sqrt(statistic[part].mean()) for part in parts], **_LEVEL)
    axes["s"].axhline(1, **_EXPECTED)
    entries += [("their size over that expected", _LEVEL), ("if the filter is right", _EXPECTED)]
    if (inflation > 1).any():
        axes["s"].plot(times[seen], inflation[seen], **_INFLATION)
        entries.append(("inflation", _INFLATION))
    axes["s"].set(xlabel=literal(time_name), ylabel="ratio", ylim=(0, None))
    format_dates(axes["t"], times)
    if (inconsistent := result["inconsistent"].to_numpy()).any():
        for each in axes["t"], axes["s"]:
            across = each.get_xaxis_transform()
            each.fill_between(times, 0, 1, inconsistent, transform=across, lw=0, **_INCONSISTENT)
        entries.append(("inconsistent", _INCONSISTENT | {"lw": 8}))

    _histogram(axes["h"], used[np.isfinite(used)])
    _autocorrelation(axes["a"], used[np.isfinite(used).any(axis=1)])
    legend(figure, entries)
    return Plate("innovations", figure, "They should be independent, and standard normal.")


def _innovations_over_time(
    axes: Axes, times: NDArray[Any], innovations: Array, rejected: Mask, names: Sequence[str]
) -> list[tuple[str, Style]]:
    size = innovations.shape[1]
    rows, components = np.nonzero(np.isfinite(innovations))
    values = innovations[rows, components]
    # Of very many values, an even sample and the largest are drawn.
    drawn = np.arange(len(rows)) % (1 + len(rows) // _MOST_POINTS) == 0
    drawn[np.argsort(-np.abs(values))[: _MOST_POINTS // 20]] = True
    is_rejected = rejected[rows, components]
    groups = [("innovations", ~is_rejected, _DATA | {"color": COLOURS[5]})]
    if len(names) == size <= len(_COLOURS):
        groups = [
            (name, ~is_rejected & (components == index), _DATA | {"color": _COLOURS[index]})
            for index, name in enumerate(names)
        ]
    groups += [("rejected", is_rejected, _REJECTED)] * bool(is_rejected.any())
    for _, chosen, style in groups:
        is_crowded = drawn.sum() > 2000 and style is not _REJECTED
        look: Style = style | {"rasterized": True} | ({"ms": 1.5} if is_crowded else {})
        axes.plot(times[rows[chosen & drawn]], values[chosen & drawn], **look)
    for level in (-2, 2):
        axes.axhline(level, **_EXPECTED)
    if np.abs(values).max(initial=0) > 20:
        axes.set_yscale("symlog", linthresh=5)
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axes.margins(y=0.1)
    axes.set_ylabel("innovation, in deviations")
    return [(name, style) for name, _, style in groups]


def _histogram(axes: Axes, values: Array) -> None:
    reach = float(np.clip(np.abs(values).max(initial=0), 4, 10))
    edges = np.linspace(-reach, reach, int(np.clip(2 * np.sqrt(values.size), 10, 60)))
    counts = np.histogram(np.clip(values, -reach, reach), edges)[0]
    axes.stairs(counts / max(values.size, 1) / np.diff(edges), edges, fill=True, **_BAND)
    x = np.linspace(-reach, reach, 200)
    axes.plot(x, np.exp(-x * x / 2) / np.sqrt(2 * np.pi), **_EXPECTED)
    beyond = "; the outer bins hold all beyond" * bool((np.abs(values) > reach).any())
    axes.set(xlabel=f"innovation{beyond}", ylabel="density")


def _autocorrelation(axes: Axes, values: Array) -> None:
    """Pooled over the components, and about zero, so that a bias shows as well."""
    present, values = np.isfinite(values), np.nan_to_num(values)
    lags = np.arange(1, min(max(len(values) // 4, 2), _MOST_LAGS) + 1)
    pairs = np.array([max((present[lag:] & present[:-lag]).sum(), 1) for lag in lags])
    products = np.array([np.vdot(values[lag:], values[:-lag]) for lag in lags])
    square = np.vdot(values, values) / max(present.sum(), 1)
    axes.bar(lags, products / pairs / (square or 1.0), 0.6, color=COLOURS[5])
    for sign in (-1, 1):
        axes.plot(lags, sign * np.minimum(2 / np.sqrt(pairs), 1), **_EXPECTED)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="lag, in observation times", ylabel="autocorrelation")
