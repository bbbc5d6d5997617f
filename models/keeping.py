"""Giving each member of a program its own files, and finding out whether it needs any.

A step sees only states. So the files travel with its moment: as a list if the rows are a filter's
members, and otherwise as one set that all the rows share and none changes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from implicitda.models.arrays import Array, Indices
from implicitda.models.external.command import Command
from implicitda.models.external.kept import EVERY_FILE, MemberFiles, matching
from implicitda.models.model import Model
from implicitda.models.records import changed
from implicitda.models.stepping.executor import collected_losses
from implicitda.models.uncertainty.prior import Samples


class Trial(NamedTuple):
    """What a step `changed`, the new files that the next `needed`, and what would be `lost`."""

    changed: Sequence[str]
    needed: Sequence[str]
    lost: Sequence[str]


def tried(model: Model) -> Trial | None:
    """Up to three runs, once for each program. None if they fail."""
    command = model.step.asking.function
    assert isinstance(command, Command)
    if not command.trials:
        with collected_losses():
            command.trials.append(_trial(model, command))
    found: Trial | None = command.trials[0]
    return found


def _trial(model: Model, command: Command) -> Trial | None:
    def step(state: Array, index: int, files: MemberFiles) -> Array:
        moment = model.timeline.at(index)._replace(rng=np.random.default_rng(0), files=[files])
        return model.step.call(state, moment)

    whole = MemberFiles(patterns=EVERY_FILE)
    start = model.prior.states[:1] if isinstance(model.prior, Samples) else model.initial_mean[None]
    if not np.isfinite(state := step(start, 0, whole)).all():
        return None
    (changes, new), [(time, files)] = whole.latest, whole.at.items()
    dropped = [each for each in new if each not in matching(new, command.patterns)]
    depends = False
    if dropped:
        is_changed = any(each.endswith(f" in {command.input}") for each in changes)
        left_out = {*dropped, *[command.input] * (not is_changed)}
        fewer = MemberFiles(at={time: {k: e for k, e in files.items() if k not in left_out}})
        ends = step(state, 1, whole), step(state, 1, fewer)
        depends = bool(np.isfinite(ends[0]).all()) and not np.array_equal(*ends)
    if command.keep is None:
        return Trial(changes, dropped * depends, [])
    if command.keep is False:
        return Trial([], [], [*changes, *dropped * depends])
    return Trial(changes, matching(new, command.patterns), dropped * depends)


def _first_files(model: Model) -> MemberFiles | None:
    """None unless the model is a program."""
    if not isinstance(command := model.step.asking.function, Command):
        return None
    if command.keep is False:
        return MemberFiles(use="shared")
    if command.keep is not None:
        return MemberFiles(patterns=command.patterns)
    found = tried(model)
    if found and (found.changed or found.needed):
        return MemberFiles(patterns=EVERY_FILE * bool(found.needed))
    return MemberFiles(use="watched")


@dataclass(eq=False)
class Kept:
    """The files of a filter's `members`, and the `shared` ones of any other run.

    Where the members are not `told_apart`, there is nothing to keep, and only a watch on that.
    """

    members: list[MemberFiles]
    shared: MemberFiles
    told_apart: bool

    @classmethod
    def of(cls, model: Model, states: Array) -> Self | None:
        """Each of `states` starts with the files of the ensemble's nearest member."""
        if (first := _first_files(model)) is None:
            return None
        command, origins = model.step.asking.function, np.zeros(len(states), int)
        assert isinstance(command, Command)
        if command.ensemble and isinstance(model.prior, Samples):
            given = model.prior.states - model.initial_mean
            apart = np.vecdot(given, given) - 2 * (states - model.initial_mean) @ given.T
            origins = apart.argmin(axis=1) % len(command.ensemble)
        members = [replace(first, number=i, origin=e) for i, e in enumerate(origins.tolist())]
        return cls(members, first, first.use == "own" or "member" in command.used)

    @property
    def has_files(self) -> bool:
        return self.members[0].use == "own"

    def __copy__(self) -> Self:
        return replace(self, members=[replace(each) for each in self.members])

    def begin(self, time: float, windows: int) -> None:
        """A window starts. Members may be run again from the starts of the last `windows`."""
        for each in self.members if self.has_files else ():
            pinned = (*(e for e in each.pinned or () if e != time), time)[-windows:]
            own = {e: each.before(e) or {} for e in pinned}
            each.at, each.pinned = own, pinned
        first = self.members[0]
        self.shared = replace(first, use="shared" if self.has_files else first.use)

    def follow(self, run: Callable[[Model], object], model: Model, takes_over: bool) -> None:
        """The shared files become those of this one `run`, at each of its steps."""
        if not self.has_files:
            return
        leader = replace(self.members[0], pinned=None)
        run(_with(model, members=[leader]))
        self.shared = replace(leader, use="shared")
        if takes_over:
            self.members[0].at = leader.at

    def shared_by(self, model: Model) -> Model:
        return _with(model, files=self.shared)

    def by_member(self, model: Model) -> Model:
        return _with(model, members=self.members) if self.told_apart else model

    def saved(self) -> list[Any]:
        return [(each.origin, each.pinned, each.at) for each in self.members] * self.has_files

    def restore(self, saved: Sequence[Any]) -> None:
        for each, own in zip(self.members, saved, strict=False):
            each.origin, each.pinned, each.at = own


def with_own_files(model: Model, count: int) -> Model:
    """For `count` states that go through their steps together."""
    kept = Kept.of(model, np.broadcast_to(model.initial_mean, (count, model.size)))
    return _with(model, files=kept.members) if kept else model


def keeps_members(model: Model) -> bool:
    """Whether a member is more than its state."""
    return model.timeline.members is not None


def copy_members(model: Model, rows: Indices) -> None:
    """Each becomes a copy of the one in its row."""
    if (members := model.timeline.members) is not None:
        members[:] = [replace(members[e], number=index) for index, e in enumerate(rows.tolist())]


def of_members(model: Model, count: int) -> Model:
    """For a run of `count` states, which are the members if they are as many."""
    members = model.timeline.members
    return _with(model, files=members) if members and len(members) == count else model


def of_rows(model: Model, rows: slice | Indices) -> Model:
    if not isinstance(files := model.timeline.files, list):
        return model
    return _with(model, files=files[rows] if isinstance(rows, slice) else [files[e] for e in rows])


def _with(model: Model, **changes: Any) -> Model:
    return changed(model, _timeline=changed(model.timeline, **changes))
