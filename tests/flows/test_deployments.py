"""A real Prefect server, with `implicitda serve` and with a work pool."""

import os
import re
import signal
import socket

import httpx
import pytest
import xarray as xr
from globe import analysed, floats, ocean, restarts, stored
from support import (
    ROOT,
    all_gone,
    assert_same_results,
    background,
    command,
    descendants,
    fit_files,
    held_worker,
    linear_study,
    run_here,
    steered_study,
    succeed,
    wait_for,
    write_toml,
)


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """The address of the server under `implicitda serve`, which Ctrl-C must end without a trace."""
    folder = tmp_path_factory.mktemp("serve")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address = f"http://127.0.0.1:{port}/api"

    def is_serving():
        try:
            return len(query(address, "deployments")) == 7
        except httpx.HTTPError:
            return False

    with background(folder / "log", "serve", "--port", port, cwd=folder) as serve:
        wait_for(is_serving)
        yield address
        children = descendants(serve)
        os.killpg(serve.pid, signal.SIGINT)
        serve.wait(100)
        wait_for(lambda: all_gone(children), 30)
    assert "Traceback" not in (folder / "log").read_text()


def query(api, kind, **body):
    return httpx.post(f"{api}/{kind}/filter", json=body, trust_env=False, timeout=60).json()


def prefect(api, *arguments, **options):
    environment = os.environ | {"PREFECT_API_URL": api, "COLUMNS": "200"}
    return succeed(*arguments, program="prefect", env=environment, **options)


def start(api, deployment, *options, **parameters):
    pairs = [part for name, value in parameters.items() for part in ("-p", f"{name}={value}")]
    shown = prefect(api, "deployment", "run", deployment, *pairs, *options)
    return {"id": {"any_": [re.search(r"UUID: (\S+)", shown)[1]]}}


def test_served_convergence_study_records_its_tasks_and_results(api, tmp_path):
    watch = ("--watch", "--watch-interval", 1)
    run = start(
        api,
        "implicitda-convergence/local",
        *watch,
        study="convergence-small",
        out=tmp_path,
        workers=1,
    )
    expected = {"space twins 0-24", "time twins 0-24", "summarise and report"}
    wait_for(
        lambda: {task["name"] for task in query(api, "task_runs", flow_runs=run)} == expected, 60
    )
    found = {each["type"]: each["data"] for each in query(api, "artifacts", flow_runs=run)}
    assert found["progress"] == 100
    assert "| refinement |" in found["markdown"]
    assert found["image"].startswith("data:image/png;base64,")
    schema = query(api, "deployments")[0]["parameter_openapi_schema"]["properties"]
    assert (schema["out"]["type"], schema["report"]["type"]) == ("string", "boolean")


def test_page_of_another_site_cannot_start_a_deployment(api):
    before = len(query(api, "flow_runs"))
    start = f"{api}/deployments/{query(api, 'deployments')[0]['id']}/create_flow_run"
    with httpx.Client(trust_env=False, timeout=60) as client:
        assert client.post(start, json={}, headers={"Origin": "http://a.test"}).status_code == 403
        own = {"Origin": api.removesuffix("/api")}
        assert client.post(f"{api}/flow_runs/count", json={}, headers=own).json() == before
        assert client.get(own["Origin"]).headers["x-frame-options"] == "SAMEORIGIN"


def test_served_fit_runs_its_stages_as_tasks(api, tmp_path):
    config, data = fit_files(tmp_path)
    parameters = {"config": config, "data": data, "out": tmp_path / "out", "report": "false"}
    run = start(
        api, "implicitda-fit/local", "--watch", "--watch-interval", 1, workers=1, **parameters
    )
    wait_for(lambda: len(query(api, "task_runs", flow_runs=run)) == 5, 60)
    run_here(config, tmp_path / "here", kind="fit", data=data)
    served, here = ((tmp_path / each / "parameters.csv").read_text() for each in ("out", "here"))
    assert served == here


def test_served_assimilation_writes_its_report_and_records_its_finding(api, tmp_path):
    config, data = (ROOT / "examples/own_data" / each for each in ("config.toml", "levels.csv"))
    watch = "--watch", "--watch-interval", 1
    run = start(api, "implicitda-assimilate/local", *watch, config=config, data=data, out=tmp_path)
    found = {each["type"]: each["data"] for each in query(api, "artifacts", flow_runs=run)}
    assert (found["progress"], "log likelihood" in found["markdown"]) == (100, True)
    assert "log likelihood" in (tmp_path / "report.html").read_text()


def test_served_analysis_writes_the_members_that_the_call_does(api, tmp_path):
    files, filter = restarts(tmp_path / "in", ocean()), {"name": "letkf", "radius": 2500}
    analysed(files, floats(), tmp_path / "here", filter)
    floats().to_csv(data := tmp_path / "points.csv", index=False)
    table = {"files": "in/*.nc", "variables": ["temp", "ssh"]}
    config = write_toml(tmp_path / "config.toml", {"ensemble": table, "filters": [filter]})
    parameters = {"config": config, "observations": data, "out": tmp_path / "out", "until": 1}
    run = start(api, "implicitda-analyse/local", "--watch", "--watch-interval", 1, **parameters)
    xr.testing.assert_allclose(stored(tmp_path / "out"), stored(tmp_path / "here"), rtol=1e-12)
    found = {each["type"]: each["data"] for each in query(api, "artifacts", flow_runs=run)}
    assert (found["progress"], "observations were used" in found["markdown"]) == (100, True)


def test_served_verification_matches_one_in_this_process(api, tmp_path):
    config, data = fit_files(tmp_path)
    config.write_text(config.read_text().replace("[model]", "[model]\nnoise_covariance = 1"))
    parameters = {"config": config, "data": data, "out": tmp_path / "out", "report": "false"}
    start(api, "implicitda-verify/local", "--watch", "--watch-interval", 1, workers=1, **parameters)
    run_here(config, tmp_path / "here", kind="verification", data=data)
    served, here = ((tmp_path / each / "summary.csv").read_text() for each in ("out", "here"))
    assert served == here


def test_watching_a_refused_run_shows_the_reason(api, tmp_path):
    study = write_toml(tmp_path / "study.toml", linear_study(sweep={"gaps": 1}))
    arguments = "deployment", "run", "implicitda/local", "-p", f"study={study}", "--watch"
    environment = os.environ | {"PREFECT_API_URL": api, "COLUMNS": "900"}
    result = command(*arguments, program="prefect", env=environment)
    assert result.returncode == 1
    assert "[sweep]: unknown key 'gaps'; did you mean 'gap'?" in result.stdout


def test_work_pool_run_can_be_cancelled_and_resumed(api, tmp_path, unbroken):
    prefect(api, "work-pool", "create", "implicitda", "--type", "process")
    prefect(
        api, "deploy", "--all", "--no-prompt", "--prefect-file", "deploy/prefect.yaml", cwd=ROOT
    )
    assert [each["work_pool_name"] for each in query(api, "deployments")] == ["implicitda"] * 7
    parameters = {
        "study": steered_study(tmp_path),
        "out": tmp_path / "out",
        "workers": 1,
        "report": "false",
    }
    (tmp_path / "hold").touch()
    environment = os.environ | {"PREFECT_API_URL": api, "PREFECT_WORKER_QUERY_SECONDS": "1"}
    arguments = ("worker", "start", "--pool", "implicitda")
    with background(tmp_path / "log", *arguments, program="prefect", env=environment, cwd=ROOT):
        run = start(api, "implicitda/local", **parameters)
        dask_worker = held_worker(tmp_path)
        prefect(api, "flow-run", "cancel", run["id"]["any_"][0])
        wait_for(lambda: all_gone([dask_worker]))
        wait_for(lambda: query(api, "flow_runs", flow_runs=run)[0]["state_type"] == "CANCELLED")

        (tmp_path / "hold").unlink()
        resumed = start(api, "implicitda/local", "--watch", "--watch-interval", 1, **parameters)
    names = wait_for(lambda: [task["name"] for task in query(api, "task_runs", flow_runs=resumed)])
    assert [name for name in names if "twins" in name] == ["sir particles=7 gap=2 twins 0-4"]
    assert_same_results(tmp_path / "out", unbroken)
