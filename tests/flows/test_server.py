import asyncio
import os
import re
from functools import partial

import httpx
import pytest
from support import background, held_worker, steered_study, write_toml

from implicitda.flows import server
from implicitda.flows.origins import SameOrigin


def test_queues_are_drained_and_a_missing_one_is_passed_over(monkeypatch):
    drained = []
    for name in server._QUEUES:
        monkeypatch.setattr(server.resolve_name(name), "drain_all", lambda **_: drained.append(1))
    gone = ("prefect.no_such_module:Worker", "prefect.events:NoSuchWorker")
    monkeypatch.setattr(server, "_QUEUES", gone + server._QUEUES)
    server._drain_queues()
    assert len(drained) == 2


@pytest.mark.parametrize(
    ("listens", "host", "origin", "is_admitted"),
    [
        ("127.0.0.1", "127.0.0.1:4200", None, True),
        ("127.0.0.1", "localhost:9000", "http://localhost:9000", True),  # through a tunnel
        ("127.0.0.1", "[::1]:4200", "http://[::1]:4200", True),
        ("127.0.0.1", "127.0.0.1:4200", "https://hub.example.org", True),
        ("127.0.0.1", "hub.example.org", None, True),
        ("127.0.0.1", "127.0.0.1:4200", "http://127.0.0.1:8000", False),
        ("127.0.0.1", "127.0.0.1:4200", "null", False),
        ("127.0.0.1", "other.example:4200", "http://other.example:4200", False),
        ("127.0.0.1", "other.example:4200", None, False),
        ("0.0.0.0", "alias.example:4200", None, True),
        ("0.0.0.0", "other.example:4200", "http://other.example:4200", False),
    ],
)
@pytest.mark.parametrize("kind", ["http", "websocket"])
def test_only_our_own_pages_reach_the_server(listens, host, origin, is_admitted, kind):
    reached, sent = [], []

    async def application(scope, receive, send):
        reached.append(scope)

    async def send(message):
        sent.append(message)

    headers = [(b"host", host.encode())] + ([(b"origin", origin.encode())] if origin else [])
    guard = SameOrigin(application, listens, ["*", " https://hub.example.org/"])
    asyncio.run(guard({"type": kind, "headers": headers}, None, send))
    assert (bool(reached), bool(sent)) == (is_admitted, not is_admitted)


def test_temporary_server_keeps_a_profiles_password_and_leaves_its_database(tmp_path):
    profile = {"PREFECT_SERVER_API_AUTH_STRING": "name:secret"}
    write_toml(tmp_path / "profiles.toml", {"active": "mine", "profiles": {"mine": profile}})
    arguments = steered_study(tmp_path), "--out", tmp_path / "out", "--workers", 1, "--no-report"
    environment, log = os.environ | {"PREFECT_HOME": str(tmp_path)}, tmp_path / "log"
    (tmp_path / "hold").touch()
    with background(log, "run", *arguments, env=environment) as run:
        held_worker(tmp_path)
        address = re.search(r"Prefect UI: (http://[\d.:]+)", log.read_text())[1]
        ask = partial(httpx.post, f"{address}/api/flows/count", trust_env=False, timeout=60)
        assert (ask().status_code, ask(auth=("name", "secret")).json()) == (401, 1)
        (tmp_path / "hold").unlink()
        assert run.wait(200) == 0
    assert not (tmp_path / "prefect.db").exists()
