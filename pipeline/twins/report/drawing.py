"""Drawing a study's cells, each in its filter's style."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from implicitda.pipeline.report.style import Style, legend, literal, series_styles, shortened
from implicitda.pipeline.twins.report.results import FAULTS, Results, describe_faults

_MOST_LINES = 16
_LONGEST_LABEL = 84


class Drawing:
    """A study's results with the style of each filter."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.styles = series_styles(results.grid.series, results.grid.columns["method"])

    def style(self, row: int, **changes: Any) -> Style:
        return self.styles[self.results.grid.series[row]] | changes

    def label(self, row: int) -> str:
        return _joined(self.results.name(row), self.results.faults(row))

    def cell_legend(self, figure: Figure, rows: Sequence[int], *more: Any) -> None:
        """Cells that differ only in their condition share an entry, and add up their faults."""
        alike: dict[str, list[int]] = {}
        for row in rows:
            alike.setdefault(self.results.name(row), []).append(row)
        entries = [
            (
                _joined(name, describe_faults(self.results.cells.loc[same])),
                self.style(same[0], marker=""),
            )
            for name, same in alike.items()
        ]
        legend(figure, [*more, *entries], _LONGEST_LABEL)

    def series_legend(self, figure: Figure, cells: pd.DataFrame) -> None:
        series = list(cells.groupby("_series", sort=False))[:_MOST_LINES]
        entries = [
            (_joined(str(name), describe_faults(part)), self.styles[str(name)])
            for name, part in series
        ]
        legend(figure, entries, _LONGEST_LABEL)

    def curves(
        self, axes: Axes, cells: pd.DataFrame, x: str, y: str, bars: Any = None, scale: float = 1
    ) -> None:
        """A line for each filter through its particle counts, on log axes."""
        cells = cells.assign(_bar=0.0 if bars is None else bars.fillna(0))
        for name, part in list(cells.groupby("_series", sort=False))[:_MOST_LINES]:
            part, style = part.sort_values("particles"), self.styles[str(name)]
            places, values, bar = (part[name].to_numpy() for name in (x, y, "_bar"))
            values, bar = scale * values, scale * bar
            reach = [np.minimum(bar, 0.9 * values), bar]
            axes.errorbar(
                places, values, reach, capsize=2 * (bars is not None), lw=1.2, ms=5, **style
            )
            lossy = part[list(FAULTS)].to_numpy().any(axis=1)
            hollow: Style = style | {"linestyle": "", "mfc": "white", "zorder": 5}
            axes.plot(places[lossy], values[lossy], ms=6, **hollow)

    def dots(self, axes: Axes, rows: Sequence[int], values: Any, bars: Any) -> None:
        """A labelled line for each cell."""
        for place, (row, value, bar) in enumerate(zip(rows, values, bars, strict=True)):
            axes.errorbar(value, place, xerr=np.nan_to_num(bar), capsize=2, **self.style(row))
        axes.set_yticks(
            range(len(rows)), [literal(self.label(row), _LONGEST_LABEL) for row in rows], fontsize=9
        )
        axes.set_ylim(len(rows) - 0.5, -0.5)


def _joined(name: str, faults: str) -> str:
    """A long name is cut, and the counts never are."""
    return shortened(name, 36) + f", {faults}" if faults else shortened(name)
