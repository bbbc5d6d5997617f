"""A cycle's members: the user's files as they are, or a program's forecasts from them."""

import shutil
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from implicitda.filters.belief import DivergenceError
from implicitda.filters.numerics.members import sound_rows
from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import require
from implicitda.models.external.command import Command, Failure
from implicitda.models.external.kept import in_folder
from implicitda.models.external.restarts import Member
from implicitda.models.stepping.executor import collected_losses
from implicitda.models.stepping.timeline import Moment, Timeline
from implicitda.pipeline.offline.cycle import Task
from implicitda.pipeline.offline.desk import Desk
from implicitda.pipeline.offline.members import named, read, read_member, write_member
from implicitda.pipeline.offline.probes import Probes
from implicitda.pipeline.store.folder import writing


@dataclass(frozen=True, eq=False)
class Given:
    """They go into the folder `after`, under their own names."""

    members: Sequence[Member]
    after: Path

    def reading(self, desk: Desk, row: int) -> Task:
        return partial(read_member, desk, row, self.members[row].path)

    def sound_rows(self, notes: Sequence[dict[str, Any]]) -> Indices:
        for row, source in enumerate(rows := _sound_rows(notes, np.random.default_rng(0))):
            require(
                row == source,
                f"{self.members[row].path} has a value of size {notes[row]['largest']:.3g}, far "
                "beyond the other members'; it has blown up, so replace it or leave it out",
            )
        return rows

    def writing(self, desk: Desk, row: int, source: int) -> Task:
        name, path = self.members[row]
        return partial(write_member, desk, row, path, self.after / name)


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Each member goes through `steps`, from its folder in `before` to one in `after`.

    With no `before`, it starts from the user's own files.
    """

    command: Command
    timeline: Timeline
    seed: int
    steps: range
    before: Path | None
    after: Path

    def reading(self, desk: Desk, row: int) -> Task:
        return partial(self._forecast, desk, row)

    def sound_rows(self, notes: Sequence[dict[str, Any]]) -> Indices:
        for loss in (each for note in notes for each in note["losses"]):
            warnings.warn(loss, stacklevel=1)
        time = self.timeline.at(self.steps.stop).time
        try:
            rows = _sound_rows(notes, np.random.default_rng([self.seed, self.steps.stop]))
        except DivergenceError:
            raise DivergenceError(
                f"every member was lost by time {time:g}; the warnings say why"
            ) from None
        for row in (e for e, source in enumerate(rows) if e != source and not notes[e]["losses"]):
            warnings.warn(
                f"member {row + 1} blew up by time {time:g}, and is replaced", stacklevel=1
            )
        return rows

    def writing(self, desk: Desk, row: int, source: int) -> Task:
        return partial(self._write, desk, row, source)

    def _name(self, row: int) -> Path:
        name = Path(self.command.ensemble[row].name)
        folders = {Path(each.name).parent for each in self.command.ensemble}
        stems = {Path(each.name).with_suffix("") for each in self.command.ensemble}
        count = len(self.command.ensemble)
        return (
            name.parent
            if len(folders) == count
            else name.with_suffix("")
            if len(stems) == count
            else name
        )

    def _forecast(self, desk: Desk, row: int) -> None:
        desk.check()
        scratch = desk.path / f"stepping-{uuid4().hex}"
        try:
            with collected_losses() as losses:
                found = self._through_steps(desk, row, scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        desk.write(f"read-{row}", found | {"losses": losses})

    def _through_steps(self, desk: Desk, row: int, scratch: Path) -> dict[str, Any]:
        command, probes, length = self.command, desk.read("probes"), len(self.steps)
        command = replace(command, scratch=command.scratch or scratch, keeps_failures=False)
        files = (
            in_folder(self.before / self._name(row))
            if self.before
            else command.ensemble[row].files(command.input)
        )
        readings, largest, here = np.zeros(len(probes.leads)), 0.0, scratch / "start"
        if (shares := probes.shares(length, length)).any() or not length:
            with named(start := files[command.input]):
                found, largest = read(desk, start, probes, None if length else row)
            readings += shares * probes.readings(found)
        for name, path in files.items() if not length else ():
            with writing(here):
                (here / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, here / name)
        for index in self.steps:
            left = self.steps.stop - index - 1
            seen = partial(_seen, desk, probes, probes.shares(left, length), None if left else row)
            stepped = command.on_disk(
                files, self._moment(row, index), row, scratch / str(index), seen
            )
            shutil.rmtree(here, ignore_errors=True)
            if stepped is None:
                return {"largest": np.nan}
            files, largest = in_folder(here := scratch / str(index)), stepped[1]
            readings += stepped[0]
        self._put(desk, here, row)
        return {"readings": readings, "largest": largest}

    def _moment(self, row: int, index: int) -> Moment:
        return self.timeline.at(index)._replace(rng=np.random.default_rng([self.seed, row, index]))

    def _put(self, desk: Desk, folder: Path, row: int) -> None:
        desk.check()
        with writing(target := self.after / self._name(row)):
            shutil.rmtree(target, ignore_errors=True)
            target.parent.mkdir(parents=True, exist_ok=True)
            folder.rename(target)

    def _write(self, desk: Desk, row: int, source: int) -> None:
        if source != row:
            with writing(copy := desk.path / f"copying-{uuid4().hex}"):
                shutil.copytree(self.after / self._name(source), copy)
            self._put(desk, copy, row)
        restart = self.after / self._name(row) / self.command.input
        write_member(desk, row, restart, restart)


def _seen(
    desk: Desk, probes: Probes, shares: Array, row: int | None, path: Path
) -> tuple[Array, float]:
    """One step's part of the readings."""
    if row is None and not shares.any():
        return shares, 0.0
    try:
        found, largest = read(desk, path, probes, row)
    except (OSError, ValueError) as error:
        raise Failure(f"its {path.name} cannot be used ({str(error).partition(';')[0]})") from None
    return shares * probes.readings(found), largest


def _sound_rows(notes: Sequence[dict[str, Any]], rng: np.random.Generator) -> Indices:
    sizes = np.array([[each["largest"]] for each in notes])
    known = sizes[np.isfinite(sizes)]
    usual = float(np.median(known)) if known.any() else np.inf
    return sound_rows(sizes, 0 * sizes, True, rng, usual)[0]
