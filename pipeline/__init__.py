"""Studies on disk, and filters on labelled data. It imports `filters` and `models`, and no Dask.

Each folder says what it holds. Names load on first use, for a quick start.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from implicitda.pipeline.assimilation.call import assimilate
    from implicitda.pipeline.assimilation.diagnosis import (
        AmbiguityWarning,
        ApproximationWarning,
        CollapseWarning,
        InconsistencyWarning,
        LostParticlesWarning,
    )
    from implicitda.pipeline.assimilation.saving import load_stream, save_stream
    from implicitda.pipeline.fitting.call import fit
    from implicitda.pipeline.fitting.summary import FitWarning
    from implicitda.pipeline.grids.grid import Grid
    from implicitda.pipeline.grids.snapshots import snapshots
    from implicitda.pipeline.points.points import Points
    from implicitda.pipeline.store.folder import RunError
    from implicitda.pipeline.store.opening import open_results

__all__ = [
    "AmbiguityWarning",
    "ApproximationWarning",
    "CollapseWarning",
    "FitWarning",
    "Grid",
    "InconsistencyWarning",
    "LostParticlesWarning",
    "Points",
    "RunError",
    "assimilate",
    "fit",
    "load_stream",
    "open_results",
    "save_stream",
    "snapshots",
]

_MODULES = {
    "AmbiguityWarning": "assimilation.diagnosis",
    "ApproximationWarning": "assimilation.diagnosis",
    "CollapseWarning": "assimilation.diagnosis",
    "FitWarning": "fitting.summary",
    "Grid": "grids.grid",
    "InconsistencyWarning": "assimilation.diagnosis",
    "LostParticlesWarning": "assimilation.diagnosis",
    "Points": "points.points",
    "RunError": "store.folder",
    "assimilate": "assimilation.call",
    "fit": "fitting.call",
    "load_stream": "assimilation.saving",
    "open_results": "store.opening",
    "save_stream": "assimilation.saving",
    "snapshots": "grids.snapshots",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
