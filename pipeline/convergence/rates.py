"""Mean errors and measured rates of a convergence study."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import brentq

from implicitda.pipeline.moments import mean, standard_error, variance
from implicitda.pipeline.store.layout import is_finished
from implicitda.pipeline.store.progress import count_runs
from implicitda.pipeline.store.runs import Store


def convergence_table(store: Store, status: NDArray[np.int8]) -> pd.DataFrame:
    """A row for each resolution, coarsest first.

    `rate` is the order of convergence from the row before. It is measured on medians, because a
    few paths at the edge of stability can make up most of a mean.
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
                    "median": np.median(sound) if sound.size else np.nan,
                    "standard_error": standard_error(sound),
                    "coarseness": abs(np.log(value / refinement["reference"])),
                }
            )
        table = pd.DataFrame(levels).sort_values("coarseness", ascending=False)
        points = zip(table.pop("coarseness"), table["median"], strict=True)
        rates = [np.nan, *(order_between(*each) for each in pairwise(points))]
        tables.append(table.assign(rate=rates))
    return pd.concat(tables, ignore_index=True)


def order_between(coarse: tuple[float, float], fine: tuple[float, float]) -> float:
    """The p for which errors are in proportion to `h^p - 1`; 0 if they do not fall enough for any.

    Each argument is `(log h, error)`, with h the spacing in units of the reference's. The plain
    slope would overstate the order, since the reference has an error of its own.
    """
    if not (coarse[1] > 0 and fine[1] > 0):
        return np.nan

    def excess(order: float) -> float:
        sizes = [order * h + np.log(-np.expm1(-order * h)) for h, _ in (coarse, fine)]
        return float(sizes[0] - sizes[1] - np.log(coarse[1] / fine[1]))

    return 0.0 if excess(1e-6) >= 0 or excess(1e4) <= 0 else float(brentq(excess, 1e-6, 1e4))
