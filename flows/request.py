"""A request to run a study, checked before Dask or Prefect is even imported."""

from dataclasses import dataclass
from os import PathLike
from typing import Literal

from implicitda.flows.clusters.profile import Profile, SchedulerProfile, load_profile
from implicitda.pipeline.config.source import Source, read_config
from implicitda.pipeline.convergence.study import Convergence, load_convergence
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.twins.study import Study, load_study

Kind = Literal["study", "convergence"]

_PLANNED_FOR_A_SCHEDULER = 32


@dataclass(frozen=True)
class Request:
    study: Study | Convergence
    folder: Folder
    profile: Profile
    report: bool

    @property
    def workers(self) -> int:
        """How many workers to cut the batches for."""
        if isinstance(self.profile, SchedulerProfile):
            return _PLANNED_FOR_A_SCHEDULER
        return self.profile.workers


def make_request(
    kind: Kind,
    study: Source,
    out: str | PathLike[str],
    workers: int | None = None,
    cluster: Source | None = None,
    dashboard: str | None = None,
    report: bool = True,
) -> Request:
    profile = load_profile(cluster, workers, dashboard)
    config = read_config(study)
    loaded = load_study(config) if kind == "study" else load_convergence(config)
    return Request(loaded, Folder.at(out), profile, report)
