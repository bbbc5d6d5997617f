"""The figure of a convergence study."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from implicitda.pipeline.report.style import COLOURS, Plate, literal, logarithmic, panels


def convergence_plates(table: pd.DataFrame) -> Iterator[Plate]:
    parts = list(table[table["mean"] > 0].groupby("refinement", sort=False))
    if not parts:
        return
    figure, axes = panels(len(parts), 2, 5.0, 3.6)
    for each, (name, part) in zip(axes, parts, strict=True):
        bars = np.minimum(2 * part["standard_error"].fillna(0), 0.9 * part["mean"])
        each.errorbar(part["value"], part["mean"], bars, marker="o", capsize=2, color=COLOURS[5])
        rate, lost = part["fitted_rate"].iloc[0], part["diverged"].sum()
        title = f"{name}" + ("" if np.isnan(rate) else f": fitted order {rate:.2f}")
        each.set_title(title + (f", {lost} diverged" if lost else ""), fontsize=10)
        each.set(xlabel=literal(part["parameter"].iloc[0]), ylabel="mean relative error")
        logarithmic(each.xaxis)
        logarithmic(each.yaxis)
    caption = "Error against the reference on the same Brownian path, with two standard errors."
    yield Plate("convergence", figure, caption)
