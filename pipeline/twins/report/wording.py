"""The results as tables meant for reading."""

from typing import Any

import numpy as np
import pandas as pd

from implicitda.pipeline.report.outcome import with_error
from implicitda.pipeline.twins.report.results import FAULTS, LEFT_OUT, Results


def readable_table(results: Results) -> pd.DataFrame:
    """A row for each cell, all text. Errors are means with their standard errors."""
    metric, table, grid = results.metric, results.table, results.grid
    first = table[table["field"] == results.fields[0]]
    columns: dict[str, Any] = {key: first[key] for key in grid.conditions}
    columns |= {"filter": first["_series"], "particles": first["particles"]}
    for field in results.fields:
        part = table[table["field"] == field]
        name = f"{field} error, %" if metric.unit else f"{field} RMSE"
        means, errors = metric.scale * part[metric.mean], metric.scale * part[metric.standard_error]
        columns[name] = list(map(with_error, means, errors))
    columns["CPU s"] = first["seconds"].map(with_error)
    columns |= {name: first[name] for name in ("twins", *FAULTS)}
    columns |= {name: first[name] for name in ("pending", "unchecked") if first[name].any()}
    order = np.argsort(pd.factorize(first["_condition"])[0], kind="stable")
    return pd.DataFrame(columns).astype(str).iloc[order]


def paired_table(results: Results) -> pd.DataFrame:
    """Every other cell of the reference condition against the one with the lowest error."""
    rows = []
    for field in results.fields:
        best, scale = results.best(results.reference, field), results.metric.scale
        for row in results.compared(field).index.drop([best]):
            found = results.difference(row, best, field)
            rows.append(
                {
                    "field": field,
                    "filter": results.name(row),
                    "minus": results.name(best),
                    "difference, 95% interval": with_error(
                        scale * found.mean, scale * found.half_width
                    ),
                    "pairs": str(found.pairs),
                    "left out": results.faults(row, LEFT_OUT) or "none",
                    "inconsistent": str(results.cells.loc[[row], "inconsistent"].iloc[0]),
                }
            )
    return pd.DataFrame(rows)
