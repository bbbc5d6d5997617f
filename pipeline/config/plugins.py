"""Finding users' models and filters, and carrying their code to the workers.

A `my_model.py:build` travels as source text, with the files beside it that it imports. So workers
need not see the file, and editing it cannot change a study that is running.
"""

import ast
import hashlib
import importlib
import inspect
import json
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from implicitda.models.errors import InputError, require, unknown
from implicitda.pipeline.config.text import MAX_CONFIG_BYTES, decode, read_bytes, unicode_encoding
from implicitda.pipeline.config.validation import describe_exception

_loaded: dict[str, ModuleType] = {}
_loading = threading.RLock()


@dataclass(frozen=True, eq=False)
class Plugin:
    """A model builder or a filter class. `sources` maps file names to text; built-ins have none."""

    name: str
    sources: Mapping[str, str] = field(default_factory=dict)
    file: Path | None = None
    target: Any = None
    folder: Path | None = None

    @property
    def absolute_name(self) -> str:
        return f"{self.file}:{self.name.rpartition(':')[2]}" if self.file else self.name

    def load(self) -> Any:
        if self.target is not None:
            return self.target
        module_name, _, attribute = self.name.rpartition(":")
        if self.folder and str(self.folder) not in sys.path:
            sys.path.append(str(self.folder))  # for packages there, which are not carried
        with user_code(f"importing {module_name}"):
            module = self._execute(self.file) if self.file else importlib.import_module(module_name)
        public = (name for name, value in vars(module).items() if callable(value))
        require(hasattr(module, attribute), unknown(f"name in {module_name},", attribute, public))
        return getattr(module, attribute)

    def _execute(self, file: Path) -> ModuleType:
        digest = hashlib.sha256(json.dumps([str(file), self.sources]).encode()).hexdigest()[:12]
        with _loading:
            if digest not in _loaded:
                neighbours = {
                    name: text for name, text in self.sources.items() if name != file.name
                }
                _make_importable(file.parent, neighbours)
                # Its own name could be that of an installed package.
                module = ModuleType(f"{file.stem}_{digest}")
                sys.modules[module.__name__] = module
                _run(module, file, self.sources[file.name])
                _loaded[digest] = module
            return _loaded[digest]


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
            return Plugin(known, target=target)
    if callable(name):
        return Plugin(getattr(name, "__name__", kind), _source_of(name), target=name)
    require(isinstance(name, str), f"name must be text, such as {next(iter(builtin))!r}")
    location, _, attribute = name.rpartition(":")
    require(
        location and attribute,
        f"{unknown(kind, name, builtin)}; or your own, as 'my_{kind}.py:name'",
    )
    if not location.endswith(".py"):
        module = inspect.getmodule(Plugin(name, folder=folder).load())
        return Plugin(name, _source_of(module, location), folder=folder)
    places = dict.fromkeys(
        (base / Path(location).expanduser()).resolve() for base in (folder, Path())
    )
    file = next((place for place in places if place.is_file()), None)
    if file is None:
        raise InputError(f"no {kind} file at {' or '.join(map(str, places))}; correct the name")
    return Plugin(name, _with_neighbours(file, {}), file, folder=file.parent)


def _source_of(target: Any, name: str = "source") -> dict[str, str]:
    try:
        return {name: inspect.getsource(target)}
    except (OSError, TypeError):
        return {}


def _with_neighbours(file: Path, sources: dict[str, str]) -> dict[str, str]:
    data = read_bytes(file, MAX_CONFIG_BYTES)
    sources[file.name] = decode(file, data, unicode_encoding(data) or "cp1252")
    try:
        tree = ast.parse(sources[file.name])
    except SyntaxError as error:
        raise InputError(f"{file}, line {error.lineno}: {error.msg}; correct that") from None
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom) and node.module:
            names = [node.module]
        for neighbour in (file.with_name(f"{name}.py") for name in names):
            if neighbour.name not in sources and neighbour.is_file():
                _with_neighbours(neighbour, sources)
    return sources


def _run(module: ModuleType, file: Path, source: str) -> None:
    module.__file__ = str(file)
    exec(compile(source, str(file), "exec"), vars(module))


@dataclass(frozen=True, eq=False)
class _CarriedFiles:
    """An import hook for the files that came with a plugin."""

    folder: Path
    sources: Mapping[str, str]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if f"{name}.py" in self.sources else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        file = f"{module.__name__}.py"
        _run(module, self.folder / file, self.sources[file])


def _make_importable(folder: Path, sources: Mapping[str, str]) -> None:
    """Make `sources` the files that imports find, in place of those of any earlier plugin."""
    for name, module in list(sys.modules.items()):
        if type(module) is ModuleType and isinstance(module.__loader__, _CarriedFiles):
            del sys.modules[name]
    sys.meta_path[:] = [hook for hook in sys.meta_path if not isinstance(hook, _CarriedFiles)]
    sys.meta_path.insert(0, _CarriedFiles(folder, sources))
