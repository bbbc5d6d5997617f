"""The kinds of work. Each is a package, with a module `outcome` that says what its folder shows.

Their imports are late, because a mistake in a config should not wait for Zarr or pandas.
"""

from importlib import import_module
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Protocol, cast

from implicitda.models.errors import require
from implicitda.pipeline.batches.planning import Work
from implicitda.pipeline.config.source import Config
from implicitda.pipeline.store.folder import Folder

if TYPE_CHECKING:
    from implicitda.pipeline.report.outcome import Outcome

# By the name that a store records: the package, and its module that reads a config.
_KINDS = {
    "study": ("twins", "study"),
    "convergence": ("convergence", "study"),
    "fit": ("fitting", "config"),
    "assimilation": ("assimilation", "config"),
    "verification": ("verifying", "config"),
    "analysis": ("offline", "config"),
}


class Kind(Protocol):
    def outcome(self, folder: Folder, locked: bool) -> "Outcome":
        """Aggregate what is finished; into the store as well, if the folder is `locked`."""

    def status(self, folder: Folder) -> list[str]:
        """How far the work has come, also while it runs."""


def load_work(kind: str, config: Config) -> Work:
    """Check the config of a kind that runs as batches. Its design has the arrays and the jobs."""
    return cast(Work, resolve_name("implicitda.pipeline.{}.{}:work".format(*_KINDS[kind]))(config))


def kind_of(folder: Folder) -> Kind:
    # An assimilation has no store until it ends.
    begun = folder.note("begun")
    name = (folder.attributes() or {}).get("kind") or (begun and begun.get("kind", "assimilation"))
    require(name, f"{folder.path} holds no study; give the --out folder of a run")
    return cast(Kind, import_module(f"implicitda.pipeline.{_KINDS[str(name)][0]}.outcome"))
