"""A member's folder as a copy of the user's template, through which no original can be changed."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

PLACEHOLDER = re.compile(r"(?<!\$)\{([A-Za-z_]\w*)\}")
FILLED_SUFFIX = ".template"

_MOST_LINKS = 40


def filled(text: str, values: Mapping[str, str]) -> str:
    return PLACEHOLDER.sub(lambda match: values[match[1]], text)


def placeholders(arguments: Iterable[str], template: Path | None) -> set[str]:
    texts = [*arguments, *map(_text, _forms(template))]
    return {name for text in texts for name in PLACEHOLDER.findall(text)}


def filled_names(template: Path | None) -> set[str]:
    """Of the files that are made anew for each run."""
    return {e.relative_to(template or "").with_suffix("").as_posix() for e in _forms(template)}


def copy_template(template: Path, folder: Path, values: Mapping[str, str]) -> None:
    """Linked files stay links, since they may be large.

    A linked folder becomes a folder of links, so that the program's new files stay in `folder`.
    """
    root = template.resolve()
    for name, is_linked in _entries(root):
        source, copy = root / name, folder / name
        if (inner := _inner_target(source, root)) is not None:
            copy.symlink_to(os.path.relpath(folder / inner, copy.parent))
        elif source.is_dir() and _is_followed(source, root):
            copy.mkdir()
        elif not is_linked:
            _copy(source, copy)
        elif source.exists():  # through a dangling link the program would create a file
            copy.symlink_to(source.resolve())
    for source in _forms(root):
        copy = own_path(folder, source.relative_to(root).with_suffix(""))
        copy.write_text(filled(_text(source), values), "utf-8", "surrogateescape")
        copy.chmod(source.stat().st_mode | 0o600)
        (folder / source.relative_to(root)).unlink(missing_ok=True)


def own_path(folder: Path, name: str | Path, links_left: int = _MOST_LINKS) -> Path:
    """Where `name` is in `folder`, once each link on the way out has been replaced by a copy."""
    if not links_left:
        raise OSError(f"the links at {name} form a loop")
    here = folder
    for part in Path(name).parts:
        here = here / part
        if not here.is_symlink():
            continue
        target = Path(os.path.normpath(here.parent / here.readlink()))
        if target.is_relative_to(folder):
            here = own_path(folder, target.relative_to(folder), links_left - 1)
            continue
        here.unlink()
        if target.is_dir():
            here.mkdir()
            for each in filter(os.path.exists, target.iterdir()):
                (here / each.name).symlink_to(each.resolve())
        elif target.exists():
            _copy(target, here)
    return here


def linked_originals(folder: Path) -> dict[Path, tuple[int, int] | None]:
    """The size and date of each file outside that a link leads to, by which a change shows."""
    links = (each for each in folder.rglob("*") if each.is_symlink())
    targets = (Path(os.path.realpath(each)) for each in links)
    return {e: stamp(e) for e in targets if e.is_file() and not e.is_relative_to(folder)}


def stamp(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def linked_folders(template: Path) -> list[Path]:
    """At any depth. A digest of the template covers all but these."""
    root = template.resolve()
    links = (name for name, _ in _entries(root) if (root / name).is_symlink())
    return [
        template / name
        for name in links
        if (root / name).is_dir()
        and _inner_target(root / name, root) is None
        and _is_followed(root / name, root)
    ]


def _entries(
    root: Path, name: Path = Path(), is_linked: bool = False
) -> Iterator[tuple[Path, bool]]:
    """All below `name`, parents first, and whether a link leads there."""
    for source in sorted((root / name).iterdir()):
        entry = name / source.name, is_linked or source.is_symlink()
        yield entry
        if source.is_dir() and _inner_target(source, root) is None and _is_followed(source, root):
            yield from _entries(root, *entry)


def _inner_target(source: Path, root: Path) -> Path | None:
    """For a link within the template, such as `fort.10` to the state's file."""
    if not source.is_symlink():
        return None
    named = Path(os.path.normpath(source.parent.resolve() / source.readlink()))
    for target in (named, Path(os.path.realpath(named.parent)) / named.name):
        if target.is_relative_to(root):
            return target.relative_to(root)
    return None


def _is_followed(source: Path, root: Path) -> bool:
    """Not a link to a folder that holds the link, which would never end."""
    if not source.is_symlink():
        return True
    above = (each for each in source.parents if each.is_relative_to(root))
    return not any(each.resolve().is_relative_to(source.resolve()) for each in above)


def _forms(template: Path | None) -> list[Path]:
    found = template.rglob(f"*{FILLED_SUFFIX}") if template else ()
    return sorted(each for each in found if each.is_file() and each.suffix == FILLED_SUFFIX)


def _text(file: Path) -> str:
    return file.read_text("utf-8", "surrogateescape")


def _copy(source: Path, copy: Path) -> None:
    shutil.copyfile(source, copy)
    copy.chmod(source.stat().st_mode | 0o600)
