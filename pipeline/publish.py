"""The last step of a study: aggregate the store, and write the summary and the report."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from implicitda.pipeline.kinds import KINDS
from implicitda.pipeline.store.folder import Folder, write_file
from implicitda.pipeline.store.progress import count_runs, failure_causes
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.store.tables import write_csv

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Published:
    """`notice` says how a partial study falls short, and `causes` counts its failed runs."""

    table: pd.DataFrame
    finding: list[str]
    notice: str
    causes: dict[str, int]
    figure: bytes | None
    main_file: Path


def publish(
    folder: Folder, *, locked: bool, report: bool, out: Folder | None = None, mapped: Map = map
) -> Published:
    """Only the holder of the lock writes into the store. Files go beside it, or into `out`.

    The figures are drawn through `mapped`.
    """
    store, out = Store(folder), out or folder
    status, damage = store.survey()
    counts = {name: int(values.sum()) for name, values in count_runs(store, status).items()}
    notice = ""
    if counts["pending"] or counts["failed"]:
        notice = (
            f"Partial study: {counts['pending']:,} of {sum(counts.values()):,} runs are pending "
            f"and {counts['failed']:,} failed."
        )
        notice += "".join(f" {each.file} is damaged." for each in damage[:10])

    outcome = KINDS[store.attributes["kind"]].summarise(store, status, locked)
    write_csv(out.path / outcome.name, outcome.summary)
    for name, content in outcome.files.items():
        write_file(out.path / name, content)
    figure = None
    if report:
        # matplotlib is slow to import, and only needed from here on.
        from implicitda.pipeline.report.page import write_report

        tables = {outcome.title: outcome.readable} | outcome.more_tables()
        plates = outcome.figures()
        figure = write_report(store, out, notice, outcome.finding, plates, tables, mapped)
    causes = failure_causes(store, status)
    return Published(
        outcome.readable,
        outcome.finding,
        notice,
        causes,
        figure,
        out.path / ("report.html" if report else outcome.name),
    )
