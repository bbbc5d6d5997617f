"""Showing how far long work has come: a bar on a terminal, an occasional line in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_LOG_EVERY_SECONDS = 15
_QUIET_SECONDS = 2.0


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def is_watched(console: Console) -> bool:
    return console.is_terminal or console.is_jupyter


@contextmanager
def progress_bar(console: Console, first: str) -> Iterator[Callable[[float, str], None]]:
    """Yields `show(share, text)`. A log gets a line now and then, and one at the end."""
    live, logged = is_watched(console), -float("inf")
    columns = BarColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=console, disable=not live, refresh_per_second=1) as bar:
        task = bar.add_task(first, total=1.0)

        def show(share: float, text: str) -> None:
            nonlocal logged
            bar.update(task, completed=share, description=text)
            if (
                not live
                and share
                and (share == 1 or time.monotonic() > logged + _LOG_EVERY_SECONDS)
            ):
                logged = time.monotonic()
                console.print(text)

        yield show


@contextmanager
def rows_bar(console: Console, unit: str = "rows") -> Iterator[Callable[[int, int], None]]:
    """Yields `advance(done, total)`, and shows nothing of a series that takes no time."""
    first, show = None, None
    with ExitStack() as stack:

        def advance(done: int, total: int) -> None:
            nonlocal first, show
            now = time.monotonic()
            first = first or (now, done)
            elapsed, rows = now - first[0], done - first[1]
            if elapsed > _QUIET_SECONDS:
                show = show or stack.enter_context(progress_bar(console, ""))
                left = duration(elapsed / rows * (total - done))
                show(
                    done / total,
                    f"{done / total:.0%}, {done:,} of {total:,} {unit}, {left} remaining",
                )

        yield advance
