"""The figure of a convergence study."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from implicitda.pipeline.report.style import (
    COLOURS,
    Plate,
    Style,
    legend,
    literal,
    logarithmic,
    panels,
)

_MEAN: Style = {"color": COLOURS[0], "marker": "s", "linestyle": "--"}
_MEDIAN: Style = {"color": COLOURS[5], "marker": "o"}


def convergence_plates(table: pd.DataFrame) -> Iterator[Plate]:
    parts = list(table[table["mean"] > 0].groupby("refinement", sort=False))
    if not parts:
        return
    figure, axes = panels(len(parts), 2, 5.0, 3.6)
    for each, (name, part) in zip(axes, parts, strict=True):
        bars = np.minimum(2 * part["standard_error"].fillna(0), 0.9 * part["mean"])
        each.errorbar(part["value"], part["mean"], bars, capsize=2, **_MEAN)
        each.plot(part["value"], part["median"], **_MEDIAN)
        lost = part["diverged"].sum()
        each.set_title(f"{name}" + (f", {lost} runs diverged" if lost else ""), fontsize=10)
        each.set(xlabel=literal(part["parameter"].iloc[0]), ylabel="relative error")
        logarithmic(each.xaxis)
        logarithmic(each.yaxis)
    legend(figure, [("mean, with two standard errors", _MEAN), ("median", _MEDIAN)])
    caption = "Error against the reference on the same Brownian path, less the runs that diverged."
    yield Plate("convergence", figure, caption)
