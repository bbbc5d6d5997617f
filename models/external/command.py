"""Running a program once for each member and step, in a folder of its own."""

import shutil
import socket
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from secrets import token_hex
from typing import Any, TypeVar

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError, require
from implicitda.models.external.kept import (
    EVERY_FILE,
    Changes,
    Files,
    MemberFiles,
    in_memory,
    listed,
)
from implicitda.models.external.netcdf import Layouts, Masks, OutOfRangeError
from implicitda.models.external.processes import exit_status, last_lines, watched
from implicitda.models.external.restarts import Member
from implicitda.models.external.states import read_state, write_state
from implicitda.models.external.template import filled, linked_originals, stamp
from implicitda.models.external.workplace import LOG, Workplace
from implicitda.models.stepping.executor import report_loss
from implicitda.models.stepping.timeline import Moment

Result = TypeVar("Result")

_MOST_KEPT = 3


class Failure(Exception):
    """This run of the program failed, and another may not."""


@dataclass(frozen=True, eq=False)
class Command:
    """`values` fill the placeholders that are the same at every step, and `used` names them all.

    `keep` has the patterns of new files that members keep; it is None if a trial is to decide, and
    False if they keep nothing at all. `trials` remember what was found.
    """

    arguments: Sequence[str]
    template: Path | None
    input: str
    output: str
    values: Mapping[str, str]
    used: frozenset[str]
    time_step: float
    time_limit: float | None
    retries: int
    scratch: Path | None
    keep: Sequence[str] | bool | None = None
    ensemble: Sequence[Member] = ()
    fields: Mapping[str, int] = field(default_factory=dict)
    masks: Masks = field(default_factory=dict)
    keeps_failures: bool = True
    trials: list[Any] = field(default_factory=list)
    _kept: list[Path] = field(default_factory=list)

    @property
    def patterns(self) -> Sequence[str]:
        return self.keep if isinstance(self.keep, Sequence) else EVERY_FILE * bool(self.keep)

    def __call__(
        self,
        state: Array,
        time: float,
        dt: float | None = None,
        inputs: Array | None = None,
        rng: np.random.Generator | None = None,
        parameters: Mapping[str, Any] | None = None,
        files: MemberFiles | None = None,
    ) -> Array:
        """NaN for a member that fails every time, or was lost before."""
        moment = Moment(time, self.time_step if dt is None else dt, inputs, rng, parameters)
        own = files or MemberFiles(use="shared")
        values = self._values(moment, own.number)
        origin = self.ensemble[own.origin].files(self.input) if self.ensemble else {}

        def run(place: Workplace) -> Array:
            with self._setting_up():
                layouts = write_state(place.input, state, self.fields, self.masks)
                place.ready(own.use != "shared")
            self._run(place, values)
            found = self._state(place, layouts)
            if own.use != "shared":
                self._keep(place, own, time + moment.dt)
            return found

        is_sound = np.isfinite(state).all()
        found = self._tried(run, values, own.before(time) or origin) if is_sound else None
        return np.full(len(state), np.nan) if found is None else found

    def on_disk(
        self,
        files: Files,
        moment: Moment,
        number: int,
        target: Path,
        read: Callable[[Path], Result],
    ) -> Result | None:
        """A step from a member's `files` to those in `target`, with no state in memory.

        `read` gets the new restart file, and may raise `Failure`. None if the member is lost.
        """
        values = self._values(moment, number)

        def run(place: Workplace) -> Result:
            place.ready(False)
            self._run(place, values)
            with self._reading():
                is_handed_on = place.hand_on()
            require(
                is_handed_on,
                f"the program's {self.output} is not laid out as its {self.input} is; have it "
                "write the same dimensions and coordinates",
            )
            found, kept = read(place.input), place.left(self.patterns)[0] * (self.keep is not False)
            with self._setting_up():
                # Links go first, while what they lead to is still there.
                for name in sorted(
                    {*kept, self.input}, key=lambda e: not (place.folder / e).is_symlink()
                ):
                    (target / name).parent.mkdir(parents=True, exist_ok=True)
                    move = shutil.copy if (place.folder / name).is_symlink() else shutil.move
                    move(place.folder / name, target / name)
            return found

        return self._tried(run, values, files)

    def _values(self, moment: Moment, number: int) -> dict[str, str]:
        time, dt, inputs = float(moment.time), float(moment.dt), moment.inputs
        values = {
            "member": str(number + 1),
            **self.values,
            "input": self.input,
            "output": self.output,
        }
        values |= {"start": repr(time), "end": repr(time + dt), "dt": repr(dt)}
        values["inputs"] = " ".join(map(repr, [] if inputs is None else inputs.tolist()))
        values |= {name: repr(float(each)) for name, each in (moment.parameters or {}).items()}
        return values | {"seed": "" if moment.rng is None else str(moment.rng.integers(1, 2**31))}

    def _tried(
        self, run: Callable[[Workplace], Result], values: Mapping[str, str], files: Files
    ) -> Result | None:
        lost = f"a member is lost in the step from time {float(values['start']):g}"
        for attempt in range(1 + self.retries):
            with self._folder() as folder:
                with self._setting_up():
                    place = Workplace.set_up(folder, self.template, values, self.fields, files)
                try:
                    return run(place)
                except OutOfRangeError as error:
                    report_loss(f"{lost}, since {self.input} cannot hold it: {error}")
                    break
                except Failure as failure:
                    if attempt == self.retries:
                        self._report(folder, f"{lost}, after {1 + self.retries} tries: {failure}")
        return None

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

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            raise Failure(f"its {self.output} cannot be read ({error})") from None

    def _run(self, place: Workplace, values: Mapping[str, str]) -> None:
        originals = linked_originals(place.folder) if self.template else {}
        status = self._status([filled(each, values) for each in self.arguments], place.folder)
        for original, before in originals.items():
            require(
                stamp(original) == before,
                f"{original} changed while the program ran, and the template links to it. Restore "
                "it, and give the template a copy of each file that the program writes",
            )
        if status is None:
            raise Failure(f"it was stopped at time_limit = {self.time_limit:g} s")
        if status:
            ending = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
            raise Failure(f"it {ending}")
        if not place.has_output:
            raise Failure(f"it wrote no {self.output}")

    def _state(self, place: Workplace, layouts: Layouts) -> Array:
        with self._reading():
            state = read_state(place.output, self.fields, layouts)
        if len(state) != (size := sum(self.fields.values())):
            raise Failure(f"its {self.output} has {len(state)} values, and the state {size}")
        if not np.isfinite(state).all():
            raise Failure(f"its {self.output} has values that are missing or not finite")
        return state

    def _keep(self, place: Workplace, own: MemberFiles, time: float) -> None:
        with self._reading():
            place.hand_on()
            (names, beside), within = place.left(own.patterns), place.left_in_restart()
        own.latest = Changes([*within.changed, *beside.changed], [*within.new, *beside.new])
        if own.use == "own":
            names += [self.input] * bool(within.changed or (within.new and own.patterns))
            own.put(time, in_memory(place.folder, names))
        elif own.latest.changed:
            report_loss(
                f"the program has begun to change {listed(own.latest.changed)}, which is put back "
                "at every step; set keep = true"
            )

    def _status(self, arguments: list[str], folder: Path) -> int | None:
        with (folder / LOG).open("wb") as log:
            try:
                return exit_status(arguments, folder, log, self.time_limit)
            except OSError as error:
                raise InputError(
                    f"cannot run {arguments[0]}: {error.strerror}; every worker must be able to"
                ) from None

    def _report(self, folder: Path, loss: str) -> None:
        where = ""
        if self.keeps_failures and len(self._kept) < _MOST_KEPT:
            self._kept.append(folder)
            where = f", in {folder} on {socket.gethostname()},"
        report_loss(f"{loss}. Its log{where} ends:\n{last_lines(folder / LOG)}")
