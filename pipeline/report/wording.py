"""The results in words and in tables meant for reading."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from implicitda.pipeline.report.results import Results

_NEARLY_AS_GOOD = 1.1


def with_error(value: float, error: float = np.nan) -> str:
    if np.isnan(value):
        return "none"
    return f"{value:.3g}" if np.isnan(error) else f"{value:.3g} ± {error:.2g}"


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
    columns |= {name: first[name] for name in ("twins", "diverged", "failed")}
    if first["pending"].any():
        columns["pending"] = first["pending"]
    order = np.argsort(pd.factorize(first["_condition"])[0], kind="stable")
    return pd.DataFrame(columns).astype(str).iloc[order]


def readable_convergence(table: pd.DataFrame) -> pd.DataFrame:
    shown = table[["refinement", "parameter"]].assign(
        value=table["value"].map("{:g}".format),
        mean=list(map(with_error, table["mean"], table["standard_error"])),
        median=table["median"].map(with_error),
        rate=table["rate"].map(lambda rate: "" if np.isnan(rate) else f"{rate:.2f}"),
    )
    return shown.join(table[["repeats", "diverged", "failed", "pending"]]).astype(str)


def paired_table(results: Results) -> pd.DataFrame:
    """Every other cell of the reference condition against its best."""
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
                    "left out": results.losses(row) or "none",
                }
            )
    return pd.DataFrame(rows)


def finding(results: Results) -> list[str]:
    """Which filter is best, and at what cost."""
    if results.cells.empty:
        return ["No run has given an estimate, so there is nothing to compare."]
    metric, field, condition = results.metric, results.hardest_field, results.reference
    cells, best = results.at(condition, field), results.best(condition, field)
    errors, seconds = cells[metric.mean], cells["seconds"]

    def score(row: int) -> str:
        left_out = f" ({results.losses(row)}, left out)" if results.losses(row) else ""
        return f"{metric.text(errors[row])} for {seconds[row]:.2g} CPU seconds a twin{left_out}"

    if len(cells) == 1:
        return [
            f"At {condition}, {results.name(best)} has a {metric.title} in {field} of "
            f"{score(best)}."
        ]
    reliable = " among those that diverged least" if errors.idxmin() != best else ""
    sentences = [
        f"At {condition}, {results.name(best)} has the lowest {metric.title} in {field}{reliable}: "
        f"{score(best)}."
    ]
    rivals = errors[cells["_series"] != results.grid.series[best]]
    if len(rivals):
        rival = int(rivals.index[int(rivals.argmin())])
        gap = results.difference(rival, best, field)
        verdict = "significant" if abs(gap.mean) > gap.half_width else "within sampling error"
        sentences.append(
            f"The best other filter is {results.name(rival)}, with {score(rival)}. On the same "
            f"{gap.pairs} twins the difference is "
            f"{with_error(metric.scale * gap.mean, metric.scale * gap.half_width)}"
            f"{' points' if metric.unit else ''} (95% interval), which is {verdict}."
        )
    cheapest = int(seconds[errors <= _NEARLY_AS_GOOD * errors[best]].idxmin())
    if cheapest != best:
        sentences.append(
            f"The cheapest within 10% of the best is {results.name(cheapest)}: {score(cheapest)}."
        )
    if len(results.conditions) > 1:
        shown = results.conditions[:100]
        wins = Counter(results.grid.series[results.best(each, field)] for each in shown)
        tally = ", ".join(f"{name} in {count}" for name, count in wins.most_common())
        sentences.append(f"Over {len(shown)} conditions, the lowest error belongs to {tally}.")
    return sentences


def convergence_finding(table: pd.DataFrame) -> list[str]:
    sentences = [
        f"In {name}, from coarse to fine, the median error falls with the order "
        f"{', '.join(f'{rate:.2f}' for rate in part['rate'])}."
        for name, part in table.dropna(subset="rate").groupby("refinement", sort=False)
    ]
    return sentences or ["Too few repeats have finished to measure a rate."]
