"""Mean errors and measured rates of a convergence study."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.pipeline.layout import is_finished
from implicitda.pipeline.progress import count_runs
from implicitda.pipeline.store import Store
from implicitda.pipeline.summary import mean, standard_error, variance


def convergence_table(store: Store, status: NDArray[np.int8]) -> pd.DataFrame:
    """A row for each resolution, coarsest first.

    `rate` is the order of convergence from the row before, and `fitted_rate` the least-squares
    slope of all the refinement's log errors. Both are positive when refining helps.
    """
    counts, tables = count_runs(store, status), []
    for row, cell in enumerate(store.attributes["cells"]):
        refinement = store.attributes["config"][cell["name"]]
        errors = store.runs("error", row, status[row])[is_finished(status[row])]
        levels = []
        for value, column in zip(refinement["values"], errors.T, strict=False):
            sound = column[np.isfinite(column)]
            levels.append(
                {
                    "refinement": cell["name"],
                    "parameter": refinement["parameter"],
                    "value": value,
                    "repeats": len(column),
                    "diverged": len(column) - len(sound),
                    "failed": counts["failed"][row],
                    "pending": counts["pending"][row],
                    "mean": mean(sound),
                    "variance": variance(sound),
                    "standard_error": standard_error(sound),
                    "coarseness": abs(np.log(value / refinement["reference"])),
                }
            )
        table = pd.DataFrame(levels).sort_values("coarseness", ascending=False)
        coarseness = table.pop("coarseness")
        logs = pd.Series(np.log(table["mean"].where(table["mean"] > 0)))
        known = logs.notna()
        slope = np.polyfit(coarseness[known], logs[known], 1)[0] if known.sum() > 1 else np.nan
        tables.append(table.assign(rate=logs.diff() / coarseness.diff(), fitted_rate=slope))
    return pd.concat(tables, ignore_index=True)
