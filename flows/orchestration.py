"""The Prefect flows. They run the same batches as tasks, and record progress and results."""

import base64
import html
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Future
from prefect import State, artifacts, flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.settings import PREFECT_API_URL
from prefect.states import Completed, Failed
from prefect_dask.task_runners import DaskTaskRunner

from implicitda.flows.clusters.dispatch import Backend, on_a_worker
from implicitda.flows.clusters.pool import Pool
from implicitda.flows.execute import BareBackend, Runner
from implicitda.flows.request import Request, make_request
from implicitda.flows.server import is_reachable, prefect_api
from implicitda.models.errors import InputError
from implicitda.pipeline.batches.planning import Batch
from implicitda.pipeline.batches.writer import Writer
from implicitda.pipeline.publish import Published, publish
from implicitda.pipeline.store.folder import Folder, RunError

_BAD_INPUT = "BadInput"
_ARTIFACT_ROWS = 200
# A flow that is started in this process takes the request that was checked before Prefect started.
_checked: ContextVar[Request | None] = ContextVar("checked", default=None)


# The Zarr store is the only cache. Work is passed as one callable, which Prefect does not walk.
@task(name="batch", task_run_name="{name}", cache_policy=NO_CACHE, persist_result=False)
def _batch_task(name: str, work: Callable[[], None]) -> None:
    work()


@task(
    name="summarise",
    task_run_name="summarise and report",
    cache_policy=NO_CACHE,
    persist_result=False,
)
def _summary_task(out: str, report: bool) -> Published:
    published = publish(Folder.at(out), locked=True, report=report)
    artifacts.create_markdown_artifact(_markdown(published), key="summary", description="Summary")
    if published.figure:
        uri = f"data:image/png;base64,{base64.b64encode(published.figure).decode()}"
        artifacts.create_image_artifact(uri, key="main-figure", description="Main figure")
    return published


def _markdown(published: Published) -> str:
    def text(value: str) -> str:
        return re.sub(
            r"([\\`*_\[\]|!#~])", r"\\\1", html.escape(" ".join(value.split()), quote=False)
        )

    table = published.table.head(_ARTIFACT_ROWS)
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    lines = "\n".join("| " + " | ".join(map(text, row)) + " |" for row in rows)
    return "\n\n".join([*map(text, [published.notice, *published.finding]), lines]).strip()


@dataclass(frozen=True)
class _TaskBackend:
    runner: DaskTaskRunner
    writer: Writer

    def submit(self, batch: Batch) -> Future[Any]:
        parameters = {"name": batch.name, "work": partial(self.writer.run, batch)}
        return self.runner.submit(_batch_task, parameters).wrapped_future

    def error(self, future: Future[Any]) -> BaseException | None:
        try:
            future.result().result()  # the future holds the task's state, which holds its outcome
        except Exception as error:
            return error
        return None


class _FlowRunner(Runner):
    def __init__(self) -> None:
        super().__init__()
        self._progress: Any = artifacts.create_progress_artifact(0.0, description="Progress")
        if flow_run.ui_url:
            self.link("Prefect UI", flow_run.ui_url)

    def say(self, message: str) -> None:
        super().say(message)
        get_run_logger().info("%s", message)

    def advance(self, share: float) -> None:
        artifacts.update_progress_artifact(self._progress, round(100 * share, 1))

    @contextmanager
    def backend(self, pool: Pool, writer: Writer) -> Iterator[Backend]:
        client = pool.client
        if not on_a_worker(pool, is_reachable, PREFECT_API_URL.value()):
            self.say("The workers cannot reach Prefect's API, so batches run as bare Dask futures.")
            yield BareBackend(client, writer)
            return
        assert client.scheduler is not None
        with DaskTaskRunner(
            address=client.scheduler.address, client_kwargs={"security": client.security}
        ) as runner:
            yield _TaskBackend(runner, writer)

    def publish(self, folder: Folder, report: bool) -> Published:
        self.advance(1.0)
        return _summary_task(str(folder.path), report)


def _run(kind: str, *arguments: Any) -> State[Any]:
    """Errors that we have worded end the flow with their message, and no traceback."""
    try:
        _FlowRunner().run(_checked.get() or make_request(kind, *arguments))
    except (InputError, RunError) as error:
        name = _BAD_INPUT if isinstance(error, InputError) else "Failed"
        return Failed(name=name, message=str(error))
    return Completed()


def _run_name() -> str:
    return Path(flow_run.parameters["out"]).name or "study"


@flow(name="implicitda", flow_run_name=_run_name, persist_result=False)
def study_flow(
    study: str | dict[str, Any] = "quick",
    out: str = "results/quick",
    workers: int | None = None,
    cluster: str | dict[str, Any] | None = None,
    dashboard: str | None = None,
    report: bool = True,
) -> State[Any]:
    """Run or resume a grid of twin experiments.

    Args:
        study: A preset's name, or the path of a study file.
        out: The folder for the results. A study that is already there resumes.
        workers: How many Dask workers to use, if not the cluster's default.
        cluster: A cluster profile's path, a kind such as slurm, or a scheduler's address.
        dashboard: HOST:PORT for Dask's dashboard; loopback by default.
        report: Whether to draw the figures and write report.html.
    """
    return _run("study", study, out, workers, cluster, dashboard, report)


@flow(name="implicitda-convergence", flow_run_name=_run_name, persist_result=False)
def convergence_flow(
    study: str | dict[str, Any] = "convergence",
    out: str = "results/convergence",
    workers: int | None = None,
    cluster: str | dict[str, Any] | None = None,
    dashboard: str | None = None,
    report: bool = True,
) -> State[Any]:
    """Run or resume a convergence study. The parameters are those of the implicitda flow."""
    return _run("convergence", study, out, workers, cluster, dashboard, report)


@flow(name="implicitda-fit", flow_run_name=_run_name, persist_result=False)
def fit_flow(
    config: str | dict[str, Any],
    data: str | list[str],
    out: str = "results/fit",
    workers: int | None = None,
    cluster: str | dict[str, Any] | None = None,
    dashboard: str | None = None,
    report: bool = True,
) -> State[Any]:
    """Run or resume a fit of a model's parameters. The rest are as in the implicitda flow.

    Args:
        config: The path of a config with a [fit] table.
        data: The path of the observations, or several.
    """
    return _run("fit", config, out, workers, cluster, dashboard, report, data)


_FLOWS: dict[str, Callable[..., State[Any]]] = {
    "study": study_flow,
    "convergence": convergence_flow,
    "fit": fit_flow,
}


def run_flow(request: Request, config: object, **parameters: Any) -> None:
    """Run a flow in this process, on the configured Prefect server or on a temporary one."""
    token = _checked.set(request)
    try:
        with prefect_api(temporary=True):
            state = _FLOWS[request.draft.work.kind](config, **parameters, return_state=True)
    finally:
        _checked.reset(token)
    if not state.is_completed():
        raise (InputError if state.name == _BAD_INPUT else RunError)(state.message)
