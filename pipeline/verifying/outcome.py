"""What a verification has to show."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from implicitda.models.errors import printable
from implicitda.pipeline.assimilation.diagnosis import listed
from implicitda.pipeline.report.outcome import Outcome, Sections, with_error
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.progress import status, surveyed
from implicitda.pipeline.verifying.baselines import BASELINES
from implicitda.pipeline.verifying.comparison import Comparison

__all__ = ["outcome", "status"]

_TOO_SURE, _TOO_VAGUE = 0.85, 0.995


def outcome(folder: Folder, locked: bool) -> Outcome:
    store, marks, notice, causes = surveyed(folder)
    table = Comparison.of(store, marks).table()
    # A test's first platform is all of them together.
    leading = table[table["platform"] == table.groupby("test")["platform"].transform("first")]
    finding = [
        " ".join(_sentences(str(test), own)) for test, own in leading.groupby("test", sort=False)
    ]

    def figures() -> Sections:
        from implicitda.pipeline.verifying.plot import plates

        return plates(table, leading)

    return Outcome(
        table,
        _readable(leading),
        finding or ["No trial has finished yet."],
        figures,
        notice,
        causes,
        lambda: {"By platform": _readable(table.drop(leading.index))},
        title="Scores, and the CRPS over the lowest filter's, with its paired 95% interval",
    )


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    def ratio(mean: float, lower: float, upper: float) -> str:
        interval = f" ({lower:.3f} to {upper:.3f})" if np.isfinite(lower) else ""
        return "" if np.isnan(mean) else f"{mean:.3f}{interval}"

    shown = table[["test", "platform", "forecaster", "count"]].copy()
    for name, title in (("rmse", "RMSE"), ("crps", "CRPS")):
        if table[name].notna().any():
            shown[title] = table[name].map(with_error)
    shown["in 95% interval"] = table["coverage"].map(lambda e: "" if np.isnan(e) else f"{e:.1%}")
    shown["relative CRPS"] = list(
        map(ratio, table["relative_crps"], table["lower"], table["upper"])
    )
    return shown.assign(verdict=table["verdict"]).astype(str)


def _sentences(test: str, table: pd.DataFrame) -> Iterator[str]:
    def named(rows: pd.DataFrame, *verdicts: str) -> str:
        return listed(
            [printable(each) for each in rows["forecaster"][rows["verdict"].isin(verdicts)]]
        )

    baselines, filters = table[: len(BASELINES)], table[len(BASELINES) :]
    first, tied = named(filters, "best", "lowest"), named(filters, "tied")
    yield f"{test.capitalize()}:"
    if named(filters, "best"):
        lead = 1 - 1 / filters["relative_crps"].nsmallest(2).iloc[1]
        yield f"{first} is best, with a CRPS {lead:.1%} below the next."
    elif tied:
        yield f"no winner. {first} has the lowest CRPS, but cannot be told from {tied}."
    elif first:
        yield (
            f"{first} has the lowest CRPS so far."
            if named(filters, "unfinished")
            else f"{first} is the only filter with a score."
        )
    else:
        yield "no filter has a score."
    for verdict, words in (
        ("worse", "It beats {}."),
        ("tied", "It cannot be told from {}."),
        ("better", "It loses to {}."),
    ):
        if names := named(baselines, verdict):
            yield words.format(names)
    if names := named(filters, "diverged"):
        yield f"{names} diverged."
    for coverage in filters["coverage"][filters["verdict"].isin(["best", "lowest"])]:
        if not _TOO_SURE < coverage < _TOO_VAGUE:
            yield f"The 95% intervals of {first} hold {coverage:.0%} of the values."
