"""From an ensemble of files and some points to a folder of analysed members.

All work happens in a private folder that is named for its settings. It has each finished cycle's
findings, and the latest one's members. Only at the end do those move to where users look.
"""

import hashlib
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from implicitda.filters.belief import DivergenceError
from implicitda.models.errors import require
from implicitda.models.stepping.timeline import Timeline
from implicitda.pipeline.config.changes import (
    changed_values,
    refuse_changes,
    sources_of,
    with_sources,
)
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.grids.ensemble import Survey
from implicitda.pipeline.grids.restart import size_and_date
from implicitda.pipeline.offline.carried import NAME
from implicitda.pipeline.offline.config import Offline
from implicitda.pipeline.offline.cycle import Cycle, Members, Run, Task
from implicitda.pipeline.offline.desk import AFTER_THE_MEMBERS, Desk
from implicitda.pipeline.offline.fields import make_fields, write_store
from implicitda.pipeline.offline.forecasts import Forecasts, Given
from implicitda.pipeline.offline.plan import Plan
from implicitda.pipeline.offline.result import result_of
from implicitda.pipeline.offline.tiling import Tiling
from implicitda.pipeline.store.folder import Folder, provenance, writing
from implicitda.pipeline.store.records import read_records, write_records

KIND, MEMBERS = "analysis", "members"

Workers = Callable[[int], AbstractContextManager[Run]]
"""It gets the largest number of tasks that can run at once."""


@dataclass(frozen=True, eq=False)
class Job:
    """`previous` is the file that an earlier analysis left."""

    task: Offline
    survey: Survey
    plan: Plan
    folder: Folder
    previous: Path | None = None

    def run(
        self,
        workers: Workers,
        advance: Callable[[int, int], None],
        finish: Callable[[], object],
        overwrite: bool,
        accept_edits: bool = False,
    ) -> int:
        """How many cycles were done before. `finish` is called while the folder is still ours."""
        self._check_inputs_are_elsewhere()
        self.folder.check_usable(KIND)
        with self.folder.locked() as token:
            stored = self.folder.check_usable(KIND) or {}
            with within(self.folder.path):
                done, sources = self._resumed(stored, overwrite, accept_edits)
            self.folder.write_note("begun", sources | {"kind": KIND, "settings": self._settings})
            self._tidy(keep=stored.get("settings"))
            if done < len(self.plan.spans) or self._after(done).exists():
                self._cycle(done, token, workers, advance)
                self._hand_over(stored, sources)
            self._tidy()
            self.folder.drop_note("rows")
            finish()
        return done

    def _check_inputs_are_elsewhere(self) -> None:
        for path in filter(None, [*(each.path for each in self.survey.members), self.previous]):
            require(
                not path.resolve().is_relative_to(self.folder.path.resolve()),
                f"{path} lies in --out, whose files get replaced; give each analysis its own --out",
            )
            require(
                not self.folder.path.resolve().is_relative_to(path.resolve()),
                f"--out lies in the member {path}; choose another",
            )

    @cached_property
    def _stamps(self) -> dict[str, list[int]]:
        files = {each.name: each.path for each in self.survey.members}
        files |= {"--previous": self.previous} if self.previous else {}
        if name := self.task.ensemble.coordinates:
            files["coordinates"] = self.task.config.folder / Path(name).expanduser()
        return {name: list(size_and_date(path)) for name, path in files.items()}

    @cached_property
    def _settings(self) -> str:
        config = self.task.resolved() | {"data": None, "filters": self.task.spec.settings}
        return hashlib.sha256(canonical([config, self._stamps]).encode()).hexdigest()[:16]

    @property
    def _work(self) -> Path:
        return self.folder.private / "work" / self._settings

    def _found(self, row: int) -> Path:
        return self._work / "found" / f"{row}.npz"

    def _after(self, cycles: int) -> Path:
        """The members and the carried file after so many, until they are handed over."""
        return self._work / f"after-{cycles}"

    def _resumed(
        self, stored: dict[str, Any], overwrite: bool, accept_edits: bool
    ) -> tuple[int, dict[str, Any]]:
        """The cycles that need not be done again, and the record of the user's code."""
        digests, done, begun = self.plan.digests, 0, self.folder.note("begun")
        while self._found(done).exists():
            done += 1
        is_same = done <= len(digests) and (
            not done or read_records(self._found(done - 1))["digest"] == digests[done - 1]
        )
        is_ours = stored.get("settings") == self._settings
        if stored and not overwrite:
            refuse_changes(
                self._changes(stored)
                if not is_ours
                else ["the data"] * (stored["inputs"] not in digests),
                "pass --overwrite, ",
            )
        now = sources_of(self.task.plugins)
        before = begun if begun.get("settings") == self._settings else stored if is_ours else None
        sources = with_sources(before, now, accept_edits or overwrite, "--overwrite")
        is_edited = (
            before is not None and not accept_edits and before["sources"] != sources["sources"]
        )
        is_handed_over = is_ours and is_same and done and stored["inputs"] == digests[done - 1]
        has_members = self._after(done).exists() or (
            is_handed_over and (self.folder.path / MEMBERS).is_dir()
        )
        if is_same and not is_edited and (has_members or not done):
            return done, sources
        shutil.rmtree(self._work, ignore_errors=True)
        return 0, with_sources(None, now, False)

    def _changes(self, stored: dict[str, Any]) -> list[str]:
        before, now = stored["config"], self.task.resolved()
        tables = [(f"{e}.", before.get(e, {}), now.get(e, {})) for e in ("ensemble", "model")]
        tables += [("", before["filters"][0], now["filters"][0])]
        found = [each for table in tables for each in changed_values(*table)]
        files = stored["members"].keys() | self._stamps.keys()
        found += [
            f"the file {e}"
            for e in sorted(files)
            if stored["members"].get(e) != self._stamps.get(e)
        ][:5]
        return found or ["the config"]

    def _tidy(self, keep: str | None = None) -> None:
        for each in self._work.parent.glob("*"):
            if each.name not in (keep, self._settings):
                shutil.rmtree(each, ignore_errors=True)

    @cached_property
    def _tiling(self) -> Tiling:
        options = self.task.ensemble
        return Tiling.of(self.survey, options.tile, options.mask is not None, self._work / "layout")

    def _cycle(
        self, done: int, token: str, workers: Workers, advance: Callable[[int, int], None]
    ) -> None:
        plan, tiling, count = self.plan, self._tiling, len(self.survey.members)
        if done == len(plan.spans):
            return
        self._check_room()
        started = total = 0
        make_fields(
            fields := self._work / "fields.zarr", self.survey.grid, tiling.layout, len(plan.spans)
        )

        def counted(tasks: Iterable[Task]) -> Iterator[Task]:
            nonlocal started
            for task in tasks:
                advance(min(started, total - 1), total)
                started += 1
                yield task

        with workers(max(count, tiling.layout.tiles)) as run:
            given = self.task.filter, self.task.ensemble, tiling, plan.located, plan.codes, fields
            cycle = Cycle(*given, lambda tasks: run(counted(tasks)))
            total = len(plan.spans) * cycle.tasks()
            for row in range(done, len(plan.spans)):
                self.folder.write_note("rows", {"done": row, "total": len(plan.spans)})
                started = row * cycle.tasks()
                self._one(
                    cycle, row, Desk(self.folder, token, self._desk(row), tiling.layout, count)
                )

    def _desk(self, row: int) -> Path:
        """Whatever else an earlier run left of this cycle goes."""
        own = self._work / f"cycle-{self.plan.digests[row][:16]}"
        left = [*self._work.glob("cycle-*"), *own.glob("*ing-*"), *own.rglob("*.partial")]
        left += [
            e
            for e in self._work.glob("after-*")
            if e not in (self._after(row), *[self._after(row + 1)] * own.exists())
        ]
        for each in (each for each in left if each != own):
            shutil.rmtree(each, ignore_errors=True) if each.is_dir() else each.unlink(
                missing_ok=True
            )
        return own

    def _one(self, cycle: Cycle, row: int, desk: Desk) -> None:
        task, span, after = self.task, self.plan.spans[row], self._after(row + 1)
        before = self._after(row) if self._after(row).exists() else self.folder.path
        members: Members = Given(self.survey.members, after / MEMBERS)
        if task.command and task.model:
            timeline = Timeline(task.command.time_step, task.model.value_of("inputs"))
            given = task.command, timeline, task.seed, span.steps
            members = Forecasts(*given, before / MEMBERS if row else None, after / MEMBERS)
        try:
            found = cycle.analyse(
                desk, row, span, members, before / NAME if row else self.previous, after
            )
        except DivergenceError:  # its cause may be mended without a change to the config
            shutil.rmtree(desk.path, ignore_errors=True)
            raise
        write_records(self._found(row), found | {"digest": self.plan.digests[row]})
        for each in (desk.path, self._after(row)):
            shutil.rmtree(each, ignore_errors=True)

    def _check_room(self) -> None:
        layout, count = self._tiling.layout, len(self.survey.members)
        one = int(layout.starts()[-1].sum()) * layout.precision.itemsize
        files = sum(self._stamps[each.name][0] for each in self.survey.members)
        tiles, maps = one * (count + len(AFTER_THE_MEMBERS)), one * len(AFTER_THE_MEMBERS)
        needed = tiles + max(tiles, files + maps) + (files + tiles + maps) * bool(self.task.command)
        held = size_and_date(self._work)[0]
        free = shutil.disk_usage(self.folder.path).free
        require(
            needed < free + held,
            f"this needs about {needed / 1e9:,.1f} GB in {self.folder.path}, and "
            f"{(free + held) / 1e9:,.1f} GB are free; make room, or choose another --out",
        )

    def _hand_over(self, stored: dict[str, Any], sources: dict[str, Any]) -> None:
        """A kill at any point leaves no members, or those that go with the store."""
        plan, grid, folder, work = self.plan, self.survey.grid, self.folder, self._work
        after, fields = self._after(len(plan.spans)), work / "fields.zarr"
        with writing(folder.path):
            if fields.exists():
                rows = [read_records(self._found(row)) for row in range(len(plan.spans))]
                result, doubts = result_of(plan, rows, self.task.filter)
                result.attrs |= provenance(KIND) | sources | self._attributes(doubts)
                earlier = [folder.store] * (stored.get("settings") == self._settings)
                write_store(
                    new := work / "new.zarr", grid, self._tiling.layout, result, [*earlier, fields]
                )
                shutil.rmtree(work / "replaced", ignore_errors=True)
                if (folder.path / MEMBERS).exists():
                    (folder.path / MEMBERS).rename(work / "replaced")
                folder.replace_store(new)
                fields.rename(new)
                for doubt in doubts:
                    warnings.warn(doubt, stacklevel=1)
            for name in (each for each in (NAME, MEMBERS) if (after / each).exists()):
                (after / name).replace(folder.path / name)
        for each in (each for each in work.iterdir() if each.name != "found"):
            shutil.rmtree(each, ignore_errors=True)

    def _attributes(self, doubts: list[Warning]) -> dict[str, Any]:
        return {
            "config": self.task.resolved(),
            "settings": self._settings,
            "inputs": self.plan.digests[-1],
            "members": self._stamps,
            "name": Path(self.task.config.name).stem,
            "warnings": list(map(str, doubts)),
        }
