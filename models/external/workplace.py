"""A member's folder for one run of a program: what goes in, and what is worth keeping."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from implicitda.models.external.kept import Changes, Files, backdated, lay, matching, stamps
from implicitda.models.external.restarts import hand_on, hidden_in
from implicitda.models.external.states import is_netcdf
from implicitda.models.external.template import copy_template, filled_names, own_path

LOG = "program.log"


@dataclass(eq=False)
class Workplace:
    """`input` and `output` are the state's files, in which `fields` are its variables."""

    folder: Path
    input: Path
    output: Path
    fields: Mapping[str, int]
    _own: Sequence[str]
    _passing: set[str]
    _stamps: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    _hidden: dict[str, int] = field(default_factory=dict)

    @classmethod
    def set_up(
        cls,
        folder: Path,
        template: Path | None,
        values: Mapping[str, str],
        fields: Mapping[str, int],
        files: Files,
    ) -> "Workplace":
        filled = filled_names(template)
        if template:
            copy_template(template, folder, values)
        lay(own := {name: each for name, each in files.items() if name not in filled}, folder)
        input, output, log = (own_path(folder, e) for e in (values["input"], values["output"], LOG))
        input.parent.mkdir(parents=True, exist_ok=True)
        passing = {each.relative_to(folder).as_posix() for each in (input, output, log)}
        return cls(folder, input, output, fields, list(own), passing | filled)

    def ready(self, compares: bool) -> None:
        """Once the state is in. If it `compares`, other changes in the state's file will show."""
        self._hidden = (
            hidden_in(self.input, self.fields) if compares and is_netcdf(self.input) else {}
        )
        self._stamps = backdated(self.folder)
        if self.output.exists():  # so that it cannot pass for the result unless it is written again
            os.utime(self.output, ns=(0, 0))

    @property
    def has_output(self) -> bool:
        return self.output.exists() and bool(self.output.stat().st_mtime_ns)

    def hand_on(self) -> bool:
        """Afterwards the input holds all that the output did, if it can."""
        if self.input == self.output:
            return True
        return all(map(_is_netcdf, (self.output, self.input))) and hand_on(self.output, self.input)

    def left(self, patterns: Sequence[str]) -> tuple[list[str], Changes]:
        """The files to keep: the member's own, the changed ones, and new ones that match."""
        now = stamps(self.folder)
        others = sorted(now.keys() - self._passing)
        new = [each for each in others if each not in self._stamps]
        changed = [each for each in others if self._stamps.get(each, now[each]) != now[each]]
        kept = {
            *changed,
            *matching(new, patterns),
            *(e for e in self._own if (self.folder / e).is_file()),
        }
        return sorted(kept - {LOG}), Changes(changed, new)

    def left_in_restart(self) -> Changes:
        """The other variables of the state's own file."""
        now = hidden_in(self.input, self.fields) if _is_netcdf(self.input) else {}
        names = {each: f"{each} in {self.input.name}" for each in now}
        return Changes(
            [names[each] for each in now if self._hidden.get(each, now[each]) != now[each]],
            [names[each] for each in now if each not in self._hidden],
        )


def _is_netcdf(path: Path) -> bool:
    return path.is_file() and is_netcdf(path)
