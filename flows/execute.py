"""One run of a study: plan, compute on a pool, publish."""

from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import Client, Future

from implicitda.flows import console
from implicitda.flows.clusters.dispatch import Backend, dispatch, on_a_worker
from implicitda.flows.clusters.pool import Pool, open_pool
from implicitda.flows.request import Request
from implicitda.pipeline.batches.campaign import Campaign, open_campaign
from implicitda.pipeline.batches.planning import Batch
from implicitda.pipeline.batches.writer import Writer
from implicitda.pipeline.publish import Published, publish
from implicitda.pipeline.store.folder import Folder, RunError


@dataclass(frozen=True)
class BareBackend:
    client: Client
    writer: Writer

    def submit(self, batch: Batch) -> Future[Any]:
        future: Future[Any] = self.client.submit(partial(self.writer.run, batch), pure=False)
        return future

    def error(self, future: Future[Any]) -> BaseException | None:
        try:
            future.result()
        except Exception as error:
            return error
        return None


class Runner:
    """Runs batches as bare Dask futures. The Prefect flows override each step to record it."""

    def __init__(self) -> None:
        self.dashboards: dict[str, str] = {}

    def say(self, message: str) -> None:
        console.output.print(message)

    def link(self, name: str, address: str) -> None:
        self.dashboards[name] = address
        self.say(f"{name}: {address}")

    def advance(self, share: float) -> None:
        """Called with the share of the work that has ended."""

    def backend(self, pool: Pool, writer: Writer) -> AbstractContextManager[Backend]:
        return nullcontext(BareBackend(pool.client, writer))

    def publish(self, folder: Folder, report: bool) -> Published:
        return publish(folder, locked=True, report=report)

    def run(self, request: Request, client: Client | None = None) -> None:
        """Raises `RunError` after publishing, if any run has failed."""
        folder = request.folder
        with open_campaign(request.draft, folder, request.workers) as campaign:
            for note in campaign.notes:
                self.say(note)
            self.say(
                f"{campaign.name}: {campaign.runs:,} runs to do in {len(campaign.batches)} "
                f"batches, {campaign.stored_runs:,} already stored"
            )
            if campaign.batches:
                with open_pool(request.profile, len(campaign.batches), client) as pool:
                    self._compute(campaign, pool)
            published = self.publish(folder, request.report)
        console.show_results(published)
        self.say(f"Results: {published.main_file}")
        if published.notice:
            causes = "".join(
                f"\n  {count:,} x {cause}" for cause, count in list(published.causes.items())[:5]
            )
            raise RunError(f"{published.notice} The same command tries them again.{causes}")

    def _compute(self, campaign: Campaign, pool: Pool) -> None:
        writer = campaign.writer
        with suppress(KeyError):  # a scheduler with no dashboard
            self.link("Dask dashboard", pool.client.dashboard_link)
        writer.folder.write_note("progress", {"dashboards": self.dashboards})
        with console.runs_bar(campaign.runs) as show:
            on_a_worker(pool, writer.check_access)
            noted = None

            def advance(ended: int, share: float, ends: float | None) -> None:
                nonlocal noted
                show(ended, share, ends)
                if ends != noted:
                    noted = ends
                    self.advance(share)
                    writer.folder.write_note(
                        "progress", {"dashboards": self.dashboards, "ends": ends}
                    )

            with self.backend(pool, writer) as backend:
                dispatch(campaign, pool, backend, advance)
