"""One run of a study: plan, compute on a pool, publish."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

from distributed import Client, Future

from implicitda.flows import console
from implicitda.flows.clusters.dispatch import Backend, Standing, dispatch, on_a_worker, run_here
from implicitda.flows.clusters.mapping import map_on
from implicitda.flows.clusters.pool import Pool, open_pool
from implicitda.flows.clusters.profile import LocalProfile
from implicitda.flows.request import Request
from implicitda.flows.spreading import spread_on
from implicitda.pipeline.batches.campaign import Campaign, open_campaign
from implicitda.pipeline.publish import Map, publish
from implicitda.pipeline.store.folder import RunError


@dataclass(frozen=True)
class BareBackend:
    client: Client

    def submit(self, name: str, work: Callable[[], None]) -> Future[Any]:
        future: Future[Any] = self.client.submit(work, key=f"batch-{uuid4().hex}")
        return future

    def error(self, future: Future[Any]) -> BaseException | None:
        try:
            future.result()
        except Exception as error:
            return error
        return None


class Runner(console.Watcher):
    """Runs batches as bare Dask futures."""

    def __init__(self) -> None:
        self.dashboards: dict[str, str] = {}

    def link(self, name: str, address: str) -> None:
        self.dashboards[name] = address
        self.say(f"{name}: {address}")

    def backend(self, pool: Pool) -> AbstractContextManager[Backend]:
        return nullcontext(BareBackend(pool.client))

    def run(self, request: Request, client: Client | None = None) -> None:
        """Raises `RunError` after publishing, if any run has failed."""
        folder = request.folder
        with (
            open_campaign(request.draft, folder, request.workers) as campaign,
            ExitStack() as stack,
        ):
            for note in campaign.notes:
                self.say(note)
            self.say(
                f"{campaign.name}: {campaign.runs:,} runs to do in {len(campaign.batches)} "
                f"batches, {campaign.stored_runs:,} already stored"
            )
            mapped: Map = map
            if campaign.batches:
                demand = request.workers if request.spread_members else len(campaign.batches)
                pool = stack.enter_context(open_pool(request.profile, demand, client))
                self._compute(campaign, pool, request.spread_members)
                if isinstance(request.profile, LocalProfile) and pool.threads > 1:
                    mapped = partial(map_on, pool)
                else:
                    stack.close()  # a queue's jobs are not kept for the report
            work = partial(publish, folder, locked=True, report=request.report, mapped=mapped)
            published = self.publish(work)
        console.show_results(outcome := published.outcome)
        self.say(f"Results: {published.main_file}")
        if outcome.notice:
            causes = "".join(
                f"\n  {count:,} x {cause}" for cause, count in list(outcome.causes.items())[:5]
            )
            raise RunError(f"{outcome.notice} The same command tries them again.{causes}")

    def _compute(self, campaign: Campaign, pool: Pool, spread_members: bool) -> None:
        writer = campaign.writer
        with suppress(KeyError):  # a scheduler with no dashboard
            self.link("Dask dashboard", pool.client.dashboard_link)
        writer.folder.write_note("progress", {"dashboards": self.dashboards})
        with console.runs_bar(campaign.runs) as show:
            noted = Standing(0, 0.0, None)

            def advance(standing: Standing) -> None:
                nonlocal noted
                show(standing)
                if standing.overdue and not noted.overdue:
                    self.say(f"Overdue: {standing.overdue}. A study's time_limit stops such a run.")
                self.advance(standing.share)
                if standing != noted:
                    noted = standing
                    news = {"ends": standing.ends, "overdue": standing.overdue}
                    writer.folder.write_note("progress", {"dashboards": self.dashboards} | news)

            if spread_members:
                run_here(campaign, {"spread": spread_on(pool)}, advance)
                return
            on_a_worker(pool, writer.check_access)
            with self.backend(pool) as backend:
                dispatch(campaign, pool, backend, advance)
