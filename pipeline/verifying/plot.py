"""The figures of a verification: the paired differences, and the scores by lead time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from implicitda.pipeline.report.style import (
    Plate,
    Style,
    legend,
    literal,
    logarithmic,
    panels,
    series_styles,
)
from implicitda.pipeline.verifying.comparison import POOLED

_MOST_PLATFORMS, _MOST_TESTS, _MOST_FORECASTERS = 6, 8, 30
_BASELINES: dict[str, Style] = {
    "persistence": {"color": "0.55", "linestyle": "--", "marker": "."},
    "climatology": {"color": "0.55", "linestyle": ":", "marker": "x"},
}


def plates(table: pd.DataFrame, leading: pd.DataFrame) -> Iterator[tuple[str, Plate]]:
    """`leading` has each test's rows for all platforms together."""
    shown = table["forecaster"].unique()[:_MOST_FORECASTERS]
    table, leading = (each[each["forecaster"].isin(shown)] for each in (table, leading))
    styles = series_styles(list(table["forecaster"]), list(table["method"])) | _BASELINES
    if leading["relative_crps"].notna().any():
        yield "Which is best", _differences(leading.dropna(subset="relative_crps"), styles)
    forecasts = table[(table["lead"] > 0) & table["crps"].notna()]
    if len(forecasts):
        yield "By lead time", _by_lead(forecasts, styles)


def _differences(table: pd.DataFrame, styles: dict[str, Style]) -> Plate:
    tests, names = (
        list(table.groupby("test", sort=False))[:_MOST_TESTS],
        list(table["forecaster"].unique()),
    )
    figure, axes = panels(len(tests), 3, 3.6, 0.9 + 0.3 * len(names), sharey=True)
    for each, (test, own) in zip(axes, tests, strict=True):
        numbers = own[["relative_crps", "lower", "upper"]].to_numpy(float)
        ends = numbers[~own["forecaster"].isin(_BASELINES)]
        reach = 1.2 * np.abs(ends - 1).max(where=np.isfinite(ends), initial=0.05)
        low, high = 1 - min(reach, 1), 1 + reach
        for name, (mean, lower, upper) in zip(own["forecaster"], numbers, strict=True):
            colour, row, place = styles[name]["color"], names.index(name), np.clip(mean, low, high)
            each.plot(np.clip([lower, upper], low, high), [row, row], color=colour)
            marker = "o" if place == mean else "<>"[int(mean > 1)]
            each.plot(place, row, color=colour, marker=marker, clip_on=False)
            if place != mean:
                side = "right" if mean > 1 else "left"
                each.text(place, row - 0.15, f"{mean:,.2f}", ha=side, fontsize=8)
        each.axvline(1, color="black", lw=0.8)
        each.set(title=literal(str(test)), xlim=(low, high), xlabel="relative CRPS")
        each.set_yticks(range(len(names)), [literal(name) for name in names])
        each.set_ylim(len(names) - 0.5, -0.8)
    caption = (
        "Each forecaster's CRPS over that of the lowest filter, with a paired 95% interval that "
        "allows for correlation in time. One whose interval reaches 1 is tied. Leads are in "
        "model steps."
    )
    return Plate("differences", figure, caption)


def _by_lead(table: pd.DataFrame, styles: dict[str, Style]) -> Plate:
    platforms = list(table.groupby("platform", sort=False))[:_MOST_PLATFORMS]
    figure, axes = panels(3 * len(platforms), 3, 3.6, 2.5, sharex=True)
    titles = {"rmse": "RMSE", "crps": "CRPS", "coverage": "share in the 95% interval"}
    for number, (platform, own) in enumerate(platforms):
        for each, (score, title) in zip(axes[3 * number :], titles.items(), strict=False):
            for name, rows in own.groupby("forecaster", sort=False):
                each.plot(rows["lead"], rows[score], **styles[str(name)])
            each.set_ylabel(title)
            if score == "coverage":
                each.axhline(0.95, color="black", lw=0.8)
            elif own[score].max() > 5 * own[score].min():
                logarithmic(each.yaxis)
        axes[3 * number].set_title(literal(str(platform)) * (platform != POOLED), loc="left")
    for each in axes[-3:]:
        each.set_xlabel("lead, in model steps")
    legend(figure, [(name, styles[name]) for name in table["forecaster"].unique()])
    return Plate(
        "leads", figure, "The forecasts of the observed values, by how far ahead they were made."
    )
