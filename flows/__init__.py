"""Running studies on Dask clusters, with or without Prefect. Importing this loads neither."""

from typing import TYPE_CHECKING, Any

from implicitda.flows.environment import NO_ANALYTICS, set_defaults

if TYPE_CHECKING:
    from implicitda.flows.api import (
        run_analysis,
        run_convergence,
        run_fit,
        run_study,
        run_verification,
    )
    from implicitda.flows.spreading import on_workers

__all__ = [
    "on_workers",
    "run_analysis",
    "run_convergence",
    "run_fit",
    "run_study",
    "run_verification",
]

set_defaults(NO_ANALYTICS)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from implicitda.flows import api, spreading

    return getattr(spreading if name == "on_workers" else api, name)
