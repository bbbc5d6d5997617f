"""The plot of what was learnt, over time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from implicitda.pipeline.report.style import COLOURS, Plate, format_dates, literal, panels

_MOST_PARAMETERS, _MOST_LINES = 12, 40
_LABELS = {
    "observation_error_scale": "Observation errors,\ntimes the stated",
    "noise_scale": "Noise,\ntimes the stated",
    "added_noise": "Noise added\nto a step",
    "bias": "Bias of a step",
}


def learnt_plate(result: xr.Dataset, time_name: str) -> Plate | None:
    names = [each for each in _LABELS if each in result]
    count = min(result.sizes.get("parameter", 0), _MOST_PARAMETERS)
    if not (names or count):
        return None
    columns, times = 1 + (len(names) + count > 3), result["time"].to_numpy()
    figure, axes = panels(
        len(names) + count, columns, 9.0 if columns == 1 else 5.5, 2.2, sharex=True
    )
    for index, each in enumerate(axes[:count]):
        ends = (result[f"parameter_{e}"][:, index].to_numpy() for e in ("mean", "lower", "upper"))
        _banded(each, times, *ends)
        each.set_ylabel(literal(str(result["parameter"].values[index]), 24))
    for name, each in zip(names, axes[count:], strict=True):
        values, std = (result[e].to_numpy().reshape(len(times), -1) for e in (name, f"{name}_std"))
        order = values[-1].argsort()
        lines = order[np.unique(np.linspace(0, len(order) - 1, _MOST_LINES).astype(int))]
        each.plot(times, values[:, lines], color="0.6", lw=0.5)
        mean, width = values[:, order[len(order) // 2]], 2 * std[:, order[len(order) // 2]]
        _banded(
            each,
            times,
            mean,
            np.maximum(mean - width, -np.inf if name == "bias" else 0),
            mean + width,
        )
        each.set_ylabel(_LABELS[name])
    for each in axes[-columns:]:
        each.set_xlabel(literal(time_name))
        each.tick_params(labelbottom=True)
    format_dates(axes[0], times)
    caption = (
        "What had been learnt by each time, with its 95% interval. Of several components or "
        "variables, the one that ends in the middle is in colour, and others are grey."
    )
    return Plate("learnt", figure, caption)


def _banded(
    axes: Axes, times: np.ndarray, mean: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    axes.fill_between(times, low, high, color=COLOURS[5], alpha=0.25, lw=0)
    axes.plot(times, mean, color=COLOURS[5], lw=1.3)
