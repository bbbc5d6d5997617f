"""What the terminal shows. Users' text is printed as it is, never as markup."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from implicitda.pipeline.progress_bar import duration, progress_bar

if TYPE_CHECKING:
    from implicitda.flows.clusters.dispatch import Standing
    from implicitda.pipeline.publish import Published
    from implicitda.pipeline.report.outcome import Outcome

_MOST_ROWS = 200

output = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
errors = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class Watcher:
    """Who hears how work goes: the terminal. The Prefect flows override each step to record it."""

    def say(self, message: str) -> None:
        output.print(message)

    def advance(self, share: float) -> None:
        """Called with the share of the work that has ended."""

    def publish(self, work: "Callable[[], Published]") -> "Published":
        return work()


@contextmanager
def runs_bar(total: int) -> Iterator[Callable[["Standing"], None]]:
    with progress_bar(output, "waiting for workers") as show:

        def advance(standing: "Standing") -> None:
            runs, share, ends, overdue = standing
            left = "estimating the time"
            if ends is not None and (share == 1 or ends > time.time()):
                left = f"{duration(max(ends - time.time(), 0))} remaining"
            elif ends is not None:
                left = "longer than expected"
            show(share, f"{share:.0%}, {runs:,} of {total:,} runs, {overdue or left}")

        yield advance


def show_results(outcome: "Outcome") -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in outcome.readable.columns:
        table.add_column(Text(name))
    for row in outcome.readable.head(_MOST_ROWS).itertuples(index=False):
        table.add_row(*map(Text, row))
    # Wide enough that no number is cut; a narrow terminal wraps the lines instead.
    Console(width=1000).print(table)
    if len(outcome.readable) > _MOST_ROWS:
        output.print(f"The first {_MOST_ROWS} cells; summary.csv has all.")
    for line in filter(None, [*outcome.finding, outcome.notice]):
        output.print(line)
