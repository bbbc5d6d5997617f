"""A model whose step is a program of the user's, coupled through files."""

import os
import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import Array, as_vector
from implicitda.models.errors import InputError, require, unknown
from implicitda.models.external.command import Command
from implicitda.models.external.netcdf import layouts_in
from implicitda.models.external.states import is_netcdf, read_state
from implicitda.models.external.template import FILLED_SUFFIX, linked_folders, placeholders
from implicitda.models.model import Model
from implicitda.models.stepping.functions import Asking, Batched
from implicitda.models.stepping.timeline import Timeline
from implicitda.models.uncertainty.parameters import as_parameters

_OFFERED = ("input", "output", "start", "end", "dt", "inputs", "seed")
_SYSTEM = ("/bin", "/sbin", "/usr/bin", "/usr/sbin")


def program(
    *,
    command: list[str],
    initial_mean: Any,
    observation_covariance: ArrayLike,
    template: str | None = None,
    input: str = "input.txt",
    output: str | None = None,
    fields: dict[str, int] | None = None,
    time_step: float = 1.0,
    longest_step: float | None = None,
    time_limit: float | None = None,
    retries: int = 2,
    scratch: str | None = None,
    initial_covariance: Any = None,
    noise_covariance: Any = None,
    observation: ArrayLike | None = None,
    observation_indices: ArrayLike | None = None,
    positions: Any = None,
    period: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    folder: str | Path = Path(),
    data_files: Sequence[str] = (),
    parameters: Any = None,
    bounds: Any = None,
    **constants: Any,
) -> Model:
    """A model whose step runs `command`, once for each member, in a copy of the folder `template`.

        program(command=["./ocean", "{input}", "{output}", "{dt}"], initial_mean="start.txt",
                initial_covariance=1, observation_covariance=0.5)

    The state is written to the file `input` and read back from `output`; a name that ends in .nc or
    .npy chooses that format, and any other text. `fields` name the NetCDF variables, with their
    sizes. In `command`, and in the template's files that end in .template, `{input}`, `{output}`,
    `{start}`, `{end}`, `{dt}`, `{inputs}`, `{seed}` and further `constants` are filled in. So is
    each of the uncertain `parameters`, with the member's own value.

    A run that fails, or outlasts `time_limit` seconds, is tried `retries` more times. Then its
    member is lost, and a warning quotes its log. Members' folders are made in `scratch`, and
    relative paths start in `folder`. `data_files` are watched beside the program and the template.

    `time_step`, `longest_step`, `noise_covariance`, `observation`, `observation_indices`, `period`,
    `bounds` and the rest are as for `Model`, and every variable is observed by default.
    `initial_mean`, `positions` and the variances of the prior and the noise may be files.
    """
    base = Path(folder).expanduser().absolute()
    require(
        isinstance(command, list | tuple) and command and all(isinstance(e, str) for e in command),
        'command must be a list of words, such as ["./model", "{input}", "{output}"]',
    )
    require(time_limit is None or 0 < time_limit < 1e9, "time_limit must be positive, in seconds")
    require(0 <= retries <= 100, "retries must be from 0 to 100")
    output = output or f"output{Path(input).suffix}"
    for name in (input, output):
        is_inside = (
            Path(name).name and not Path(name).is_absolute() and ".." not in Path(name).parts
        )
        require(is_inside, f"{name!r} must name a file inside a member's folder")
    source = None if template is None else base / Path(template).expanduser()
    require(source is None or source.is_dir(), f"template {source} is not a folder")
    members = None if scratch is None else base / Path(scratch).expanduser()
    linked = linked_folders(source) if source else []
    for each in [source, *linked] if source and members else ():
        require(
            members is None or not members.resolve().is_relative_to(each.resolve()),
            f"scratch lies in {each}, which every member gets a copy of; choose another scratch",
        )
    used = placeholders(command, source)
    if "parameters" in used and parameters is not None:  # any key may name a placeholder
        constants["parameters"], parameters = parameters, None
    if "bounds" in used and bounds is not None:
        constants["bounds"], bounds = bounds, None
    uncertain = as_parameters(parameters)
    _check_placeholders(used, {*constants, *(uncertain.names if uncertain else ())})
    require(
        longest_step is None or used & {"dt", "end"},
        "with longest_step, the program must be told {dt} or {end}",
    )
    arguments, files = _located(command, base, source)
    files += [*linked, *(base / Path(each).expanduser() for each in data_files)]
    # The program's own file says how the cells lie, or else the first file of values.
    patterns = [source / input] if source and (source / input).is_file() else []

    def values_of(name: str, given: Any) -> Any:
        if not isinstance(given, str | os.PathLike):
            return given
        files.append(base / Path(given).expanduser())
        if name == "positions":
            return _read(name, files[-1], {"positions": 0}, files[-1])
        patterns.append(files[-1])
        return _read(name, files[-1], fields or {"x": 0}, patterns[0])

    mean = as_vector("initial_mean", values_of("initial_mean", initial_mean))
    places = values_of("positions", positions)
    if isinstance(positions, str | os.PathLike) and not places.size % mean.size:
        places = places.reshape(mean.size, -1)
    step = Command(
        arguments,
        source,
        input,
        output,
        fields or {"x": mean.size},
        {name: _as_text(each) for name, each in constants.items()},
        time_step,
        time_limit,
        retries,
        members,
    )
    asked = {"dt": longest_step is not None, "inputs": "inputs" in used, "rng": "seed" in used}
    asked["parameters"] = uncertain is not None
    require(
        inputs is not None or "inputs" not in used, "{inputs} needs usual ones, as inputs = [0]"
    )
    is_whole = observation is None and observation_indices is None
    return Model(
        # Its habits are known, so building the model runs nothing.
        step=Batched(Asking(step, tuple(filter(asked.get, asked))), Timeline(1.0), loops=True),
        time_step=time_step,
        longest_step=longest_step,
        inputs=inputs,
        initial_mean=mean,
        initial_covariance=values_of("initial_covariance", initial_covariance),
        noise_covariance=values_of("noise_covariance", noise_covariance),
        observation=observation,
        observation_indices=np.arange(mean.size) if is_whole else observation_indices,
        observation_covariance=observation_covariance,
        fields=fields,
        positions=places,
        period=period,
        data_files=files,
        parameters=parameters,
        bounds=bounds,
    )


def _check_placeholders(used: set[str], given: set[str]) -> None:
    for name in given - (used - set(_OFFERED)):
        keys = [*(program.__kwdefaults__ or ()), *sorted(used - set(_OFFERED))]
        raise InputError(
            f"{unknown('key', name, keys)}; or use it as {{{name}}} in the command, or in a "
            f"{FILLED_SUFFIX} file"
        )
    for name in used - {*_OFFERED, *given}:
        raise InputError(
            f"{unknown('placeholder', name, [*_OFFERED, *sorted(given)])}; or give it a value, "
            "as a key beside command"
        )


def _located(
    command: Sequence[str], base: Path, template: Path | None
) -> tuple[list[str], list[Path]]:
    """The command as a member's folder can run it, and the files that decide what it does."""
    arguments, files = list(command), [template] if template else []
    for index, word in enumerate(command):
        own = [template / word, template / f"{word}{FILLED_SUFFIX}"] if template else []
        is_copied = not os.path.isabs(word) and any(map(os.path.lexists, own))
        path = Path(os.path.abspath(base / os.path.expanduser(word)))
        if not is_copied and "/" in word and os.path.isfile(path):
            arguments[index] = str(path)
            files.append(path)
        elif not is_copied:
            files += _programs_in(word)
        require(
            index or (is_copied and "/" in word) or shutil.which(arguments[0]),
            f"cannot run {word!r}: it is no executable file in {base}, in the template or on the "
            "PATH. Compile it, and write a file here as ./name",
        )
    return arguments, files


def _programs_in(word: str) -> list[Path]:
    """Also behind a launcher or in a shell's line. Those of the system differ from node to node."""
    found = (
        shutil.which(each) for each in re.split(r"[\s;&|()'\"]+", word) if not each.startswith(".")
    )
    return [
        Path(each)
        for each in filter(None, found)
        if os.path.dirname(each) not in _SYSTEM and not os.path.samefile(each, sys.executable)
    ]


def _read(name: str, path: Path, fields: Mapping[str, int], pattern: Path) -> Array:
    like, file = None, pattern
    try:
        like = layouts_in(pattern, fields) if is_netcdf(pattern) else None
        values = read_state(file := path, fields, like)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name} from {file} ({error}); correct that") from None
    require(
        not (count := np.isnan(values).sum()),
        f"{name} has {count:,} masked or missing values in {path}; give every cell a number",
    )
    return values


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return " ".join(map(_as_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
