"""Running a program once for each member and step, in a folder of its own."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError
from implicitda.models.external.processes import kill_tree, last_lines
from implicitda.models.external.states import read_state, write_state
from implicitda.models.stepping.crew import report_loss

PLACEHOLDER = re.compile(r"(?<!\$)\{([A-Za-z_]\w*)\}")
FILLED_SUFFIX = ".template"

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
    ) -> Array:
        """NaN for a member that fails every time, or was lost before."""
        dt = self.time_step if dt is None else dt
        values = {**self.values, "input": self.input, "output": self.output}
        values |= {"start": repr(float(time)), "end": repr(float(time + dt)), "dt": repr(float(dt))}
        values["inputs"] = " ".join(map(repr, [] if inputs is None else inputs.tolist()))
        values["seed"] = "" if rng is None else str(rng.integers(1, 2**31))
        for attempt in range(1 + self.retries) if np.isfinite(state).all() else ():
            folder = self._prepared(state, values)
            try:
                return self._run(folder, values)
            except _Failure as failure:
                if attempt == self.retries:
                    self._report(folder, time, failure)
            finally:
                if folder not in self._kept:
                    shutil.rmtree(folder, ignore_errors=True)
        return np.full(len(state), np.nan)

    def _prepared(self, state: Array, values: Mapping[str, str]) -> Path:
        folder = None
        try:
            if self.scratch:
                self.scratch.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="member-", dir=self.scratch))
            self._fill(folder, values)
            write_state(folder / self.input, state, self.fields)
        except (OSError, ValueError) as error:
            if folder:
                shutil.rmtree(folder, ignore_errors=True)
            raise InputError(
                f"cannot set up a member's folder and its {self.input} ({error}); check template, "
                "fields and scratch"
            ) from None
        return folder

    def _fill(self, folder: Path, values: Mapping[str, str]) -> None:
        """Links stay links, so that large files need no copy, but for those that are written."""
        for source in sorted(self.template.rglob("*")) if self.template else ():
            name = source.relative_to(self.template or "")
            if source.suffix == FILLED_SUFFIX:
                text = _filled(source.read_text("utf-8", "surrogateescape"), values)
                (folder / name).with_suffix("").write_text(text, "utf-8", "surrogateescape")
                (folder / name).with_suffix("").chmod(source.stat().st_mode | 0o600)
            elif source.is_symlink() and str(name) not in (self.input, self.output):
                (folder / name).symlink_to(source.resolve())
            elif source.is_dir():
                (folder / name).mkdir()
            else:
                shutil.copyfile(source, folder / name)
                (folder / name).chmod(source.stat().st_mode | 0o600)

    def _run(self, folder: Path, values: Mapping[str, str]) -> Array:
        output = folder / self.output
        if output.exists():  # so that a file that was not written again cannot pass for the result
            os.utime(output, ns=(0, 0))
        status = self._status([_filled(each, values) for each in self.arguments], folder)
        if status:
            ending = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
            raise _Failure(f"it {ending}")
        if not output.exists() or not output.stat().st_mtime_ns:
            raise _Failure(f"it wrote no {self.output}")
        try:
            state = read_state(output, self.fields)
        except (OSError, ValueError) as error:
            raise _Failure(f"its {self.output} cannot be read ({error})") from None
        if len(state) != (size := sum(self.fields.values())):
            raise _Failure(f"its {self.output} has {len(state)} values, and the state {size}")
        if not np.isfinite(state).all():
            raise _Failure(f"its {self.output} has values that are missing or not finite")
        return state

    def _status(self, arguments: list[str], folder: Path) -> int:
        with (folder / _LOG).open("wb") as log:
            try:
                process = subprocess.Popen(
                    arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )
            except OSError as error:
                raise InputError(
                    f"cannot run {arguments[0]}: {error.strerror}; every worker must be able to"
                ) from None
        # Popen's own time-out polls, and would add to every short run.
        overrun = threading.Timer(self.time_limit or 0, kill_tree, [process.pid])
        started = monotonic()
        try:
            if self.time_limit:
                overrun.start()
            status = process.wait()
        finally:
            overrun.cancel()
            if process.poll() is None:
                kill_tree(process.pid)
                process.wait()
        if status and self.time_limit and monotonic() - started >= self.time_limit:
            raise _Failure(f"it was stopped at time_limit = {self.time_limit:g} s")
        return status

    def _report(self, folder: Path, time: float, failure: _Failure) -> None:
        where = ""
        if len(self._kept) < _MOST_KEPT:
            self._kept.append(folder)
            where = f", in {folder} on {socket.gethostname()},"
        report_loss(
            f"a member is lost in the step from time {time:g}, after {1 + self.retries} tries: "
            f"{failure}. Its log{where} ends:\n{last_lines(folder / _LOG)}"
        )


def _filled(text: str, values: Mapping[str, str]) -> str:
    return PLACEHOLDER.sub(lambda match: values[match[1]], text)


def placeholders(arguments: Iterable[str], template: Path | None) -> set[str]:
    files = template.rglob(f"*{FILLED_SUFFIX}") if template else ()
    texts = [*arguments, *(each.read_text("utf-8", "surrogateescape") for each in files)]
    return {name for text in texts for name in PLACEHOLDER.findall(text)}
