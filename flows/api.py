"""Running a study with one call. The command line comes through here too."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from implicitda.flows.clusters.profile import QueueProfile
from implicitda.flows.request import make_request
from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.source import Source
from implicitda.pipeline.store.folder import Folder

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def run_study(
    study: Source,
    out: str | PathLike[str],
    *,
    workers: int | None = None,
    cluster: Source | None = None,
    client: "Client | None" = None,
    prefect: bool = False,
    report: bool = True,
) -> "xr.Dataset":
    """Run or resume `study`, a TOML file, a preset or a mapping, and return its results.

    Workers come from `client`, from the `cluster` profile, or from a new local cluster. Raises
    `InputError` for bad input, and `RunError` if the work could not be finished.
    """
    launch("study", study, out, prefect, client, workers=workers, cluster=cluster, report=report)
    return _open(out)


def run_convergence(
    study: Source,
    out: str | PathLike[str],
    *,
    workers: int | None = None,
    cluster: Source | None = None,
    client: "Client | None" = None,
    prefect: bool = False,
    report: bool = True,
) -> "xr.Dataset":
    """Like `run_study`, for a convergence study."""
    launch(
        "convergence", study, out, prefect, client, workers=workers, cluster=cluster, report=report
    )
    return _open(out)


def run_fit(
    config: Source,
    data: str | PathLike[str] | Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    *,
    workers: int | None = None,
    cluster: Source | None = None,
    client: "Client | None" = None,
    prefect: bool = False,
    report: bool = True,
) -> "xr.Dataset":
    """Run or resume the fit that `config` describes, on the file or files `data`.

    Workers are as for `run_study`. It returns what `implicitda.pipeline.fit` does.
    """
    files = [str(each) for each in ([data] if isinstance(data, str | PathLike) else data)]
    options = {"workers": workers, "cluster": cluster, "report": report, "data": files}
    launch("fit", config, out, prefect, client, **options)
    from implicitda.pipeline.fitting.call import with_warnings
    from implicitda.pipeline.fitting.outcome import stored_fit
    from implicitda.pipeline.store.runs import Store

    store = Store(Folder.at(out))
    return with_warnings(stored_fit(store, store.survey()[0]))


def launch(
    kind: str,
    study: Source,
    out: str | PathLike[str],
    prefect: bool,
    client: "Client | None",
    **options: Any,
) -> None:
    if client is not None:
        require(
            not prefect and options["workers"] is None and options["cluster"] is None,
            "a client brings its own workers; leave out workers, cluster and prefect, or pass its "
            "scheduler's address as cluster",
        )
        options["cluster"] = {"kind": "scheduler", "address": ""}
    request = make_request(kind, study, out, **options)
    request.folder.refuse_if_in_use()
    if isinstance(study, Mapping):  # only this can hold a function or a class itself
        _check_sendable(request.draft.design.jobs)

    # Each import below is slower than the checks before it.
    if isinstance(request.profile, QueueProfile):
        from implicitda.flows.clusters.jobqueue import check_queue

        check_queue(request.profile)
    if prefect:
        from implicitda.flows.orchestration import run_flow

        run_flow(
            request,
            _parameter(study),
            out=str(out),
            **options | {"cluster": _parameter(options["cluster"])},
        )
    else:
        from implicitda.flows.execute import Runner

        Runner().run(request, client)


def _check_sendable(jobs: Sequence[object]) -> None:
    import cloudpickle

    try:
        cloudpickle.dumps(jobs)
    except Exception as error:
        raise InputError(
            f"the model's builder or a filter cannot be sent to the workers ({error}). Create "
            "locks, files and connections inside the builder, or put it in a file and name it as "
            "'my_model.py:build'"
        ) from None


def _parameter(source: Source | None) -> str | dict[str, Any] | None:
    if isinstance(source, Mapping):
        return dict(source)
    return None if source is None else str(source)


def _open(out: str | PathLike[str]) -> "xr.Dataset":
    from implicitda.pipeline.store.opening import open_results

    return open_results(out)
