"""The last step of any work: aggregate the store, and write the summary and the report."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from implicitda.pipeline.kinds import kind_of
from implicitda.pipeline.report.outcome import Outcome
from implicitda.pipeline.store.folder import Folder, write_file
from implicitda.pipeline.store.tables import write_csv

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Published(NamedTuple):
    outcome: Outcome
    figure: bytes | None
    main_file: Path


def publish(
    folder: Folder, *, locked: bool, report: bool, out: Folder | None = None, mapped: Map = map
) -> Published:
    """Only the holder of the lock writes into the store. Files go beside it, or into `out`.

    The figures are drawn through `mapped`.
    """
    outcome, out = kind_of(folder).outcome(folder, locked), out or folder
    write_csv(out.path / outcome.name, outcome.summary)
    for name, content in outcome.files.items():
        content(out.path / name) if callable(content) else write_file(out.path / name, content)
    if not report:
        return Published(outcome, None, out.path / outcome.name)
    # matplotlib is slow to import, and only needed from here on.
    from implicitda.pipeline.report.page import write_report

    figure = write_report(outcome, folder.attributes() or {}, out, mapped)
    return Published(outcome, figure, out.path / "report.html")
