"""From the keywords of `program` to its command, with all that can be checked beforehand."""

import os
import re
import shutil
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from implicitda.models.errors import InputError, require, unknown
from implicitda.models.external.command import Command
from implicitda.models.external.template import FILLED_SUFFIX, linked_folders, placeholders

_OFFERED = ("input", "output", "start", "end", "dt", "inputs", "seed")
_SYSTEM = ("/bin", "/sbin", "/usr/bin", "/usr/sbin")
# These were free to name a placeholder before they became keywords, and still are.
_LATER = ("parameters", "bounds", "grid", "ensemble", "keep")


def as_command(
    given: dict[str, Any], constants: dict[str, Any], keys: Collection[str]
) -> tuple[Command, list[Path]]:
    """With the files that decide what it does. It clears those of `given` that are placeholders."""
    base, command, input = (
        Path(given["folder"]).expanduser().absolute(),
        given["command"],
        given["input"],
    )
    require(
        isinstance(command, list | tuple) and command and all(isinstance(e, str) for e in command),
        'command must be a list of words, such as ["./model", "{input}", "{output}"]',
    )
    time_limit, retries = given["time_limit"], given["retries"]
    require(time_limit is None or 0 < time_limit < 1e9, "time_limit must be positive, in seconds")
    require(0 <= retries <= 100, "retries must be from 0 to 100")
    output = given["output"] or f"output{Path(input).suffix}"
    for name in (input, output):
        is_inside = (
            Path(name).name and not Path(name).is_absolute() and ".." not in Path(name).parts
        )
        require(is_inside, f"{name!r} must name a file inside a member's folder")
    source, members = (
        None if given[key] is None else base / Path(given[key]).expanduser()
        for key in ("template", "scratch")
    )
    require(source is None or source.is_dir(), f"template {source} is not a folder")
    linked = linked_folders(source) if source else []
    for each in [source, *linked] if source and members else ():
        require(
            members is None or not members.resolve().is_relative_to(each.resolve()),
            f"scratch lies in {each}, which every member gets a copy of; choose another scratch",
        )
    used = placeholders(command, source)
    for key in (each for each in _LATER if each in used and given[each] is not None):
        constants[key], given[key] = given[key], None
    named = {*constants, *(given["parameters"] if isinstance(given["parameters"], Mapping) else ())}
    _check_placeholders(used, named, keys)
    require(
        given["longest_step"] is None or used & {"dt", "end"},
        "with longest_step, the program must be told {dt} or {end}",
    )
    require(
        given["inputs"] is not None or "inputs" not in used,
        "{inputs} needs usual ones, as inputs = [0]",
    )
    arguments, files = _located(command, base, source)
    files += [*linked, *(base / Path(each).expanduser() for each in given["data_files"])]
    values = {name: _as_text(each) for name, each in constants.items()}
    own = arguments, source, input, output, values, frozenset(used - named)
    return Command(
        *own, given["time_step"], time_limit, retries, members, _kept(given["keep"])
    ), files


def _kept(keep: Any) -> Sequence[str] | bool | None:
    keep = [keep] if isinstance(keep, str) else keep
    is_list = isinstance(keep, list | tuple) and all(isinstance(each, str) for each in keep)
    require(
        keep is None or isinstance(keep, bool) or is_list,
        'keep must be true, false, or patterns of files, such as ["*.rst"]',
    )
    return tuple(keep) if is_list else keep


def _check_placeholders(used: set[str], given: set[str], keys: Collection[str]) -> None:
    for name in given - (used - set(_OFFERED)):
        raise InputError(
            f"{unknown('key', name, [*keys, *sorted(used - set(_OFFERED))])}; or use it as "
            f"{{{name}}} in the command, or in a {FILLED_SUFFIX} file"
        )
    for name in used - {*_OFFERED, "member", *given}:
        raise InputError(
            f"{unknown('placeholder', name, [*_OFFERED, 'member', *sorted(given)])}; or give it a "
            "value, as a key beside command"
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


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return " ".join(map(_as_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
