"""Running analyses of restart files: one, or a program's cycles."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from operator import call
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from implicitda.flows.clusters.profile import Profile, load_profile
from implicitda.flows.console import Watcher, output
from implicitda.flows.request import cluster_of
from implicitda.models.errors import require
from implicitda.pipeline.config.source import Source, read_config
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.offline.config import Offline, for_analysis
from implicitda.pipeline.progress_bar import rows_bar
from implicitda.pipeline.store.folder import Folder, RunError

if TYPE_CHECKING:
    from distributed import Client

    from implicitda.pipeline.offline.cycle import Run, Task

File = str | PathLike[str]

# Of all members. A local cluster takes longer to start than it saves on fewer.
_WORTH_A_CLUSTER = 50_000_000


@dataclass(frozen=True)
class Asked:
    """All but the config and the data. Without a `profile` or a `client`, the size decides."""

    out: File
    profile: Profile | None = None
    client: "Client | None" = None
    report: bool = True
    overwrite: bool = False
    accept_edits: bool = False
    previous: File | None = None
    after: Any = None
    until: Any = None


def run_analysis_of(
    watcher: Watcher,
    config: Source,
    observations: Any,
    out: File,
    members: File | Sequence[File] | None = None,
    workers: int | None = None,
    cluster: Source | None = None,
    dashboard: str | None = None,
    client: "Client | None" = None,
    **options: Any,
) -> None:
    where = cluster_of(client, workers, cluster), workers, dashboard
    profile = load_profile(*where) if any(each is not None for each in where) else None
    task = for_analysis(read_config(config), list(map(str, _listed(members))) if members else None)
    run_offline(watcher, task, observations, Asked(out, profile, client, **options))


def run_offline(watcher: Watcher, task: Offline, observations: Any, asked: Asked) -> None:
    # These are slower to import than a config is to check.
    from implicitda.pipeline.assimilation.config import read_operated
    from implicitda.pipeline.assimilation.outcome import summed_up
    from implicitda.pipeline.grids.ensemble import surveyed
    from implicitda.pipeline.offline.carried import carried_file
    from implicitda.pipeline.offline.job import MEMBERS, Job
    from implicitda.pipeline.offline.plan import at_one_time, in_windows
    from implicitda.pipeline.points.points import Points
    from implicitda.pipeline.publish import publish
    from implicitda.pipeline.store.opening import open_results

    folder = Folder.at(asked.out)
    folder.refuse_if_in_use()
    previous = (
        None
        if asked.previous is None
        else carried_file(Path(asked.previous).expanduser().absolute())
    )
    survey, points = surveyed(task.ensemble, task.config.folder), observations
    if not isinstance(points, Points):
        points = read_operated(observations, task.data, task.operators)
    if task.command:
        require(
            not survey.members[0].path.is_dir(),
            "a program's members must be NetCDF files; convert them",
        )
    with within(task.config.name):
        grid = survey.grid
        plan = (
            in_windows(task, grid, points)
            if task.command
            else at_one_time(task, grid, points, asked.after, asked.until)
        )
    for note in task.notes():
        watcher.say(note)
    profile = asked.profile
    if not (profile or task.command) and grid.size * len(survey.members) > _WORTH_A_CLUSTER:
        profile = load_profile(None)

    def advance(done: int, total: int) -> None:
        show(done, total)
        watcher.advance(round(done / total, 2))

    workers = partial(_workers, watcher, profile, asked.client)
    finish = partial(watcher.publish, partial(publish, folder, locked=True, report=asked.report))
    with rows_bar(output, "tasks") as show:
        job = Job(task, survey, plan, folder, previous)
        done = job.run(workers, advance, finish, asked.overwrite, asked.accept_edits)
    if done:
        watcher.say(
            f"Went on from row {done:,}, where {asked.out} had stopped."
            if done < len(plan.spans)
            else f"{asked.out} had these results already."
        )
    for sentence in summed_up(open_results(folder.path)):
        watcher.say(sentence)
    checks = f"; check the fit in {Path(asked.out) / 'report.html'}" * asked.report
    watcher.say(f"Results: {len(survey.members)} members in {Path(asked.out) / MEMBERS}{checks}")
    if not (previous or task.command):
        watcher.say(f"To carry the inflation on, give the next analysis --previous {asked.out}")


def _listed(files: File | Sequence[File]) -> Sequence[File]:
    return [files] if isinstance(files, str | PathLike) else files


@contextmanager
def _workers(
    watcher: Watcher, profile: Profile | None, client: "Client | None", demand: int
) -> Iterator["Run"]:
    if profile is None:
        yield lambda tasks: list(map(call, tasks))
        return
    from implicitda.flows.clusters.dispatch import on_a_worker
    from implicitda.flows.clusters.pool import open_pool
    from implicitda.flows.clusters.tasks import DIED, each_on

    def run(tasks: Iterable["Task"]) -> None:
        pool.resume(demand)
        if not pool.threads:
            on_a_worker(pool, int)
        if any(found is DIED for _, found in each_on(pool, call, tasks, "analysis")):
            raise RunError(
                f"a task's worker died {profile.retries + 1} times: a crash, a kill, or too little "
                "memory. Give the workers more, or set a smaller tile; the same command resumes"
            )

    with open_pool(profile, demand, client) as pool:
        with suppress(KeyError):  # a scheduler with no dashboard
            watcher.say(f"Dask dashboard: {pool.client.dashboard_link}")
        yield run
