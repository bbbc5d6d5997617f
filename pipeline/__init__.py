"""Studies on disk, and filters on labelled data. It imports `filters` and `models`, and no Dask.

Each folder says what it holds. Names load on first use, for a quick start.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from implicitda.pipeline.data.assimilation import assimilate
    from implicitda.pipeline.data.diagnosis import (
        CollapseWarning,
        InconsistencyWarning,
        LostParticlesWarning,
    )
    from implicitda.pipeline.store.folder import RunError
    from implicitda.pipeline.store.opening import open_results

__all__ = [
    "CollapseWarning",
    "InconsistencyWarning",
    "LostParticlesWarning",
    "RunError",
    "assimilate",
    "open_results",
]

_MODULES = {
    "CollapseWarning": "data.diagnosis",
    "InconsistencyWarning": "data.diagnosis",
    "LostParticlesWarning": "data.diagnosis",
    "RunError": "store.folder",
    "assimilate": "data.assimilation",
    "open_results": "store.opening",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
