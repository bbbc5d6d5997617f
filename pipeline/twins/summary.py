"""Statistics over the twins of each cell, read one cell at a time.

Diverged and failed runs are left out of every moment, and counted beside it. Inconsistent runs
are counted too, but stay in: they are what the filter would have told a user.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.models.arrays import Array
from implicitda.pipeline.moments import mean, standard_error, variance
from implicitda.pipeline.store.folder import writing
from implicitda.pipeline.store.layout import Status
from implicitda.pipeline.store.progress import count_runs
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.twins.labels import Grid, shown
from implicitda.pipeline.twins.variables import HISTOGRAM_BINS, SUMMARY_COLUMNS


@dataclass(frozen=True)
class Summary:
    """`table` has a row for each cell and field, and is indexed by the cell's row in the store."""

    table: pd.DataFrame
    histograms: NDArray[np.int64]
    edges: Array


def summarise(store: Store, status: NDArray[np.int8]) -> Summary:
    grid, fields = Grid.of(store.attributes["cells"]), store.read("field").tolist()
    counts = count_runs(store, status)
    histograms = np.zeros((store.rows, len(fields), HISTOGRAM_BINS), dtype=np.int64)
    edges = np.full((store.rows, len(fields), HISTOGRAM_BINS + 1), np.nan)
    rows = []
    for row in range(store.rows):
        done = status[row] == Status.DONE
        runs = {
            name: store.runs(name, row, status[row])[done]
            for name in ("error", "seconds", "rmse", "spread", "crps", "ess", "iterations")
        }
        cell = {
            key: shown(values[row]) if isinstance(values[row], list | dict) else values[row]
            for key, values in grid.columns.items()
        }
        cell |= {name: counts[name][row] for name in ("diverged", "failed", "pending")}
        cell |= {name: mean(runs[name]) for name in ("seconds", "ess", "iterations")}
        cell |= {
            "twins": counts["done"][row] + counts["diverged"][row],
            "lost": store.runs("lost", row, status[row]).sum(),
            "partial": bool(counts["pending"][row] + counts["failed"][row]),
        }
        cell |= _consistency(store, row, status[row])
        for index, field in enumerate(fields):
            errors = runs["error"][:, index]
            if errors.size:
                histograms[row, index], edges[row, index] = _histogram(errors)
            rows.append(
                cell
                | {name: mean(runs[name][:, index]) for name in ("rmse", "spread", "crps")}
                | {
                    "field": field,
                    "mean": mean(errors),
                    "variance": variance(errors),
                    "median": np.median(errors) if errors.size else np.nan,
                    "standard_error": standard_error(errors),
                    "rmse_standard_error": standard_error(runs["rmse"][:, index]),
                }
            )
    keys = [key for key in grid.columns if key != "method"]
    table = pd.DataFrame(rows, index=np.repeat(np.arange(store.rows), len(fields)))
    return Summary(table[[*keys, *SUMMARY_COLUMNS, "method"]], histograms, edges)


def _consistency(store: Store, row: int, status: NDArray[np.int8]) -> dict[str, Any]:
    """Runs from format version 1 have no innovations, and count as unchecked."""
    done = status == Status.DONE
    flags, statistics, inflations = (
        store.runs(name, row, status)[done] if store.has(name) else np.full(done.sum(), np.nan)
        for name in ("inconsistent", "innovation_statistic", "inflation_used")
    )
    checked = ~np.isnan(inflations)
    return {
        "inconsistent": int(flags[checked].sum()),
        "innovation_statistic": mean(statistics[checked]),
        "inflation_used": mean(inflations[checked]),
        "unchecked": int((~checked).sum()),
    }


def _histogram(errors: Array) -> tuple[NDArray[np.int64], Array]:
    return np.histogram(errors, HISTOGRAM_BINS, (0.0, errors.max() or 1.0))


def store_summary(store: Store, summary: Summary) -> None:
    table, shape = summary.table, summary.histograms.shape[:2]
    arrays = {
        f"error_{name}": table[name].to_numpy().reshape(shape)
        for name in ("mean", "variance", "median", "standard_error")
    }
    arrays |= {"error_histogram": summary.histograms, "error_bin_edges": summary.edges}
    arrays["summarised"] = (table["twins"] - table["diverged"]).to_numpy().reshape(shape)[:, 0]
    for name, values in arrays.items():
        with writing(store.folder.store / name):
            for file in (store.folder.store / name).glob("c/**/*"):
                if file.is_file():
                    file.unlink()  # Zarr would read a partly covered chunk, which may be damaged
            store.array(name)[: store.rows] = values
