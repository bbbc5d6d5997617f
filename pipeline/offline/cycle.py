"""One analysis of an ensemble on disk, as three rounds of tasks."""

import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from implicitda.filters.bases.local import LocalEnsemble
from implicitda.filters.bases.probing import first_ladder
from implicitda.filters.belief import DivergenceError
from implicitda.filters.offline.whole import Carried, Whole
from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import printable, require
from implicitda.pipeline.batches.process import one_thread
from implicitda.pipeline.config.ensemble import EnsembleOptions
from implicitda.pipeline.offline.carried import (
    NAME,
    finish_carried,
    read_carried,
    read_ledger,
    write_ledger,
)
from implicitda.pipeline.offline.desk import STATISTICS, Desk
from implicitda.pipeline.offline.fields import write_field
from implicitda.pipeline.offline.probes import Probes, cells_of, sample_of
from implicitda.pipeline.offline.tiles import Orders, analyse_tile, halos
from implicitda.pipeline.offline.tiling import Tiling
from implicitda.pipeline.points.located import Located
from implicitda.pipeline.points.rows import Code

Task = Callable[[], None]
Run = Callable[[Iterable[Task]], object]
"""It does all the tasks, in any order and anywhere."""


class Span(NamedTuple):
    """The points that are `chosen` for one analysis, each `leads` steps before it."""

    chosen: Indices
    leads: Array
    steps: range = range(0)


class Members(Protocol):
    """Where a cycle's members come from, and where they go."""

    def reading(self, desk: Desk, row: int) -> Task:
        """It leaves the note `read-<row>`."""

    def sound_rows(self, notes: Sequence[dict[str, Any]]) -> Indices:
        """Each member's own, or another's if it is lost."""

    def writing(self, desk: Desk, row: int, source: int) -> Task:
        """It leaves the note `written-<row>`."""


@dataclass(frozen=True, eq=False)
class Cycle:
    """`fields` is the store of the maps, which has a row for each cycle."""

    filter: LocalEnsemble
    options: EnsembleOptions
    tiling: Tiling
    located: Located
    codes: np.ndarray
    fields: Path
    run: Run

    def tasks(self) -> int:
        return 2 * self.filter.particles + self.tiling.layout.tiles + len(STATISTICS) + 1

    def analyse(
        self, desk: Desk, row: int, span: Span, members: Members, previous: Path | None, after: Path
    ) -> dict[str, Any]:
        """What it found. It goes on from the file `previous`, and leaves its own in `after`."""
        grid, count = self.located.grid, range(desk.members)
        carried, points = self._carried(previous), self.located.scattered(span.chosen, span.leads)
        numbers, sample = sample_of(grid, carried.ladder if self.filter._radius == "auto" else None)
        desk.write("probes", Probes.of(grid, desk.layout, points.matrix, points.leads, numbers))
        first = {f"read-{each}": members.reading(desk, each) for each in count}
        self._do(
            desk,
            ({"read-ledger": partial(read_ledger, desk, previous)} if previous else {}) | first,
        )

        rows = members.sound_rows(notes := [desk.read(name) for name in first])
        readings, sampled = np.split(
            np.transpose([notes[e]["readings"] for e in rows]), [len(points.leads)]
        )
        is_used = self.codes[span.chosen] == Code.USED
        values = np.where(is_used, self.located.rows["value"].to_numpy()[span.chosen], np.nan)
        seen, errors = points.values(readings), self.located.errors[span.chosen]
        require(
            np.isfinite(seen).all(),
            "an operator gives NaN or infinity for some member; correct that",
        )
        whole = Whole(self.filter, carried, points, values, errors, seen, sample, sampled.T)
        with one_thread():
            tiles = self._analysed(desk, whole, rows, previous is not None)

        last = {f"written-{each}": members.writing(desk, each, rows[each]) for each in count}
        maps = {f"written-{e}": partial(write_field, desk, e, self.fields, row) for e in STATISTICS}
        self._do(desk, {"written-ledger": partial(write_ledger, desk)} | maps | last)
        notes = [desk.read(name) for name in last]
        _warn_of_clipping(notes)
        now = points.values(np.transpose([e["readings"][: len(points.leads)] for e in notes]))
        centres = None
        if points.is_asynchronous:
            centres = np.zeros(seen.shape[::-1])
            for each in tiles:
                centres[each["askers"]] = each["centres"]
        carried = whole.learnt(now, analysed := whole.analysed(now, centres))
        finish_carried(desk, carried, after / NAME)
        lost = int((rows != count).sum())
        inflation = sum(each["inflation"] for each in tiles) / grid.size
        return self._found(whole, carried, analysed) | {"lost": lost, "inflation": inflation}

    def _carried(self, previous: Path | None) -> Carried:
        carried = read_carried(previous) if previous else Carried.first(self.filter)
        if self.filter._radius == "auto" and not carried.ladder:
            carried = carried._replace(ladder=first_ladder(self.tiling.geometry))
        return carried.with_kinds(self.located.kinds.names)

    def _do(self, desk: Desk, tasks: dict[str, Task]) -> None:
        """Those that have not left their note."""
        self.run(task for name, task in tasks.items() if not desk.has(name))

    def _analysed(
        self, desk: Desk, whole: Whole, rows: Indices, has_ledger: bool
    ) -> list[dict[str, Any]]:
        grid, points, numbers = self.located.grid, whole.points, range(desk.layout.tiles)
        if left := [each for each in numbers if not desk.has(f"tile-{each}")]:
            asked = cells_of(
                grid, desk.layout, points.nearest[: None if points.is_asynchronous else 0]
            )
            orders = Orders(
                desk, whole.setting, rows, has_ledger, self.options.lower, self.options.upper
            )
            self.run(
                partial(analyse_tile, orders, e)
                for e in halos(desk, self.tiling, whole, asked, left)
            )
        shutil.rmtree(desk.path / "staged", ignore_errors=True)
        notes = [desk.read(f"tile-{each}") for each in numbers]
        if not all(each["is_finite"] for each in notes):
            raise DivergenceError("the analysis is not finite; check the observations' errors")
        for doubt in self._of_constant_cells(np.sum([each["constant"] for each in notes], axis=0)):
            warnings.warn(doubt, stacklevel=1)
        return notes

    def _of_constant_cells(self, counts: Indices) -> Iterator[str]:
        for layers, count in zip(self.located.grid._layers.values(), counts, strict=True):
            name = printable(layers.name)
            if count == layers.size:
                yield f"{name} is the same in all members, so no observation can change it"
            elif count > layers.size / 50 and layers.is_active.all():
                yield (
                    f"{count / layers.size:.0%} of the cells of {name} are the same in all "
                    "members. If those are land, give [ensemble] a mask, or they spoil the points "
                    "beside them"
                )

    def _found(self, whole: Whole, carried: Carried, analysed: Array) -> dict[str, Any]:
        mean, spread = whole.seen.mean(axis=0), whole.seen.std(axis=0, ddof=1)
        points = {"forecast": mean, "forecast_std": spread, "error": whole.errors}
        points |= {"analysis": analysed, "is_rejected": whole.is_rejected}
        found: dict[str, Any] = {"points": points, "log_likelihood": whole.log_likelihood}
        if self.filter._parts.relaxation:
            found["relaxation"] = carried.relaxation
        if self.filter._radius == "auto":
            found["radius"] = whole.setting.reaches[0].radius
        if self.filter.learn:
            scales = carried.error_scales(names := self.located.kinds.names)
            found["scales"] = dict(zip(names, scales.T, strict=True))
        return found


def _warn_of_clipping(notes: Sequence[dict[str, Any]]) -> None:
    for name in notes[0]["clipped"]:
        if count := sum(each["clipped"][name] for each in notes):
            warnings.warn(
                f"{count:,} analysed values of {printable(name)} lay beyond the range of its "
                "packing, and were put at its edge; to avoid that, store it as float",
                stacklevel=1,
            )
