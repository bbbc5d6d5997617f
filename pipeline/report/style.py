"""What all figures share: colours, axes, legends and saving."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator
from numpy.typing import NDArray

from implicitda.filters.registry import FILTERS
from implicitda.pipeline.store.folder import write_file

# Okabe and Ito's palette without its yellow, then Paul Tol's muted colours. Markers differ too.
COLOURS = (
    *("#D55E00", "#E69F00", "#CC79A7", "#009E73", "#555555", "#0072B2", "#56B4E9"),
    *("#332288", "#999933", "#882255", "#44AA99", "#AA4499", "#117733"),
)
Style = dict[str, Any]

_MARKERS = "osD^vPX<>ph*d"
_LINES = ("-", "--", ":", "-.")
_LONGEST_LABEL = 44
_DPI = 120
_NO_LAYOUT: Any = {"figure.autolayout": False, "figure.constrained_layout.use": False}


@dataclass(frozen=True)
class Picture:
    """A plate as it is stored."""

    stem: str
    caption: str
    png: bytes
    pdf: bytes

    def save(self, folder: Path) -> None:
        write_file(folder / f"{self.stem}.png", self.png)
        write_file(folder / f"{self.stem}.pdf", self.pdf)


@dataclass(frozen=True)
class Plate:
    """A figure, with the stem of its file names and its caption."""

    stem: str
    figure: Figure
    caption: str

    def drawn(self) -> Picture:
        png, pdf = io.BytesIO(), io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a label in another script
            # With an engine in place, each save would first draw the figure once more.
            self.figure.set_dpi(_DPI)
            if engine := self.figure.get_layout_engine():
                engine.execute(self.figure)
            with matplotlib.rc_context(_NO_LAYOUT):
                self.figure.set_layout_engine(None)
            self.figure.savefig(png, format="png", dpi=_DPI)
            self.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return Picture(self.stem, self.caption, png.getvalue(), pdf.getvalue())


def shortened(text: str, length: int = _LONGEST_LABEL) -> str:
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def literal(text: str, length: int = _LONGEST_LABEL) -> str:
    """Users' text, cut in the middle if long, and never read as mathematics."""
    return shortened(text, length).replace("$", r"\$")


def series_styles(series: Sequence[str], methods: Sequence[str]) -> dict[str, Style]:
    """A filter has one colour in every study; its variants differ in line and marker."""
    order = list(dict.fromkeys([*FILTERS, *methods]))
    styles, variants = {}, dict.fromkeys(order, 0)
    for name, method in dict(zip(series, methods, strict=True)).items():
        index, variant = order.index(method), variants[method]
        styles[name] = {
            "color": COLOURS[index % len(COLOURS)],
            "marker": _MARKERS[(index + 3 * variant) % len(_MARKERS)],
            "linestyle": _LINES[variant % len(_LINES)],
        }
        variants[method] += 1
    return styles


def panels(
    count: int, columns: int = 4, width: float = 4.4, height: float = 3.3, **shared: Any
) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((max(width * columns, 7.5), height * rows + 0.8), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in axes[count:]:
        unused.remove()
    for each in axes[:count]:
        tidy(each)
    return figure, axes[:count]


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)


def logarithmic(axis: XAxis | YAxis) -> None:
    """A log scale with plain numbers, and enough of them. Call it after plotting."""
    axes = axis.axes
    assert axes is not None
    smallest, largest = axis.get_data_interval()
    if largest <= 0:
        return
    if smallest > 0.99 * largest:
        axes.set(**{f"{axis.axis_name}lim": (smallest / 1.5, largest * 1.5)})
    axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    decades = abs(np.log10(high / low))
    if decades < 0.6:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())
    else:
        subs = (1.0, 2.0, 5.0) if decades < 1.8 else (1.0, 3.0) if decades < 2.5 else (1.0,)
        axis.set_major_locator(LogLocator(subs=subs))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def legend(
    figure: Figure, entries: Sequence[tuple[str, Style]], length: int = _LONGEST_LABEL
) -> None:
    """Below the panels, where it can cover nothing."""
    names = [literal(name, length) for name, _ in entries]
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, names)))))
    rows = -(-len(names) // columns)
    figure.set_figheight(figure.get_figheight() + 0.22 * rows)
    handles = [Line2D([], [], **style) for _, style in entries]
    drawn = figure.legend(
        handles,
        [f" {name}" for name in names],  # a leading underscore would hide the entry
        loc="outside lower center",
        ncols=-(-len(names) // rows),
        fontsize=9,
    )
    drawn.set_frame_on(False)


def format_dates(axes: Axes, times: NDArray[Any]) -> None:
    if times.dtype.kind == "M":
        locator = axes.xaxis.get_major_locator()
        axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
