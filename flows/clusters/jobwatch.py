"""Noticing the jobs that end before their worker connects, and saying why."""

import getpass
import re
import subprocess
import time
from typing import Any

from implicitda.flows.clusters.profile import QueueProfile
from implicitda.models.external.processes import last_lines
from implicitda.pipeline.store.folder import RunError

# Each takes a user, and prints a line for every job that is waiting or running.
_LISTINGS = {
    "slurm": ["squeue", "--noheader", "--all", "--format=%i", "--user"],
    "pbs": ["qstat", "-u"],
    "sge": ["qstat", "-u"],
    "lsf": ["bjobs", "-u"],
}
_SOONEST_SECONDS, _LATEST_SECONDS = 2.0, 30.0


class JobWatch:
    """Up to `retries` dead jobs are replaced after each worker that connects.

    `submissions` has the queue's words for each job that it refused, and None for the others.
    """

    cluster: Any

    def __init__(self, profile: QueueProfile) -> None:
        self.profile = profile
        self.submissions: list[str | None] = []
        self._connected: set[str] = set()
        self._replaced = 0
        self._due = self._started = time.monotonic()

    def look(self) -> None:
        # Once a job has been accepted, a refusal only means that a limit on jobs was reached.
        if self.submissions and all(self.submissions):
            raise RunError(
                f"the queue refused the job ({self.submissions[0]}); correct the profile"
            )
        jobs, names = dict(self.cluster.workers), set(self.cluster.scheduler.aliases)
        if new := {job.job_id for name, job in jobs.items() if name in names} - self._connected:
            self._connected |= new
            self._replaced = 0
        unseen = {name: job for name, job in jobs.items() if job.job_id not in self._connected}
        if not unseen or (now := time.monotonic()) < self._due:
            return
        self._due = now + min(max((now - self._started) / 10, _SOONEST_SECONDS), _LATEST_SECONDS)
        if (alive := self._listed()) is None:
            return
        dead = [name for name, job in unseen.items() if job.job_id not in alive]
        if chosen := dead[: self.profile.retries - self._replaced]:
            self._replaced += len(chosen)
            self.cluster.sync(self.cluster.scale_down, chosen)
        elif len(dead) == len(jobs):
            raise RunError(self._reason([jobs[name].job_id for name in dead]))

    def _listed(self) -> set[str] | None:
        """None if the queue does not answer, which says nothing of the jobs."""
        try:
            command = [*_LISTINGS[self.profile.kind], getpass.getuser()]
            listed = subprocess.run(command, capture_output=True, text=True, timeout=60)
        except (OSError, KeyError, subprocess.TimeoutExpired):
            return None
        if listed.returncode and "No unfinished job" not in listed.stderr:
            return None
        return set(re.findall(r"^\s*(\d+)", listed.stdout, re.MULTILINE))

    def _reason(self, numbers: list[str | None]) -> str:
        folder = self.profile.logs
        logs = [
            file
            for number in filter(None, numbers)
            for file in sorted(folder.glob(f"*{number}*"))
            if re.search(rf"(?<!\d){number}(?!\d)", file.name) and file.stat().st_size
        ]
        said = f"They left no log in {folder}; check that the nodes can write there"
        if logs:
            said = f"{logs[0]} ends:\n{last_lines(logs[0])}"
        return (
            f"{len(self.submissions)} jobs were submitted, and the last ended before their workers "
            f"connected. Correct `python`, `prologue` or the network in the profile. {said}"
        )
