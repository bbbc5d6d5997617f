"""What the terminal shows. Users' text is printed as it is, never as markup."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from implicitda.flows.clusters.dispatch import Advance
    from implicitda.pipeline.publish import Published

_MOST_ROWS = 200
_LOG_EVERY_SECONDS = 15

output = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
errors = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress_bar(total: int) -> Iterator["Advance"]:
    """A bar on a terminal; an occasional line in a log."""
    live = output.is_terminal or output.is_jupyter
    columns = BarColumn(), TextColumn("{task.description}")
    logged = -float("inf")
    with Progress(*columns, console=output, disable=not live, refresh_per_second=1) as bar:
        task = bar.add_task("waiting for workers", total=1.0)

        def advance(runs: int, share: float, ends: float | None) -> None:
            nonlocal logged
            left = "estimating the time" if ends is None else duration(max(ends - time.time(), 0))
            text = f"{share:.0%}, {runs:,} of {total:,} runs, {left} remaining"
            bar.update(task, completed=share, description=text)
            if (
                not live
                and runs
                and (runs == total or time.monotonic() > logged + _LOG_EVERY_SECONDS)
            ):
                logged = time.monotonic()
                output.print(text)

        yield advance


def show_results(published: "Published") -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in published.table.columns:
        table.add_column(Text(name))
    for row in published.table.head(_MOST_ROWS).itertuples(index=False):
        table.add_row(*map(Text, row))
    # Wide enough that no number is cut; a narrow terminal wraps the lines instead.
    Console(width=1000).print(table)
    if len(published.table) > _MOST_ROWS:
        output.print(f"The first {_MOST_ROWS} cells; summary.csv has all.")
    for line in filter(None, [*published.finding, published.notice]):
        output.print(line)
