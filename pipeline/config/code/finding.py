"""The local files that some code imports, and digests of the files that it reads.

A file is local unless it lies with the installed packages, or is implicitda's.
"""

import ast
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.text import MAX_CONFIG_BYTES, decode, read_bytes, unicode_encoding

_CLUTTER = ("__pycache__", ".git", ".DS_Store")


@dataclass(frozen=True)
class SourceFile:
    """Only a compiled extension has no `text`. A package has the `folders` of its modules."""

    path: Path
    text: str | None
    folders: tuple[str, ...] | None = None

    @classmethod
    def read(cls, path: Path, folders: tuple[str, ...] | None = None) -> "SourceFile":
        if path.suffix != ".py":
            return cls(path, "" if path.is_dir() else None, folders)
        data = read_bytes(path, MAX_CONFIG_BYTES)
        return cls(path, decode(path, data, unicode_encoding(data) or "cp1252"), folders)


@dataclass(eq=False)
class Search:
    """`found` grows, by module name. The package `own` is followed even if it is installed."""

    folder: Path | None
    own: str = ""
    found: dict[str, SourceFile] = field(default_factory=dict)

    def follow(self, file: SourceFile, package: str = "") -> None:
        for name in _imports(file, package):
            self.add(name)

    def add(self, name: str) -> None:
        parent = name.rpartition(".")[0]
        if name in self.found or name.partition(".")[0] in ("implicitda", "__main__"):
            return
        if parent:
            self.add(parent)
            if parent not in self.found or name in self.found:
                return
        spec = self._spec(name, parent)
        if spec is None or not (spec.has_location or spec.submodule_search_locations):
            return
        places = spec.submodule_search_locations
        # A namespace package's list looks its parent up in sys.modules, where it is not yet.
        folders = None if places is None else tuple(getattr(places, "_path", places))
        path = Path(spec.origin or (folders or [""])[0])
        if name.partition(".")[0] == self.own or not is_installed(path):
            self.found[name] = SourceFile.read(path, folders)
            self.follow(self.found[name], parent if folders is None else name)

    def _spec(self, name: str, parent: str) -> ModuleSpec | None:
        if parent:
            folders = list(self.found[parent].folders or ())
            return PathFinder.find_spec(name.rpartition(".")[2], folders)
        here = PathFinder.find_spec(name, [str(self.folder)]) if self.folder else None
        if here and here.has_location and here.submodule_search_locations is None:
            return here
        finders = (each for each in sys.meta_path if not getattr(each, "ships", False))
        with suppress(ImportError, ValueError):
            return next(filter(None, (each.find_spec(name, None) for each in finders)), here)
        return None


def _imports(file: SourceFile, package: str) -> Iterator[str]:
    try:
        tree = ast.parse(file.text or "")
    except SyntaxError as error:
        raise InputError(f"{file.path}, line {error.lineno}: {error.msg}; correct that") from None
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                with suppress(ImportError):
                    yield (base := resolve_name("." * level + (module or ""), package))
                    yield from (f"{base}.{alias.name}" for alias in names)
            case ast.Call(function, [ast.Constant(str(name)), *_]) if name[:1].isalpha():
                if ast.unparse(function).endswith(("import_module", "__import__")):
                    yield name


def is_installed(path: Path) -> bool:
    return any(path.is_relative_to(each) for each in _libraries())


@cache
def _libraries() -> list[str]:
    named = [sysconfig.get_path(each) for each in ("stdlib", "platstdlib", "purelib", "platlib")]
    return [*named, *site.getsitepackages(), site.getusersitepackages()]


def modules_behind(target: Any, seen: set[int] | None = None) -> Iterator[str]:
    """Those that unpickling `target` imports. A script's own functions travel by value."""
    seen = set() if seen is None else seen
    if id(target) in seen:
        return
    seen.add(id(target))
    parts: Iterable[Any] = ()
    if isinstance(target, ModuleType):
        yield target.__name__
    elif isinstance(target, partial):
        parts = [target.func, *target.args, *target.keywords.values()]
    elif isinstance(target, MethodType):
        parts = [target.__func__, target.__self__]
    elif not isinstance(target, FunctionType | type):
        parts = [type(target)]
    elif target.__module__ != "__main__" and "<" not in target.__qualname__:
        yield target.__module__
    elif isinstance(target, type):
        parts = [*target.__bases__, *vars(target).values()]
    else:
        parts = [target.__globals__.get(name) for name in _names(target.__code__)]
        with suppress(ValueError):
            parts += [each.cell_contents for each in target.__closure__ or ()]
    for each in parts:
        yield from modules_behind(each, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        yield from _names(each) if isinstance(each, CodeType) else ()


def files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = (each for each in path.rglob("*") if each.is_file())
    return sorted(e for e in found if not set(e.relative_to(path).parts) & set(_CLUTTER))


def digest(path: Path) -> str:
    """Of a file, or of all the files in a folder."""
    require(path.exists(), f"the model's data file {path} is not there; correct its path")
    whole = hashlib.sha256()
    for file in files_in(path):
        try:
            status = file.stat()
            content = _file_digest(file, status.st_size, status.st_ctime_ns)
        except OSError as error:
            raise InputError(f"cannot read {file}: {error.strerror}; check the path") from None
        whole.update(f"{file.relative_to(path)} {content}\n".encode(errors="surrogateescape"))
    return f"sha256 {whole.hexdigest()}"


@lru_cache(maxsize=4096)
def _file_digest(path: Path, size: int, changed: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
