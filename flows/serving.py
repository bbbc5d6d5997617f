"""Serving the flows as Prefect deployments."""

from typing import Any, cast

from prefect import Flow, serve
from prefect.deployments.runner import RunnerDeployment
from prefect.settings import PREFECT_UI_URL
from prefect.types.entrypoint import EntrypointType

from implicitda.flows import console
from implicitda.flows.orchestration import (
    analyse_flow,
    assimilate_flow,
    convergence_flow,
    fit_flow,
    study_flow,
    verify_flow,
)
from implicitda.flows.server import prefect_api

_POLL_SECONDS = 2


def serve_deployments(host: str, port: int, cluster: str) -> None:
    """Blocks until interrupted. `cluster` is the profile of the `slurm` deployment."""
    with prefect_api("lasting", host, port) as api:
        deployments = [
            _deployment(study_flow, "local"),
            _deployment(study_flow, "slurm", study="paper", out="results/paper", cluster=cluster),
            _deployment(convergence_flow, "local"),
            _deployment(fit_flow, "local"),
            _deployment(assimilate_flow, "local"),
            _deployment(analyse_flow, "local"),
            _deployment(verify_flow, "local"),
        ]
        console.output.print(
            f"Prefect UI: {PREFECT_UI_URL.value()}\n"
            f"Serving {', '.join(each.full_name for each in deployments)}. In another terminal:\n\n"
            f"  export PREFECT_API_URL={api}\n"
            "  prefect deployment run implicitda/local -p study=quick -p out=results/quick "
            "--watch\n"
        )
        serve(*deployments, print_starting_message=False, query_seconds=_POLL_SECONDS)


def _deployment(flow: Flow[..., Any], name: str, **parameters: str) -> RunnerDeployment:
    # A module path works from an installed wheel, where a file path would not.
    made = flow.to_deployment(
        name, parameters=parameters, entrypoint_type=EntrypointType.MODULE_PATH
    )
    return cast(RunnerDeployment, made)
