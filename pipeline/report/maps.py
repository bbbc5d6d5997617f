"""Drawing a field whose positions are in a plane."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from implicitda.models.arrays import Array, Mask

_INCHES = 2.9


@dataclass(frozen=True, eq=False)
class Plane:
    """The variables that are `placed`, at `x` and `y`. Some positions have as many as `layers`.

    The cells of a curvilinear mesh have a `shape`.
    """

    x: Array
    y: Array
    placed: Mask
    layers: int = 1
    shape: tuple[int, ...] | None = None

    @classmethod
    def of(cls, x: Array, y: Array) -> "Plane | None":
        """None if no variable has a position. Of several at one, the first is drawn."""
        [rows], placed = np.isfinite(x).nonzero(), np.zeros(len(x), bool)
        _, firsts, counts = np.unique(x[rows] + 1j * y[rows], return_index=True, return_counts=True)
        placed[rows[firsts]] = True
        return cls(x[placed], y[placed], placed, int(counts.max())) if rows.size else None

    @classmethod
    def of_mesh(cls, x: Array, y: Array) -> "Plane":
        """One that has a break in it is drawn as dots."""
        placed = np.isfinite(x + y).ravel()
        is_whole = x.ndim == 2 and min(x.shape) > 1 and placed.all()
        is_whole = is_whole and all(
            np.abs(np.diff(x, axis=e)).max() < np.ptp(x) / 2 for e in (0, 1)
        )
        return cls(x.ravel()[placed], y.ravel()[placed], placed, 1, x.shape if is_whole else None)

    def figure(self, rows: int, columns: int) -> tuple[Figure, Any]:
        shape = float(np.clip((np.ptp(self.y) or 1.0) / (np.ptp(self.x) or 1.0), 0.4, 1.5))
        size = columns * _INCHES + 0.8, rows * (_INCHES * shape - 0.1) + 1.3
        figure = Figure(size, layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)

    def draw(
        self, axes: Sequence[Axes], fields: Sequence[Array], label: str, is_signed: bool = False
    ) -> None:
        """On one colour scale, which diverges from zero if the values lie on both sides of it."""
        fields = [each[self.placed] for each in fields]
        values = np.concatenate(fields)
        low, high = np.quantile(
            finite if (finite := values[np.isfinite(values)]).size else 0.0, [0.001, 0.999]
        )
        look: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high, "rasterized": True}
        if low < 0 < high or is_signed:
            most = max(-low, high) or 1.0
            look |= {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
        label += f"\nthe first of {self.layers} at each position" * (self.layers > 1)
        (xs, columns), (ys, rows) = (np.unique(e, return_inverse=True) for e in (self.x, self.y))
        is_grid = min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 4 * len(self.x)
        for each, field in zip(axes, fields, strict=True):
            drawn: Any
            if is_grid:
                grid = np.full((len(ys), len(xs)), np.nan)
                grid[rows, columns] = field
                drawn = each.pcolormesh(xs, ys, grid, **look)
            elif self.shape:
                with warnings.catch_warnings(action="ignore"):  # that the cells' edges are guessed
                    drawn = each.pcolormesh(
                        *(e.reshape(self.shape) for e in (self.x, self.y, field)), **look
                    )
            else:
                size = np.clip(30_000 / len(field), 0.5, 60)
                drawn = each.scatter(self.x, self.y, size, field, linewidths=0, **look)
            each.tick_params(labelsize=8)
            each.set_facecolor("0.8")
        figure = axes[0].get_figure()
        assert figure is not None
        figure.colorbar(
            drawn,
            ax=list(axes),
            location="bottom",
            label=label,
            aspect=15,
            fraction=0.3 / len(axes),
        )
