"""The Prefect flows. They run the same batches as tasks, and record progress and results."""

import base64
import html
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from distributed import Future
from prefect import State, artifacts, flow, get_client, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.events import Event
from prefect.exceptions import FailedRun
from prefect.logging import get_logger
from prefect.runtime import flow_run
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_CLIENT_MAX_RETRIES,
    temporary_settings,
)
from prefect.states import Completed, Failed
from prefect_dask.task_runners import DaskTaskRunner
from rich.markup import escape

from implicitda.filters.belief import DivergenceError
from implicitda.flows.clusters.dispatch import Backend, on_a_worker
from implicitda.flows.clusters.pool import Pool
from implicitda.flows.environment import prefect_was_lost
from implicitda.flows.execute import BareBackend, Runner
from implicitda.flows.monitoring import Monitor
from implicitda.flows.offline import run_analysis_of
from implicitda.flows.request import Request, make_request
from implicitda.flows.series import run_series
from implicitda.flows.server import Server, is_reachable, prefect_api
from implicitda.models.errors import InputError
from implicitda.pipeline.batches.writer import BatchError
from implicitda.pipeline.config.validation import describe_exception
from implicitda.pipeline.publish import Published
from implicitda.pipeline.report.outcome import Outcome
from implicitda.pipeline.store.folder import RunError

_BAD_INPUT = "BadInput"
_ARTIFACT_ROWS = 200
_LONGEST_REASON = 400  # Prefect refuses labels of over 500 characters
_IMPATIENT: dict[Any, Any] = {PREFECT_CLIENT_MAX_RETRIES: 0}


@dataclass
class _Local:
    """A flow in this process, whose `request` was checked before Prefect started.

    `state` is its outcome, whether or not Prefect can record it. `afterwards` outlasts the flow.
    """

    request: Request
    afterwards: ExitStack
    state: State[Any] | None = None


_local: ContextVar[_Local | None] = ContextVar("local", default=None)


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
def _summary_task(work: Callable[[], Published]) -> Published:
    return work()


def _record(published: Published) -> None:
    artifacts.create_markdown_artifact(
        _markdown(published.outcome), key="summary", description="Summary"
    )
    if published.figure:
        uri = f"data:image/png;base64,{base64.b64encode(published.figure).decode()}"
        artifacts.create_image_artifact(uri, key="main-figure", description="Main figure")


def _markdown(outcome: Outcome) -> str:
    def text(value: str) -> str:
        return re.sub(
            r"([\\`*_\[\]|!#~])", r"\\\1", html.escape(" ".join(value.split()), quote=False)
        )

    table = outcome.readable.head(_ARTIFACT_ROWS)
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    lines = "\n".join("| " + " | ".join(map(text, row)) + " |" for row in rows)
    return "\n\n".join([*map(text, [outcome.notice, *outcome.finding]), lines]).strip()


@dataclass(frozen=True)
class _TaskBackend:
    runner: DaskTaskRunner
    bare: BareBackend
    monitor: Monitor

    def submit(self, name: str, work: Callable[[], None]) -> Future[Any]:
        if self.monitor.is_lost:
            return self.bare.submit(name, work)
        return self.runner.submit(_batch_task, {"name": name, "work": work}).wrapped_future

    def error(self, future: Future[Any]) -> BaseException | None:
        try:
            if isinstance(state := future.result(), State):
                state.result()
        except Exception as error:
            if not isinstance(error, BatchError):
                self.monitor.answers()  # so that a retry does not depend on a server that is gone
            return error
        return None


class _FlowRunner(Runner):
    def __init__(self, monitor: Monitor) -> None:
        super().__init__()
        self._monitor, self._has_said_lost = monitor, False
        self._artifact: Any = None
        self._share = -1.0
        if flow_run.ui_url:
            self.link("Prefect UI", flow_run.ui_url)

    def say(self, message: str) -> None:
        super().say(message)
        if not self._monitor.is_lost:
            get_run_logger().info("%s", message)

    def advance(self, share: float) -> None:
        if self._monitor.is_lost and not self._has_said_lost:
            self._has_said_lost = True
            self.say("Prefect's API no longer answers. The work goes on as bare Dask futures.")
        if share != self._share:
            self._monitor.send(partial(self._show, share))

    def _show(self, share: float) -> None:
        if self._artifact is None:
            self._artifact = artifacts.create_progress_artifact(0.0, description="Progress")
        artifacts.update_progress_artifact(self._artifact, round(100 * share, 1))
        self._share = share

    @contextmanager
    def backend(self, pool: Pool) -> Iterator[Backend]:
        client, bare = pool.client, BareBackend(pool.client)
        if not on_a_worker(pool, is_reachable, self._monitor.api):
            self.say("The workers cannot reach Prefect's API, so batches run as bare Dask futures.")
            yield bare
            return
        assert client.scheduler is not None
        with DaskTaskRunner(
            address=client.scheduler.address, client_kwargs={"security": client.security}
        ) as runner:
            yield _TaskBackend(runner, bare, self._monitor)

    def publish(self, work: Callable[[], Published]) -> Published:
        work = cache(work)
        try:
            published = _summary_task(work) if self._monitor.answers() else work()
        except Exception:
            if self._monitor.answers():
                raise
            published = work()
        self._monitor.deliver(partial(self._show, 1.0))
        self._monitor.deliver(partial(_record, published))
        self.advance(1.0)
        return published


def _explain_failure(reason: str) -> None:
    """`deployment run --watch` shows the names in events, as markup, and no state's message."""
    resource = {
        "prefect.resource.id": f"implicitda.failure.{flow_run.id}",
        "prefect.resource.name": escape(" ".join(reason.split())[:_LONGEST_REASON]),
    }
    run = {
        "prefect.resource.id": f"prefect.flow-run.{flow_run.id}",
        "prefect.resource.role": "flow-run",
    }
    event = {"event": "implicitda.stopped", "resource": resource, "related": [run]}
    # The engine would log a failed state as an unexpected exception, with its traceback.
    get_logger("flow_runs").addFilter(
        lambda record: not (record.exc_info and isinstance(record.exc_info[1], FailedRun))
    )
    # A queued event might arrive after the final state, when the watcher has left.
    with get_client(sync_client=True) as client:
        client.request(
            "POST", "/events", json=[Event.model_validate(event).model_dump(mode="json")]
        )


def _run(kind: str, *arguments: Any, **options: Any) -> State[Any]:
    """Errors that we have worded end the flow with their message, and no traceback."""
    local = _local.get()
    state: State[Any] = Completed()
    with Monitor(PREFECT_API_URL.value()) as monitor:
        try:
            runner = _FlowRunner(monitor)
            if kind == "assimilation":
                run_series(runner, *arguments)
            elif kind == "analysis":
                run_analysis_of(runner, *arguments, **options)
            else:
                runner.run(local.request if local else make_request(kind, *arguments))
        except (InputError, RunError, DivergenceError) as error:
            name = _BAD_INPUT if isinstance(error, InputError) else "Failed"
            state = Failed(name=name, message=str(error))
            if not local:
                monitor.deliver(partial(_explain_failure, str(error)))
        if local:
            local.state = state
            if not monitor.answers():
                prefect_was_lost.set()
                local.afterwards.enter_context(temporary_settings(_IMPATIENT))
    return state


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
    accept_edits: bool = False,
) -> State[Any]:
    """Run or resume a grid of twin experiments.

    Args:
        study: A preset's name, or the path of a study file.
        out: The folder for the results. A study that is already there resumes.
        workers: How many Dask workers to use, if not the cluster's default.
        cluster: A cluster profile's path, a kind such as slurm, or a scheduler's address.
        dashboard: HOST:PORT for Dask's dashboard; loopback by default.
        report: Whether to draw the figures and write report.html.
        accept_edits: Whether to resume although the model's files have been edited.
    """
    return _run("study", study, out, workers, cluster, dashboard, report, accept_edits)


@flow(name="implicitda-convergence", flow_run_name=_run_name, persist_result=False)
def convergence_flow(
    study: str | dict[str, Any] = "convergence",
    out: str = "results/convergence",
    workers: int | None = None,
    cluster: str | dict[str, Any] | None = None,
    dashboard: str | None = None,
    report: bool = True,
    accept_edits: bool = False,
) -> State[Any]:
    """Run or resume a convergence study. The parameters are those of the implicitda flow."""
    return _run("convergence", study, out, workers, cluster, dashboard, report, accept_edits)


@flow(name="implicitda-fit", flow_run_name=_run_name, persist_result=False)
def fit_flow(
    config: str | dict[str, Any],
    data: str | list[str],
    out: str = "results/fit",
    workers: int | None = None,
    cluster: str | dict[str, Any] | None = None,
    dashboard: str | None = None,
    report: bool = True,
    accept_edits: bool = False,
    spread_members: bool = False,
) -> State[Any]:
    """Run or resume a fit of a model's parameters. The rest are as in the implicitda flow.

    Args:
        config: The path of a config with a [fit] table.
        data: The path of the observations, or several.
        spread_members: Whether the workers take one filter's members, for a costly model.
    """
    return _run(
        "fit", config, out, workers, cluster, dashboard, report, accept_edits, data, spread_members
    )


@flow(name="implicitda-verify", flow_run_name=_run_name, persist_result=False)
def verify_flow(
    config: str | dict[str, Any],
    data: str | list[str],
    out: str = "results/verify",
    workers: int | None = None,
    cluster: str | dict[str, Any] | None = None,
    dashboard: str | None = None,
    report: bool = True,
    accept_edits: bool = False,
) -> State[Any]:
    """Run or resume a comparison of filters on observations. The parameters are as for a fit."""
    return _run(
        "verification", config, out, workers, cluster, dashboard, report, accept_edits, data
    )


@flow(name="implicitda-assimilate", flow_run_name=_run_name, persist_result=False)
def assimilate_flow(
    config: str,
    data: str | list[str],
    out: str = "results/assimilation",
    workers: int | None = None,
    cluster: str | dict[str, Any] | None = None,
    dashboard: str | None = None,
    report: bool = True,
    accept_edits: bool = False,
    overwrite: bool = False,
) -> State[Any]:
    """Run one filter on observations, or go on where it stopped. The rest are as for a fit.

    Args:
        workers: How many Dask workers to spread the members over; by default none.
        overwrite: Whether to replace estimates from another config or other data.
    """
    files, where = [data] if isinstance(data, str) else data, (cluster, workers, dashboard)
    return _run("assimilation", config, files, out, overwrite, report, accept_edits, *where)


@flow(name="implicitda-analyse", flow_run_name=_run_name, persist_result=False)
def analyse_flow(
    config: str | dict[str, Any],
    observations: str | list[str],
    out: str = "results/analysis",
    members: str | list[str] | None = None,
    previous: str | None = None,
    after: float | str | None = None,
    until: float | str | None = None,
    workers: int | None = None,
    cluster: str | dict[str, Any] | None = None,
    dashboard: str | None = None,
    report: bool = True,
    overwrite: bool = False,
) -> State[Any]:
    """Analyse an ensemble of restart files. The rest are as in the implicitda flow.

    Args:
        config: The path of a config with an [ensemble] table.
        observations: The path of the points, or several.
        members: Paths or patterns, in place of the config's files.
        previous: The folder of the last analysis, to go on learning from.
        after: Only later points count.
        until: No later points count.
        overwrite: Whether to replace an analysis of other inputs.
    """
    options: dict[str, Any] = {"previous": previous, "after": after, "until": until}
    options |= {"overwrite": overwrite, "report": report}
    return _run(
        "analysis", config, observations, out, members, workers, cluster, dashboard, **options
    )


_FLOWS: dict[str, Callable[..., State[Any]]] = {
    "study": study_flow,
    "convergence": convergence_flow,
    "fit": fit_flow,
    "verification": verify_flow,
}


def run_flow(request: Request, config: object, early: Server | None, **parameters: Any) -> None:
    """Run a flow in this process, on the configured Prefect server or on a temporary one."""
    local = _Local(request, ExitStack())
    token = _local.set(local)
    try:
        with prefect_api("temporary", early=early), local.afterwards:
            _FLOWS[request.draft.work.kind](config, **parameters, return_state=True).result()
    except Exception as error:
        if local.state is None:
            raise RunError(f"the flow ended with {describe_exception(error)}") from error
    finally:
        _local.reset(token)
    assert local.state is not None
    if not local.state.is_completed():
        raise (InputError if local.state.name == _BAD_INPUT else RunError)(local.state.message)
