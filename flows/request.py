"""A request to run a study, checked before Dask or Prefect is even imported."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import cloudpickle

from implicitda.flows.clusters.profile import Profile, SchedulerProfile, load_profile
from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.source import Source, read_config
from implicitda.pipeline.kinds import load_work
from implicitda.pipeline.store.folder import Folder

if TYPE_CHECKING:
    from implicitda.pipeline.batches.campaign import Draft


_PLANNED_FOR_A_SCHEDULER = 32


@dataclass(frozen=True)
class Request:
    draft: "Draft"
    folder: Folder
    profile: Profile
    report: bool
    spread_members: bool = False

    @property
    def workers(self) -> int:
        """How many workers to cut the batches for."""
        if isinstance(self.profile, SchedulerProfile):
            return _PLANNED_FOR_A_SCHEDULER
        return self.profile.workers


def make_request(
    kind: str,
    study: Source,
    out: str | PathLike[str] | None,
    workers: int | None = None,
    cluster: Source | None = None,
    dashboard: str | None = None,
    report: bool = True,
    accept_edits: bool = False,
    data: str | Sequence[str] = (),
    spread_members: bool = False,
) -> Request:
    """Only a dry run may have no `out`."""
    profile = load_profile(cluster, workers, dashboard)
    files = [Path(each).expanduser() for each in ([data] if isinstance(data, str) else data)]
    config = replace(read_config(study), data=files)
    work, folder = load_work(kind, config), Folder.at(out or "")
    # Zarr is slower to import than the checks above are to make.
    from implicitda.pipeline.batches.campaign import Draft

    draft = Draft.of(work, None if out is None else folder, accept_edits)
    return Request(draft, folder, profile, report, spread_members)


def cluster_of(client: object, workers: int | None, cluster: Source | None) -> Source | None:
    if client is None:
        return cluster
    require(
        workers is None and cluster is None,
        "a client brings its own workers; leave out workers and cluster",
    )
    return {"kind": "scheduler", "address": ""}


def check_sendable(work: object) -> None:
    try:
        cloudpickle.dumps(work)
    except Exception as error:
        raise InputError(
            f"the model or a filter cannot be sent to the workers ({error}). Give the model's "
            "builder, and create locks, files and connections inside the builder, or put it in a "
            "file and name it as 'my_model.py:build'"
        ) from None
