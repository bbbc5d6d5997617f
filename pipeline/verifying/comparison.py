"""The table of scores, and which differences in it are more than chance."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from implicitda.models.arrays import Array, Indices
from implicitda.pipeline.store.layout import Status
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.verifying.baselines import BASELINES
from implicitda.pipeline.verifying.paired import paired_interval
from implicitda.pipeline.verifying.scores import SCORES

POOLED = "all"
COLUMNS = [
    *("test", "lead", "platform", "forecaster", "method", "count", "rmse", "crps", "coverage"),
    *("spread", "relative_crps", "lower", "upper", "verdict"),
]
_LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Comparison:
    """`sums` are `(cell, test, platform, period)`, over the trials. `states` are `(cell, test)`."""

    cells: list[dict[str, Any]]
    tests: NDArray[Any]
    leads: Array
    platforms: NDArray[Any]
    sums: dict[str, Array]
    states: NDArray[Any]

    @classmethod
    def of(cls, store: Store, status: NDArray[np.int8]) -> "Comparison":
        rows, tests = range(store.rows), store.read("test")
        sums = {
            name: np.array([np.nansum(store.runs(name, row, status[row]), axis=0) for row in rows])
            for name in SCORES
        }
        is_fold = np.array([each.startswith("fold") for each in store.read("trial")])
        states = np.empty((store.rows, len(tests)), object)
        for test in range(len(tests)):
            own = status[:, is_fold == (test == 0)]
            states[:, test] = np.select(
                [(own == Status.DIVERGED).any(axis=1), (own != Status.DONE).any(axis=1)],
                ["diverged", "unfinished"],
                "",
            )
        return cls(
            store.attributes["cells"],
            tests,
            store.read("lead"),
            store.read("platform"),
            sums,
            states,
        )

    def table(self) -> pd.DataFrame:
        rows = []
        for test in range(len(self.tests)):
            [scored] = self.sums["count"][:, test].sum(axis=(0, 2)).nonzero()
            groups = [(str(self.platforms[each]), np.array([each])) for each in scored]
            for name, platforms in [(POOLED, scored)] * (len(scored) > 1) + groups:
                rows += [
                    {"test": self.tests[test], "lead": self.leads[test], "platform": name} | each
                    for each in self._rows(test, platforms)
                ]
        return pd.DataFrame(rows, columns=COLUMNS)

    def _rows(self, test: int, platforms: Indices) -> Iterator[dict[str, Any]]:
        """Platforms have their own units, so together they have only shares and ratios."""
        sums = {name: each[:, test, platforms] for name, each in self.sums.items()}
        counts, verdicts = sums["count"].sum(axis=(1, 2)), self._verdicts(test, sums)
        for row, cell in enumerate(self.cells):
            found = {
                "forecaster": cell["name"],
                "method": cell["method"],
                "count": int(counts[row]),
            }
            if counts[row] and not self.states[row, test]:
                means = {name: each[row].sum() / counts[row] for name, each in sums.items()}
                found["coverage"] = means["covered"]
                if len(platforms) == 1:
                    found |= {
                        "rmse": means["squared_error"] ** 0.5,
                        "crps": means["crps"],
                        "spread": means["variance"] ** 0.5,
                    }
            yield found | verdicts.get(row, {"verdict": self.states[row, test] or "not comparable"})

    def _verdicts(self, test: int, sums: dict[str, Array]) -> dict[int, dict[str, Any]]:
        """Each against the filter with the least CRPS. Only the very same values are compared."""
        counts = sums["count"].max(axis=0)
        is_whole = (sums["count"] == counts).all(axis=(1, 2)) & (self.states[:, test] == "")
        if not (filters := [e for e in np.flatnonzero(is_whole).tolist() if e >= len(BASELINES)]):
            return {}
        # Each platform weighs alike, in units of the filters' median score on it.
        totals = np.maximum(np.median(sums["crps"][filters].sum(axis=2), axis=0), 1e-300)
        scores = (sums["crps"] / totals[:, None]).sum(axis=1)
        weights = (counts / counts.sum(axis=1, keepdims=True)).sum(axis=0)
        best = min(filters, key=lambda each: scores[each].sum())
        unit, found = max(scores[best].sum() / weights.sum(), 1e-300), {}
        for row in np.flatnonzero(is_whole).tolist():
            # The best was picked from among the filters, so each is one of several tries.
            level = 1 - (1 - _LEVEL) / (max(len(filters) - 1, 1) if row in filters else 1)
            mean, half = (
                each / unit for each in paired_interval(scores[row] - scores[best], weights, level)
            )
            verdict = "worse" if mean > half + 1e-9 else "better" if mean < -half - 1e-9 else "tied"
            found[row] = {
                "relative_crps": 1 + mean,
                "lower": max(1 + mean - half, 0.0),
                "upper": 1 + mean + half,
                "verdict": verdict,
            }
        others = [found[each]["verdict"] for each in filters if each != best]
        is_open = "tied" in others or (self.states[len(BASELINES) :, test] == "unfinished").any()
        found[best] = {
            "relative_crps": 1.0,
            "verdict": "lowest" if is_open or not others else "best",
        }
        return found
