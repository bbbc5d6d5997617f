"""Running a program once for each member and step, in a folder of its own."""

import os
import shutil
import socket
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from secrets import token_hex

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError, require
from implicitda.models.external.netcdf import Layouts, OutOfRangeError
from implicitda.models.external.processes import exit_status, last_lines, watched
from implicitda.models.external.states import read_state, write_state
from implicitda.models.external.template import (
    copy_template,
    filled,
    linked_originals,
    own_path,
    stamp,
)
from implicitda.models.stepping.executor import report_loss

_LOG = "program.log"
_MOST_KEPT = 3


class _Failure(Exception):
    """This run of the program failed, and another may not."""


@dataclass(frozen=True, eq=False)
class Command:
    """`values` fill the placeholders that are the same at every step."""

    arguments: Sequence[str]
    template: Path | None
    input: str
    output: str
    fields: Mapping[str, int]
    values: Mapping[str, str]
    time_step: float
    time_limit: float | None
    retries: int
    scratch: Path | None
    _kept: list[Path] = field(default_factory=list)

    def __call__(
        self,
        state: Array,
        time: float,
        dt: float | None = None,
        inputs: Array | None = None,
        rng: np.random.Generator | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> Array:
        """NaN for a member that fails every time, or was lost before."""
        dt = self.time_step if dt is None else dt
        values = {**self.values, "input": self.input, "output": self.output}
        values |= {"start": repr(float(time)), "end": repr(float(time + dt)), "dt": repr(float(dt))}
        values["inputs"] = " ".join(map(repr, [] if inputs is None else inputs.tolist()))
        values |= {name: repr(float(each)) for name, each in (parameters or {}).items()}
        values["seed"] = "" if rng is None else str(rng.integers(1, 2**31))
        lost = f"a member is lost in the step from time {time:g}"
        for attempt in range(1 + self.retries) if np.isfinite(state).all() else ():
            with self._folder() as folder:
                try:
                    return self._run(folder, values, self._prepare(folder, state, values))
                except OutOfRangeError as error:
                    report_loss(f"{lost}, since {self.input} cannot hold it: {error}")
                    break
                except _Failure as failure:
                    if attempt == self.retries:
                        self._report(folder, f"{lost}, after {1 + self.retries} tries: {failure}")
        return np.full(len(state), np.nan)

    @contextmanager
    def _folder(self) -> Iterator[Path]:
        # It is named before it is made, so that a kill in between leaves nothing unwatched.
        folder = Path(self.scratch or tempfile.gettempdir()).resolve() / f"member-{token_hex(6)}"
        with watched(folder):
            with self._setting_up():
                folder.mkdir(0o700, parents=True)
            try:
                yield folder
            finally:
                if folder not in self._kept:
                    shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def _setting_up(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot set up a member's folder and its {self.input} ({error}); check template, "
                "fields and scratch"
            ) from None

    def _prepare(self, folder: Path, state: Array, values: Mapping[str, str]) -> Layouts:
        with self._setting_up():
            if self.template:
                copy_template(self.template, folder, values)
            given, output, _ = (own_path(folder, e) for e in (self.input, self.output, _LOG))
            given.parent.mkdir(parents=True, exist_ok=True)
            layouts = write_state(given, state, self.fields)
            if output.exists():  # so that it cannot pass for the result unless it is written again
                os.utime(output, ns=(0, 0))
        return layouts

    def _run(self, folder: Path, values: Mapping[str, str], layouts: Layouts) -> Array:
        originals = linked_originals(folder) if self.template else {}
        status = self._status([filled(each, values) for each in self.arguments], folder)
        for original, before in originals.items():
            require(
                stamp(original) == before,
                f"{original} changed while the program ran, and the template links to it. Restore "
                "it, and give the template a copy of each file that the program writes",
            )
        if status is None:
            raise _Failure(f"it was stopped at time_limit = {self.time_limit:g} s")
        if status:
            ending = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
            raise _Failure(f"it {ending}")
        output = folder / self.output
        if not output.exists() or not output.stat().st_mtime_ns:
            raise _Failure(f"it wrote no {self.output}")
        try:
            state = read_state(output, self.fields, layouts)
        except (OSError, ValueError) as error:
            raise _Failure(f"its {self.output} cannot be read ({error})") from None
        if len(state) != (size := sum(self.fields.values())):
            raise _Failure(f"its {self.output} has {len(state)} values, and the state {size}")
        if not np.isfinite(state).all():
            raise _Failure(f"its {self.output} has values that are missing or not finite")
        return state

    def _status(self, arguments: list[str], folder: Path) -> int | None:
        with (folder / _LOG).open("wb") as log:
            try:
                return exit_status(arguments, folder, log, self.time_limit)
            except OSError as error:
                raise InputError(
                    f"cannot run {arguments[0]}: {error.strerror}; every worker must be able to"
                ) from None

    def _report(self, folder: Path, loss: str) -> None:
        where = ""
        if len(self._kept) < _MOST_KEPT:
            self._kept.append(folder)
            where = f", in {folder} on {socket.gethostname()},"
        report_loss(f"{loss}. Its log{where} ends:\n{last_lines(folder / _LOG)}")
