"""What each kind of study has to show: its summary, its finding, and the parts of its report.

Figures are drawn only when they are asked for, since matplotlib is slow to import.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.pipeline.report import findings, wording
from implicitda.pipeline.report.results import Results
from implicitda.pipeline.store.runs import Store

if TYPE_CHECKING:
    from implicitda.pipeline.report.style import Plate

Sections = Iterable[tuple[str, "Plate"]]
"""Figures, each with the title of its section."""


@dataclass(frozen=True)
class Outcome:
    """`summary` is for the file `name`, and `readable` is the same as text, under `title`."""

    summary: pd.DataFrame
    readable: pd.DataFrame
    finding: list[str]
    figures: Callable[[], Sections]
    more_tables: Callable[[], dict[str, pd.DataFrame]] = dict
    name: str = "summary.csv"
    title: str = "Means, with standard errors"
    files: Mapping[str, str | bytes] = field(default_factory=dict)


def twin_outcome(store: Store, status: NDArray[np.int8], summary: pd.DataFrame) -> Outcome:
    results = Results(store, status, summary)

    def figures() -> Sections:
        from implicitda.pipeline.report.page import study_plates

        return study_plates(results)

    def more_tables() -> dict[str, pd.DataFrame]:
        if results.cells.empty:
            return {}
        return {f"Paired differences at {results.reference}": wording.paired_table(results)}

    readable = wording.readable_table(results)
    return Outcome(summary, readable, findings.finding(results), figures, more_tables)


def convergence_outcome(summary: pd.DataFrame) -> Outcome:
    def figures() -> Sections:
        from implicitda.pipeline.report.refinement import convergence_plates

        return (("Convergence", plate) for plate in convergence_plates(summary))

    readable = wording.readable_convergence(summary)
    return Outcome(summary, readable, findings.convergence_finding(summary), figures)
