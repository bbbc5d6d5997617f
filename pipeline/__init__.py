"""Studies on disk, and filters on labelled data. Names load on first use, for a quick start."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from implicitda.pipeline.data.assimilation import CollapseWarning, assimilate
    from implicitda.pipeline.folder import RunError
    from implicitda.pipeline.opening import open_results

__all__ = ["CollapseWarning", "RunError", "assimilate", "open_results"]

_MODULES = {
    "CollapseWarning": "data.assimilation",
    "RunError": "folder",
    "assimilate": "data.assimilation",
    "open_results": "opening",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
