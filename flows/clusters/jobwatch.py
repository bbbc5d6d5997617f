"""Noticing the jobs that end before their worker connects, and saying why."""

import re
import time
from typing import Any

from implicitda.flows.clusters.profile import QueueProfile
from implicitda.flows.clusters.queues import error_reason, living_jobs
from implicitda.models.external.processes import last_lines
from implicitda.pipeline.store.folder import RunError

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
        kind = self.profile.kind
        alive = {flags: living_jobs(kind, flags) for flags in {e.flags for e in unseen.values()}}
        dead = [
            name
            for name, job in unseen.items()
            if (listed := alive[job.flags]) is not None and job.job_id not in listed
        ]
        if chosen := dead[: self.profile.retries - self._replaced]:
            self._replaced += len(chosen)
            self.cluster.sync(self.cluster.scale_down, chosen)
        elif len(dead) == len(jobs):
            raise RunError(self._reason([jobs[name].job_id for name in dead]))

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
        elif numbers[0] and (reason := error_reason(self.profile.kind, numbers[0])):
            said = f"The queue says: {reason}"
        return (
            f"{len(self.submissions)} jobs were submitted, and the last ended before their workers "
            f"connected. Correct `python`, `prologue` or the network in the profile. {said}"
        )
