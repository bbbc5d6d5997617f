"""Running users' code from the text that was read when the work was set up.

So a worker need not see the files, and neither an edit nor what the worker imported for earlier
work can change a study that is running.
"""

import sys
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

import psutil

from implicitda.pipeline.config.code.finding import SourceFile, files_in

_loading = threading.RLock()
_importers: dict[str, "Importer"] = {}
_MOST_IMPORTERS = 64
# The system knows a process's start only to about a second.
_CLOCK_SLACK = 2.0


@dataclass(frozen=True, eq=False)
class Shipped:
    """Files by their module names. Each `token` gets modules of its own, in every process."""

    files: Mapping[str, SourceFile] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    @contextmanager
    def importable(self, data: Iterable[Path] = ()) -> Iterator["Importer"]:
        """Imports find these files from now on. `data` are files that an import may have read."""
        with _loading:
            if self.token not in _importers:
                _importers[self.token] = Importer(self.files, self._current_modules(data))
                if len(_importers) > _MOST_IMPORTERS:
                    _importers.pop(next(iter(_importers))).retire()
            _importers[self.token].come_first()
            try:
                yield _importers[self.token]
            except BaseException:
                _importers.pop(self.token).retire()
                raise

    def _current_modules(self, data: Iterable[Path]) -> dict[str, ModuleType]:
        """What the process has imported by itself is kept, if it cannot be out of date."""
        known = {name: sys.modules[name] for name in self.files if name in sys.modules}
        if not known or any(isinstance(e.__loader__, Importer) for e in known.values()):
            return {}
        started = psutil.Process().create_time() - _CLOCK_SLACK
        with suppress(OSError, ValueError):
            files = {Path(e.__file__): self.files[name] for name, e in known.items() if e.__file__}
            paths = [*files, *(file for each in data for file in files_in(each))]
            if all(each.stat().st_ctime < started for each in paths) and all(
                SourceFile.read(path).text == each.text for path, each in files.items()
            ):
                return known
        return {}


@dataclass(eq=False)
class Importer:
    """An import hook, with the `modules` that it has made."""

    files: Mapping[str, SourceFile]
    modules: dict[str, ModuleType]
    ships = True

    def come_first(self) -> None:
        if self.files and sys.meta_path[0] is not self:
            self.retire()
            sys.meta_path.insert(0, self)
        for name, file in self.files.items():
            if name in self.modules:
                sys.modules[name] = self.modules[name]
            elif file.text is not None:
                sys.modules.pop(name, None)

    def retire(self) -> None:
        with suppress(ValueError):
            sys.meta_path.remove(self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        file = self.files.get(name)
        # Only the latest hook answers, and a module that is reloaded comes from its file.
        hooks = (each for each in sys.meta_path if isinstance(each, Importer))
        if file is None or file.text is None or target or name in self.modules:
            return None
        if next((each for each in hooks if name in each.files), None) is not self:
            return None
        spec = ModuleSpec(name, self, origin=str(file.path))  # type: ignore[arg-type]
        spec.submodule_search_locations = None if file.folders is None else list(file.folders)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        self.execute(module, self.files[module.__name__])

    def execute(self, module: ModuleType, file: SourceFile) -> ModuleType:
        module.__file__ = str(file.path)
        exec(compile(file.text or "", str(file.path), "exec"), vars(module))
        self.modules[module.__name__] = module
        return module


def forget_shipped_modules() -> None:
    """Each comes back, with its hook, when its own code is next loaded."""
    with _loading:
        for each in _importers.values():
            each.retire()
        for name, module in list(sys.modules.items()):
            if type(module) is ModuleType and isinstance(module.__loader__, Importer):
                del sys.modules[name]
