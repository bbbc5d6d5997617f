"""Running a study with one call. The command line comes through here too."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from implicitda.flows.clusters.profile import QueueProfile
from implicitda.flows.request import check_sendable, cluster_of, make_request
from implicitda.models.errors import require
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
    accept_edits: bool = False,
) -> "xr.Dataset":
    """Run or resume `study`, a TOML file, a preset or a mapping, into the folder `out`.

        run_study("quick", "results/quick", workers=2)["error"].mean("twin")

    It returns what `open_results` does. Workers come from your Dask `client`, from the `cluster`
    profile, or from a new local cluster of `workers`. `prefect` runs it as a flow, and `report`
    draws the figures. A folder whose model has been edited is refused, unless `accept_edits` says
    that no result changes. Raises `InputError` for bad input, and `RunError` if the work could not
    be finished.
    """
    options = {"workers": workers, "cluster": cluster, "report": report}
    launch("study", study, out, prefect, client, accept_edits=accept_edits, **options)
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
    accept_edits: bool = False,
) -> "xr.Dataset":
    """Run or resume a convergence `study`, which refines a model in space and time, into `out`.

    `workers`, `cluster`, `client`, `prefect`, `report` and `accept_edits` are as for `run_study`.
    """
    options = {"workers": workers, "cluster": cluster, "report": report}
    launch("convergence", study, out, prefect, client, accept_edits=accept_edits, **options)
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
    accept_edits: bool = False,
    spread_members: bool = False,
) -> "xr.Dataset":
    """Run or resume the fit that `config` describes, on the file or files `data`, into `out`.

    `workers`, `cluster`, `client`, `prefect`, `report` and `accept_edits` are as for `run_study`.
    The workers take whole searches and chains, or with `spread_members`, the members of one filter
    at a time. It returns what `implicitda.pipeline.fit` does.
    """
    files = [str(each) for each in ([data] if isinstance(data, str | PathLike) else data)]
    options = {"workers": workers, "cluster": cluster, "report": report, "data": files}
    options |= {"accept_edits": accept_edits, "spread_members": spread_members}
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
    require(
        client is None or not prefect,
        "a client brings its own workers; leave out prefect, or pass its scheduler's address as "
        "cluster",
    )
    options["cluster"] = cluster_of(client, options["workers"], options["cluster"])
    request = make_request(kind, study, out, **options)
    request.folder.refuse_if_in_use()
    if isinstance(study, Mapping):  # only this can hold a function or a class itself
        check_sendable(request.draft.design.jobs)

    # Each import below is slower than the checks before it.
    if isinstance(request.profile, QueueProfile):
        from implicitda.flows.clusters.jobqueue import check_queue

        check_queue(request.profile)
    if prefect:
        from implicitda.flows.server import early_server

        options |= {"out": str(out), "cluster": _parameter(options["cluster"])}
        with early_server() as server:
            from implicitda.flows.orchestration import run_flow

            run_flow(request, _parameter(study), server, **options)
    else:
        from implicitda.flows.execute import Runner

        Runner().run(request, client)


def _parameter(source: Source | None) -> str | dict[str, Any] | None:
    if isinstance(source, Mapping):
        return dict(source)
    return None if source is None else str(source)


def _open(out: str | PathLike[str]) -> "xr.Dataset":
    from implicitda.pipeline.store.opening import open_results

    return open_results(out)
