"""A Prefect API to talk to: the configured one, or a server of our own.

Left alone, every Dask worker would start a server for itself, so one address is always pinned.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import IO, Any, Literal
from urllib.parse import urlsplit

from implicitda.flows import console
from implicitda.models.errors import InputError
from implicitda.pipeline.store.folder import RunError

Lifetime = Literal["temporary", "lasting"]

_START_SECONDS = 300
_STOP_SECONDS = 20
_QUEUES = ("prefect.logging.handlers:APILogWorker", "prefect.events.worker:EventsWorker")


def is_reachable(api: str) -> bool:
    """Any answer counts: no credentials are sent, and Prefect checks the certificate itself."""
    import httpx  # a mistake in a config should not wait for it

    try:
        is_local = urlsplit(api).hostname in ("127.0.0.1", "localhost")
        httpx.get(f"{api}/health", timeout=10, trust_env=not is_local, verify=False)
    except (httpx.HTTPError, httpx.InvalidURL):
        return False
    return True


@dataclass(frozen=True)
class Server:
    """One of our own, which may still be starting."""

    address: str
    process: "subprocess.Popen[bytes]"
    log: IO[bytes]

    def wait(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not is_reachable(f"{self.address}/api"):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.log.seek(0)
                reason = self.log.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise RunError(f"the Prefect server did not start ({reason}); try --no-prefect")
            time.sleep(0.1)

    def stop(self) -> None:
        assert self.process.stdin is not None
        self.process.stdin.close()
        try:
            self.process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self.process.kill()


def early_server() -> AbstractContextManager[Server | None]:
    """A temporary server, if one is likely to be needed. It starts while we import Prefect."""
    if os.environ.get("PREFECT_API_URL"):
        return nullcontext()
    return _server("127.0.0.1", 0, "temporary")


@contextmanager
def prefect_api(
    lifetime: Lifetime, host: str = "127.0.0.1", port: int = 0, early: Server | None = None
) -> Iterator[str]:
    """Yield the API's address. A temporary server has a database that goes with it."""
    from prefect.settings import (
        PREFECT_API_AUTH_STRING,
        PREFECT_API_URL,
        PREFECT_SERVER_API_AUTH_STRING,
        PREFECT_UI_URL,
        temporary_settings,
    )

    if configured := PREFECT_API_URL.value():
        if early:
            early.stop()
        if not is_reachable(configured):
            raise RunError(
                f"the configured Prefect API, {configured}, does not answer; start it, unset "
                "PREFECT_API_URL, or pass --no-prefect"
            )
        yield configured
        return
    with nullcontext(early) if early else _server(host, port, lifetime) as server:
        console.output.print("Starting a Prefect server...")
        server.wait()
        api = f"{server.address}/api"
        settings: dict[Any, str] = {PREFECT_API_URL: api, PREFECT_UI_URL: server.address}
        if password := PREFECT_SERVER_API_AUTH_STRING.value():
            settings[PREFECT_API_AUTH_STRING] = password
        with temporary_settings(settings):
            try:
                yield api
            finally:
                _drain_queues(_STOP_SECONDS if is_reachable(api) else 0)


def _drain_queues(seconds: float = _STOP_SECONDS) -> None:
    """Whatever is still queued would otherwise be retried for a minute as Python exits.

    Prefect makes no promise about these classes. Without them a run only ends more slowly.
    """
    for name in _QUEUES:
        with suppress(ImportError, AttributeError, TypeError):
            resolve_name(name).drain_all(timeout=seconds)


def _free_port(host: str, port: int) -> int:
    try:
        with socket.create_server((host, port)) as probe:
            return int(probe.getsockname()[1])
    except (OSError, OverflowError) as error:
        raise InputError(
            f"cannot listen on {host}:{port} ({error}); choose another --port"
        ) from None


@contextmanager
def _server(host: str, port: int, lifetime: Lifetime) -> Iterator[Server]:
    port = _free_port(host, port)
    command = [sys.executable, "-P", "-m", "implicitda.flows.server_process", host, str(port)]
    # The UI finds the API beside itself, so that it also works through an SSH tunnel.
    environment = {"PREFECT_SERVER_UI_API_URL": "/api"} | dict(os.environ)
    with (
        tempfile.TemporaryFile() as log,
        # Its own session keeps Ctrl-C from it until the flow has recorded its end.
        subprocess.Popen(
            [*command, lifetime],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=environment,
            start_new_session=True,
        ) as process,
    ):
        server = Server(f"http://{'127.0.0.1' if host == '0.0.0.0' else host}:{port}", process, log)
        try:
            yield server
        finally:
            server.stop()
