"""What differs between queues when we ask after our jobs, or withdraw them."""

import getpass
import os
import re
import subprocess
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class _Listing:
    """`command` takes a user. `has_ended` reads the words of one job's line."""

    command: tuple[str, ...]
    has_ended: Callable[[list[str]], bool]


_LISTINGS = {
    "slurm": _Listing(("squeue", "--noheader", "--all", "--format=%i", "--user"), lambda _: False),
    "pbs": _Listing(("qstat", "-u"), lambda words: not {"C", "F"}.isdisjoint(words[-2:-1])),
    # A job in error, Eqw, stays in the list and never runs.
    "sge": _Listing(("qstat", "-u"), lambda words: "E" in "".join(words[4:5])),
    "lsf": _Listing(("bjobs", "-u"), lambda words: not {"DONE", "EXIT"}.isdisjoint(words[2:3])),
}


def unfiltered_environment() -> dict[str, str]:
    """Without the user's own filters, which would hide our jobs from Slurm's commands."""
    filters = ("SQUEUE_", "SCANCEL_")
    return {name: value for name, value in os.environ.items() if not name.startswith(filters)}


def cluster_flags(submitted: str) -> tuple[str, ...]:
    """What Slurm's commands need to find a job, from what sbatch said of it."""
    match = re.search(r"batch job \d+ on cluster (\S+)", submitted)
    return ("-M", match[1]) if match else ()


def living_jobs(kind: str, flags: tuple[str, ...]) -> set[str] | None:
    """None if the queue does not answer, which says nothing of the jobs."""
    listing = _LISTINGS[kind]
    try:
        listed = _ask(*listing.command, getpass.getuser(), *flags)
    except (OSError, KeyError, subprocess.TimeoutExpired):
        return None
    if listed.returncode and "No unfinished job" not in listed.stderr:
        return None
    lines = re.finditer(r"^[ \t]*(\d+).*", listed.stdout, re.MULTILINE)
    return {line[1] for line in lines if not listing.has_ended(line[0].split())}


def error_reason(kind: str, number: str) -> str:
    """SGE's words on a job that it could not start, which leaves no log."""
    try:
        said = _ask("qstat", "-j", number).stdout if kind == "sge" else ""
    except (OSError, subprocess.TimeoutExpired):
        return ""
    match = re.search(r"^error reason[^:]*:(.*)", said, re.MULTILINE)
    return " ".join(match[1].split()) if match else ""


def _ask(*command: str) -> "subprocess.CompletedProcess[str]":
    environment = unfiltered_environment()
    return subprocess.run(
        command, capture_output=True, text=True, errors="replace", timeout=60, env=environment
    )
