"""An ensemble of restart files, and what such a file holds beside the state."""

import glob
import os
import re
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from implicitda.models.errors import require
from implicitda.models.external.kept import in_folder
from implicitda.models.external.netcdf import opened


class Member(NamedTuple):
    """`name` is the `path` below the folder that holds them all."""

    name: str
    path: Path

    def files(self, input: str) -> dict[str, Path]:
        """As a program's folder is to have them. A member's own folder comes along."""
        others = in_folder(self.path.parent) if "/" in self.name else {}
        return {k: e for k, e in others.items() if e != self.path} | {input: self.path}


def find_members(files: str | os.PathLike[str] | Sequence[Any], base: Path) -> list[Member]:
    """`files` are paths or patterns. The matches of a pattern go by the numbers in their names."""
    paths: list[Path] = []
    for given in [files] if isinstance(files, str | os.PathLike) else files:
        text = os.path.expanduser(given)
        matches = [text] if os.path.lexists(base / text) else glob.glob(text, root_dir=base)
        require(matches, f"no member is at {base / text}; correct the path")
        found = [Path(os.path.abspath(base / each)) for each in sorted(matches, key=_naturally)]
        _check_none_is_missing(base / text, found)
        paths += found
    require(len(paths) > 1, f"an ensemble needs two or more members, and there is {len(paths)}")
    seen: dict[Path, Path] = {}
    for path in paths:
        require(path.exists(), f"the member {path} is a link to nothing; restore it")
        require(
            path.resolve() not in seen,
            f"{path} is the same file as {seen.get(path.resolve())}; give each member once",
        )
        seen[path.resolve()] = path
    root = Path(os.path.commonpath([each.parent for each in paths]))
    return [Member(each.relative_to(root).as_posix(), each) for each in paths]


def _naturally(name: str) -> list[Any]:
    return [int(e) if index % 2 else e for index, e in enumerate(re.split(r"(\d+)", name))]


def _check_none_is_missing(pattern: Path, found: Sequence[Path]) -> None:
    """A pattern cannot tell. But members are mostly numbered, or have a folder each."""
    fix = "restore it, or list the members one by one to go on without it"
    if len({each.parent for each in found}) == len(found) > 1 and len({e.name for e in found}) == 1:
        stem = re.sub(r"\d+", "", str(found[0].parent))
        for each in map(Path, sorted(glob.glob(str(pattern.parent)))):
            is_like = each.is_dir() and re.sub(r"\d+", "", os.path.abspath(each)) == stem
            require(
                not is_like or (each / found[0].name).exists(),
                f"the member {each / found[0].name} is missing; {fix}",
            )
    parts = [re.split(r"(\d+)", str(each)) for each in found]
    if len({len(each) for each in parts}) > 1:
        return
    places = [index for index, words in enumerate(zip(*parts, strict=True)) if len(set(words)) > 1]
    if not places or any(index % 2 == 0 for index in places):
        return
    numbers = [int(each[places[0]]) for each in parts]
    absent = sorted(
        set(range(numbers[0], min(numbers[-1], numbers[0] + 2 * len(found)))) - set(numbers)
    )
    # Dates as names have many gaps, and long numbers.
    if absent and 2 * len(absent) <= len(found) and numbers[0] <= len(found):
        words = [f"{absent[0]:0{len(e)}}" if i in places else e for i, e in enumerate(parts[0])]
        require(False, f"the member {''.join(words)} is missing; {fix}")


def hidden_in(path: Path, fields: Collection[str]) -> dict[str, int]:
    """A checksum for each other variable, and for each attribute of the file that is a number."""
    with opened(path, "r") as file:
        found = {k: e[...] for k, e in file.variables.items() if k not in fields}
        found |= {k: e for k, e in vars(file).items() if not isinstance(e, str)}
    arrays = {name: np.asarray(each) for name, each in found.items()}
    return {
        k: zlib.crc32((e.astype(str) if e.dtype.hasobject else e).tobytes())
        for k, e in arrays.items()
    }


def hand_on(output: Path, input: Path) -> bool:
    """Make the next step's input of this one's output. False if their cells lie differently."""
    with opened(input, "r") as file:
        shapes, axes = _outline(file)
    with opened(output, "r") as file:
        new_shapes, new_axes = _outline(file)
    if any(not np.allclose(axes[name], new_axes[name]) for name in axes.keys() & new_axes.keys()):
        return False
    common = [name for name, shape in shapes.items() if new_shapes.get(name) == shape]
    if len(common) == len(shapes):
        os.replace(output.resolve(), input)
        return True
    for name in common:
        with opened(output, "r") as file:
            file.set_auto_maskandscale(True)
            values = file[name][...]
        with opened(input, "r+") as file:
            file.set_auto_maskandscale(True)
            file[name][...] = values
    return len(common) == len(shapes.keys() & new_shapes.keys())


def _outline(file: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables' dimensions, and the coordinates along which cells lie."""
    axes = (e for e in file.variables.values() if e.dimensions == (e.name,) and e.size > 1)
    return (
        {name: (each.dimensions, each.shape) for name, each in file.variables.items()},
        {
            e.name: e[:]
            for e in axes
            if "time" not in e.name.lower()
            and not e.get_dims()[0].isunlimited()
            and np.dtype(e.dtype).kind in "iuf"
        },
    )
