"""What a twin study has to show."""

import pandas as pd

from implicitda.pipeline.report.outcome import Outcome, Sections
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.progress import status, surveyed
from implicitda.pipeline.twins.report import findings, wording
from implicitda.pipeline.twins.report.results import Results
from implicitda.pipeline.twins.summary import store_summary, summarise

__all__ = ["outcome", "status"]


def outcome(folder: Folder, locked: bool) -> Outcome:
    store, marks, notice, causes = surveyed(folder)
    summary = summarise(store, marks)
    if locked:
        store_summary(store, summary)
    results = Results(store, marks, summary.table)

    def paired() -> dict[str, pd.DataFrame]:
        if results.cells.empty:
            return {}
        return {f"Paired differences at {results.reference}": wording.paired_table(results)}

    shown = summary.table, wording.readable_table(results), findings.finding(results)
    return Outcome(*shown, lambda: study_plates(results), notice, causes, paired)


def study_plates(results: Results) -> Sections:
    from implicitda.pipeline.twins.report import accuracy, calibration, states
    from implicitda.pipeline.twins.report.drawing import Drawing

    sections = {
        "Error and cost": (accuracy.overview, accuracy.paired_differences),
        "Accuracy in detail": (accuracy.by_condition, accuracy.histograms, accuracy.over_time),
        "Calibration of the uncertainty": (
            calibration.spread_against_error,
            calibration.rank_histograms,
            calibration.crps,
        ),
        "The problem": (states.maps, states.reconstruction, states.prior, states.noise),
    }
    drawing = Drawing(results)
    for section, makers in sections.items():
        for make in makers:
            if not results.cells.empty or make in (states.prior, states.noise):
                yield from ((section, plate) for plate in make(drawing))
