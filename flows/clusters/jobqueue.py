"""Workers from Slurm, PBS, SGE or LSF, through dask-jobqueue."""

import re
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dask_jobqueue.lsf import LSFCluster
from dask_jobqueue.pbs import PBSCluster
from dask_jobqueue.sge import SGECluster
from dask_jobqueue.slurm import SLURMCluster
from distributed import Adaptive, Security, Status

from implicitda.flows.clusters.jobwatch import JobWatch
from implicitda.flows.clusters.profile import QueueProfile
from implicitda.flows.clusters.queues import cluster_flags, unfiltered_environment
from implicitda.flows.environment import NO_ANALYTICS, ONE_THREAD
from implicitda.models.errors import require
from implicitda.pipeline.store.folder import writing

_CLUSTERS: dict[str, Any] = {
    "slurm": SLURMCluster,
    "pbs": PBSCluster,
    "sge": SGECluster,
    "lsf": LSFCluster,
}


def _job_options(profile: QueueProfile) -> dict[str, Any]:
    walltime = profile.walltime_seconds
    # A worker retires itself, and is replaced, before the queue would kill it.
    margin = min(max(walltime // 10, 20), 300)
    arguments = ["--lifetime", f"{walltime - margin}s", "--lifetime-stagger", f"{margin // 4}s"]
    arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if profile.host in ("127.0.0.1", "localhost"):
        arguments += ["--host", profile.host]
    exports = [f"export {name}={value}" for name, value in (ONE_THREAD | NO_ANALYTICS).items()]
    return {
        "job_name": "implicitda",
        "cores": 1,
        "processes": 1,
        "memory": profile.memory,
        "queue": profile.queue,
        "account" if profile.kind in ("slurm", "pbs") else "project": profile.account,
        # LSF counts hours and minutes.
        "walltime": profile.walltime.rpartition(":")[0]
        if profile.kind == "lsf"
        else profile.walltime,
        "job_extra_directives": [*_memory_directive(profile), *profile.directives],
        "job_script_prologue": [*exports, *profile.prologue],
        "python": shlex.quote(profile.python or sys.executable),
        "interface": profile.interface,
        "worker_extra_args": arguments,
        "log_directory": str(profile.logs),
    }


def _memory_directive(profile: QueueProfile) -> list[str]:
    """dask-jobqueue writes none for SGE, where sites differ. All of them know mem_free."""
    if profile.kind != "sge" or any(re.search(r"mem\w*=", each) for each in profile.directives):
        return []
    return [f"-l mem_free={profile.memory.rstrip('iB')}"]


def job_script(profile: QueueProfile) -> str:
    """The script of one worker, with capitals for what is only known once a study runs."""
    files = {"tls_ca_file": "CA_FILE", "tls_worker_cert": "CERTIFICATE", "tls_worker_key": "KEY"}
    protocol = "tls://" if profile.tls else "tcp://"
    with writing(profile.logs):
        job = _job_class(profile, lambda refusal: None)(
            f"{protocol}SCHEDULER:PORT",
            name="WORKER",
            protocol=protocol,
            security=Security(**files) if profile.tls else None,
            **_job_options(profile),
        )
    return str(job.job_script())


def check_queue(profile: QueueProfile) -> None:
    command = _CLUSTERS[profile.kind].job_cls.submit_command.split()[0]
    require(
        shutil.which(command),
        f"{command} is not on the PATH, so no {profile.kind} job can be submitted from here; run "
        "on a login node, or choose another --cluster",
    )


def _job_class(profile: QueueProfile, submitted: Callable[[str | None], None]) -> Any:
    """`submitted` hears of every submission: the queue's words if it refused, else None."""

    class Job(_CLUSTERS[profile.kind].job_cls):  # type: ignore[misc]
        flags: tuple[str, ...] = ()

        def job_script(self) -> str:
            """dask-jobqueue quotes neither the logs' folder nor the keys' files."""
            script, folder = super().job_script(), profile.scratch
            if shlex.quote(folder) == folder:
                return str(script)
            script = re.sub(rf"(?m)^(#\S+ -[eo] )({re.escape(folder)}.*)", r'\1"\2"', script)
            keys = rf"(--tls-[a-z-]+ ){re.escape(folder)}"
            return re.sub(keys, lambda match: match[1] + shlex.quote(folder), script)

        async def _submit_job(self, script_filename: str) -> Any:
            """For LSF, dask-jobqueue would throw the reason for a refusal away."""
            if not getattr(self, "use_stdin", False):
                self.flags = cluster_flags(said := await super()._submit_job(script_filename))
                return said
            with open(script_filename) as script:
                return await self._call(shlex.split(self.submit_command), stdin=script)

        async def start(self) -> None:
            try:
                await super().start()
            except (OSError, RuntimeError, ValueError) as error:
                said = re.split(r"stdout:|output is:", str(error))[-1].replace("stderr:", "")
                submitted(" ".join(said.split()) or "it gave no reason")
                self.status = Status.running  # Dask accepts no other outcome of a start
            else:
                submitted(None)

        async def close(self) -> None:
            """dask-jobqueue leaves the status as it was, and Dask asserts on it as it closes."""
            self.status = Status.closed
            if self.job_id:
                with suppress(OSError, RuntimeError):  # it has ended by itself
                    cancel = [*shlex.split(self.cancel_command), *self.flags, self.job_id]
                    await self._call(cancel, env=unfiltered_environment())

    return Job


@contextmanager
def queue_cluster(watch: JobWatch, demand: Callable[[], int]) -> Iterator[Any]:
    """A cluster that keeps a job for each of `demand()` tasks, up to the profile's limit."""
    profile = watch.profile
    check_queue(profile)

    class ByDemand(Adaptive):
        async def target(self) -> int:
            return demand()

    scheduler = {"dashboard_address": profile.dashboard}
    if profile.host:
        scheduler["host"] = profile.host
    with writing(profile.logs):
        profile.logs.mkdir(parents=True, exist_ok=True)
    with _CLUSTERS[profile.kind](
        job_cls=_job_class(profile, watch.submissions.append),
        scheduler_options=scheduler,
        protocol="tls://" if profile.tls else "tcp://",
        security=profile.tls or None,
        shared_temp_directory=str(profile.logs.parent),
        silence_logs="critical",
        **_job_options(profile),
    ) as cluster:
        cluster.adapt(Adaptive=ByDemand, minimum=0, maximum=profile.workers)
        watch.cluster = cluster
        try:
            yield cluster
        finally:
            # dask-jobqueue leaves the keys' files to the garbage collector.
            for name in ("_job_key", "_job_cert", "_job_ca_file"):
                if file := getattr(cluster, name, None):
                    file.close()
