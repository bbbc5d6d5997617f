"""A stored study, arranged for comparing its filters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit

from implicitda.models.arrays import Array
from implicitda.pipeline.moments import mean, standard_error
from implicitda.pipeline.store.layout import Status
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.twins.labels import Grid

FAULTS = ("diverged", "inconsistent", "failed")
"""The counts that go beside every statistic. Only inconsistent runs are part of it."""
LEFT_OUT = ("diverged", "failed")

_MOST_FIELDS = 4
_MOST_CELLS = 30
_MOST_SERIES = 10
_SAMPLED_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Metric:
    """What filters are ranked by: the `array` in the store, and its columns in the summary."""

    array: str
    mean: str
    standard_error: str
    title: str
    scale: float
    unit: str

    def text(self, value: float) -> str:
        return f"{self.scale * value:.3g}{self.unit}"

    def axis(self, field: str) -> str:
        return f"{self.title} in {field}" + (f" ({self.unit})" if self.unit else "")


FINAL_ERROR = Metric("error", "mean", "standard_error", "final relative error", 100, "%")
TIME_MEAN = Metric("rmse", "rmse", "rmse_standard_error", "time-mean RMSE", 1, "")


@dataclass(frozen=True)
class Difference:
    """The mean difference over the twins that both cells finished, and its 95% half-width."""

    mean: float
    half_width: float
    pairs: int

    @property
    def is_clear(self) -> bool:
        """Whether the interval leaves out zero. With fewer than two pairs there is none."""
        return abs(self.mean) > self.half_width


class Results:
    """`cells` has a row for each cell with a finished run; `table` one for each cell and field."""

    def __init__(self, store: Store, status: NDArray[np.int8], table: pd.DataFrame) -> None:
        self.store, self.status = store, status
        self.grid = grid = Grid.of(store.attributes["cells"])
        self.all_fields: list[str] = store.read("field").tolist()
        self.fields = self.all_fields[:_MOST_FIELDS]
        self.metric = TIME_MEAN if store.attributes["config"]["burn_in"] else FINAL_ERROR
        rows = table.index.to_numpy()
        conditions = np.array([grid.condition(row) for row in range(store.rows)], dtype=object)
        self.table = table.assign(
            _series=np.array(grid.series, dtype=object)[rows], _condition=conditions[rows]
        )
        scored = self.table[self.table["mean"].notna()]
        self.cells = scored[scored["field"] == self.fields[0]]

    @cached_property
    def conditions(self) -> list[str]:
        return list(self.cells["_condition"].unique())

    @cached_property
    def reference(self) -> str:
        """The condition that is shown in detail: the longest gap among the best covered."""
        groups = self.cells.groupby("_condition", sort=False)["gap"]
        sizes, gaps = groups.size(), groups.first()
        return str(gaps[sizes == sizes.max()].idxmax())

    def at(self, condition: str, field: str) -> pd.DataFrame:
        table = self.table
        chosen = (table["_condition"] == condition) & (table["field"] == field)
        return table[chosen & table["mean"].notna()]

    def compared(self, field: str) -> pd.DataFrame:
        """The reference condition's cells, best first."""
        return self.at(self.reference, field).sort_values(self.metric.mean).head(_MOST_CELLS)

    def leaders(self, condition: str) -> list[int]:
        """Each filter's cell with the most particles."""
        cells = self.at(condition, self.fields[0])
        return list(cells.groupby("_series", sort=False)["particles"].idxmax())[:_MOST_SERIES]

    def best(self, condition: str, field: str) -> int:
        """The lowest error, among the cells that lost the smallest share of their runs."""
        cells = self.at(condition, field)
        share = cells["diverged"] / cells["twins"]
        return int(cells[share == share.min()][self.metric.mean].idxmin())

    @cached_property
    def hardest_field(self) -> str:
        return max(self.all_fields, key=lambda field: self.at(self.reference, field)["mean"].min())

    def name(self, row: int) -> str:
        has_particles = "particles" in self.store.attributes["cells"][row]["options"]
        count = self.grid.columns["particles"][row]
        return self.grid.series[row] + (f" ({count})" if has_particles else "")

    def faults(self, row: int, kinds: Sequence[str] = FAULTS) -> str:
        """The note that goes beside a cell's statistics."""
        return describe_faults(self.cells.loc[[row]], kinds)

    def tied(self, condition: str, field: str) -> list[int]:
        """The cell with the lowest error, and then those that the twins cannot tell from it."""
        best = self.best(condition, field)
        others = self.at(condition, field).sort_values(self.metric.mean).index.drop([best])
        return [best, *(row for row in others if not self.difference(row, best, field).is_clear)]

    def values(self, array: str, row: int) -> NDArray[Any]:
        """`array` for the runs that are done; for the first of them only, if it is large."""
        per_run = int(np.prod(self.store.array(array).shape[2:]))
        done = np.flatnonzero(self.status[row] == Status.DONE)[
            : max(1, _SAMPLED_NUMBERS // per_run)
        ]
        return self.store.runs(array, row, self.status[row, : done[-1] + 1])[done]

    def difference(self, row: int, other: int, field: str) -> Difference:
        both = (self.status[[row, other]] == Status.DONE).all(axis=0)
        first, second = (
            self.store.runs(self.metric.array, each, self.status[each])[both]
            for each in (row, other)
        )
        return paired(
            first[:, self.all_fields.index(field)], second[:, self.all_fields.index(field)]
        )

    def kept_twin(self, rows: Sequence[int]) -> tuple[int, list[int]]:
        """The stored twin that most of `rows` finished, and those rows."""
        kept = min(self.store.array("truth").shape[1], self.store.twins)
        done = self.status[rows, :kept] == Status.DONE
        twin = int(done.sum(axis=0).argmax())
        finished = (row for row, flag in zip(rows, done[:, twin], strict=True) if flag)
        return twin, [
            row for row in finished if np.isfinite(self.store.read("truth", (row, twin, 0)))
        ]


def paired(first: Array, second: Array) -> Difference:
    differences = first - second
    count = len(differences)
    half_width = stdtrit(max(count - 1, 1), 0.975) * standard_error(differences)
    return Difference(float(mean(differences)), float(half_width), count)


def describe_faults(cells: pd.DataFrame, kinds: Sequence[str] = FAULTS) -> str:
    return ", ".join(f"{cells[kind].sum()} {kind}" for kind in kinds if cells[kind].any())
