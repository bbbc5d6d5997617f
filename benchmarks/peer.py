"""Running a script beside a peer, in an environment of its own."""

import os
from pathlib import Path

from implicitda.flows.environment import ONE_THREAD

DAPPER = "dapper==1.7.1"


def peer_command(package: str, script: str, *arguments: object) -> list[str]:
    command = ["uv", "run", "-q", "--no-project", "--isolated", "--with", package]
    return [*command, str(Path(__file__).with_name(script)), *map(str, arguments)]


def dapper_command(script: str, *arguments: object) -> list[str]:
    return peer_command(DAPPER, script, *arguments)


def dapper_environment() -> dict[str, str]:
    return os.environ | ONE_THREAD | {"MPLBACKEND": "agg"}
