"""Users' models and filters: finding them by name, and knowing exactly which code and data."""

import importlib
import inspect
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from implicitda.models.errors import InputError, require, unknown
from implicitda.pipeline.config.code.finding import Search, SourceFile, digest, modules_behind
from implicitda.pipeline.config.code.shipping import Shipped, forget_shipped_modules
from implicitda.pipeline.config.validation import describe_exception

_added: set[str] = set()


@dataclass(frozen=True, eq=False)
class Plugin:
    """A model builder or a filter class, with the local `code` that it imports.

    `main` has its own text, by the name under which it is stored, and `data` the digests of the
    files that its models have declared. `folder` is where its relative paths start.
    """

    name: str
    folder: Path
    main: Mapping[str, str] = field(default_factory=dict)
    file: Path | None = None
    target: Any = None
    code: Shipped = field(default_factory=Shipped)
    data: dict[Path, str] = field(default_factory=dict)

    @property
    def absolute_name(self) -> str:
        return f"{self.file}:{self.name.rpartition(':')[2]}" if self.file else self.name

    @property
    def sources(self) -> dict[str, str]:
        """What a store records of it: the text of its code, and the digests of other files."""
        found = dict(self.main)
        for name, file in self.code.files.items():
            stem = name.replace(".", "/") + "/__init__" * (file.folders is not None)
            if file.text and file.text not in self.main.values():
                found[f"{stem}.py"] = file.text
        for path, each in self.data.items():
            found[self._shown(path)] = each
            if shutil.which(path.name) == str(path):  # another folder may come first next time
                found[f"{path.name} on the PATH"] = each
        return found

    def load(self) -> Any:
        if self.target is not None:
            return self.target
        module_name, _, attribute = self.name.rpartition(":")
        _search_too(self.folder)
        with user_code(f"importing {module_name}"), self.code.importable(self.data) as importer:
            if self.file is None:
                module = importlib.import_module(module_name)
            # Its own name could be that of an installed package.
            elif (own := f"{self.file.stem}_{self.code.token}") in importer.modules:
                module = importer.modules[own]
            else:
                sys.modules[own] = ModuleType(own)
                text = self.main[self.file.name]
                module = importer.execute(sys.modules[own], SourceFile(self.file, text))
        public = (name for name, value in vars(module).items() if callable(value))
        require(hasattr(module, attribute), unknown(f"name in {module_name},", attribute, public))
        return getattr(module, attribute)

    def watch(self, files: Iterable[Path]) -> None:
        """Note each file's digest, and refuse one that is no longer what was noted."""
        compiled = [each.path for each in self.code.files.values() if each.text is None]
        for path in [*files, *compiled]:
            require(
                self.data.setdefault(path, now := digest(path)) == now,
                f"{path} has changed since this run began; restore it, or start a new run",
            )

    def _shown(self, path: Path) -> str:
        is_near = path.is_relative_to(self.folder.parent)
        return os.path.relpath(path, self.folder) if is_near else str(path)

    def __reduce__(self) -> tuple[Any, ...]:
        """An object's modules must be the shipped ones before it is unpickled."""
        return _arrived, (vars(self) | {"target": None}, cloudpickle.dumps(self.target))


def _arrived(attributes: dict[str, Any], target: bytes) -> Plugin:
    plugin = Plugin(**attributes)
    with plugin.code.importable(plugin.data):
        return replace(plugin, target=cloudpickle.loads(target))


@contextmanager
def user_code(doing: str, *expected: type[Exception]) -> Iterator[None]:
    """Report whatever users' code raises as bad input, with its file and line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, (InputError, MemoryError, *expected)):
            raise
        raise InputError(f"{doing} raised {describe_exception(error)}; correct that") from error


def find_plugin(kind: str, name: Any, builtin: Mapping[str, Any], folder: Path) -> Plugin:
    """`name` is a built-in's, `file.py:name`, `package.module:name`, or the object itself."""
    for known, target in builtin.items():
        if name is target or (isinstance(name, str) and name == known):
            return Plugin(known, folder, target=target)
    if callable(name):
        return plugin_of(name, getattr(name, "__name__", kind), folder)
    require(isinstance(name, str), f"name must be text, such as {next(iter(builtin), '')!r}")
    location, _, attribute = name.rpartition(":")
    require(
        location and attribute,
        f"{unknown(kind, name, builtin)}; or your own, as 'my_{kind}.py:name'",
    )
    importlib.invalidate_caches()
    if not location.endswith(".py"):
        plugin = _with_code(Plugin(name, folder), Search(None, location.partition(".")[0]))
        module = inspect.getmodule(plugin.load())
        defining = plugin.code.files.get(getattr(module, "__name__", ""))
        text = defining.text if defining else _source_of(module)
        return replace(plugin, main={location: text} if text else {})
    places = dict.fromkeys(
        (base / Path(location).expanduser()).resolve() for base in (folder, Path())
    )
    file = next((place for place in places if place.is_file()), None)
    if file is None:
        raise InputError(f"no {kind} file at {' or '.join(map(str, places))}; correct the name")
    main = {file.name: SourceFile.read(file).text or ""}
    return _with_code(Plugin(name, file.parent, main, file), Search(file.parent))


def plugin_of(target: Any, name: str, folder: Path, behind: Any = None) -> Plugin:
    """For an object. `behind` is the part of it that is the user's, if not all."""
    search = Search(None)
    for module in modules_behind(behind or target):
        search.add(module)
    text = _source_of(target)
    main = {"source": text} if text else {}
    return Plugin(name, folder, main, target=target, code=Shipped(search.found))


def _with_code(plugin: Plugin, search: Search) -> Plugin:
    """Loading may extend the path, or import by computed names, and so bring more to light."""
    _search_too(plugin.folder)
    if plugin.file:
        main = SourceFile(plugin.file, plugin.main[plugin.file.name])
        search.follow(main)
    else:
        search.add(plugin.name.rpartition(":")[0])
    forget_shipped_modules()
    plugin, before = replace(plugin, code=Shipped(dict(search.found))), set(sys.modules)
    plugin.load()
    for name in sorted(set(sys.modules) - before):
        search.add(name)
    if plugin.file:
        search.follow(main)
    if search.found == plugin.code.files:
        return plugin
    return replace(plugin, code=Shipped(search.found))


def _search_too(folder: Path) -> None:
    """After the user's own path, and before the folders of earlier work."""
    if str(folder) not in sys.path:
        _added.add(str(folder))
        sys.path.append(str(folder))
    sys.path.sort(key=lambda each: (each in _added) * (1 if each == str(folder) else 2))


def _source_of(target: Any) -> str:
    try:
        return inspect.getsource(target)
    except (OSError, TypeError):
        return ""
