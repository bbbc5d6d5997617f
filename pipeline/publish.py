"""The last step of a study: aggregate the store, and write the summary and the report."""

from dataclasses import dataclass

import pandas as pd

from implicitda.pipeline.convergence.rates import convergence_table
from implicitda.pipeline.report import wording
from implicitda.pipeline.report.results import Results
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.progress import count_runs
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.store.tables import write_csv
from implicitda.pipeline.twins.summary import store_summary, summarise


@dataclass(frozen=True)
class Published:
    """`notice` says how a partial study falls short, and is empty for a whole one."""

    table: pd.DataFrame
    finding: list[str]
    notice: str
    figure: bytes | None = None


def publish(folder: Folder, *, locked: bool, report: bool) -> Published:
    """Only the holder of the lock writes into the store; the files beside it are replaced whole."""
    store = Store(folder)
    status, damage = store.survey()
    counts = {name: int(values.sum()) for name, values in count_runs(store, status).items()}
    notice = ""
    if counts["pending"] or counts["failed"]:
        notice = (
            f"Partial study: {counts['pending']:,} of {sum(counts.values()):,} runs are pending "
            f"and {counts['failed']:,} failed."
        )
        notice += "".join(f" {each.file} is damaged." for each in damage[:10])

    results = None
    if store.attributes["kind"] == "convergence":
        table = convergence_table(store, status)
        readable, finding = wording.readable_convergence(table), wording.convergence_finding(table)
    else:
        summary = summarise(store, status)
        if locked:
            store_summary(store, summary)
        table, results = summary.table, Results(store, status, summary.table)
        readable, finding = wording.readable_table(results), wording.finding(results)
    write_csv(folder.path / "summary.csv", table)
    if not report:
        return Published(readable, finding, notice)

    # matplotlib is slow to import, and only needed from here on.
    from implicitda.pipeline.report.page import study_plates, write_report
    from implicitda.pipeline.report.refinement import convergence_plates

    tables = {"Means, with standard errors": readable}
    if results is None:
        plates = (("Convergence", plate) for plate in convergence_plates(table))
        figure = write_report(store, notice, finding, plates, tables)
    else:
        if not results.cells.empty:
            tables[f"Paired differences at {results.reference}"] = wording.paired_table(results)
        figure = write_report(store, notice, finding, study_plates(results), tables)
    return Published(readable, finding, notice, figure)
