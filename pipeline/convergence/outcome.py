"""What a convergence study has to show."""

import numpy as np

from implicitda.pipeline.convergence.rates import convergence_table
from implicitda.pipeline.report.outcome import Outcome, Sections, with_error
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.progress import status, surveyed

__all__ = ["outcome", "status"]


def outcome(folder: Folder, locked: bool) -> Outcome:
    store, marks, notice, causes = surveyed(folder)
    table = convergence_table(store, marks)
    shown = table[["refinement", "parameter"]].assign(
        value=table["value"].map("{:g}".format),
        mean=list(map(with_error, table["mean"], table["standard_error"])),
        median=table["median"].map(with_error),
        rate=table["rate"].map(lambda rate: "" if np.isnan(rate) else f"{rate:.2f}"),
    )
    readable = shown.join(table[["repeats", "diverged", "failed", "pending"]]).astype(str)
    finding = [
        f"In {name}, from coarse to fine, the median error falls with the order "
        f"{', '.join(f'{rate:.2f}' for rate in part['rate'])}."
        for name, part in table.dropna(subset="rate").groupby("refinement", sort=False)
    ] or ["Too few repeats have finished to measure a rate."]

    def figures() -> Sections:
        from implicitda.pipeline.convergence.plot import convergence_plates

        return (("Convergence", plate) for plate in convergence_plates(table))

    return Outcome(table, readable, finding, figures, notice, causes)
