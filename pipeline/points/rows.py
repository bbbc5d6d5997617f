"""The one table that every format of points is read into, and what becomes of each row."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.arrays import Mask
from implicitda.pipeline.grids.units import Vertical

# Not checked, good, probably good, changed and estimated, as Argo has them. QARTOD agrees.
GOOD_FLAGS = (0, 1, 2, 5, 8)

_TEXT = ("variable", "kind", "units", "standard_name", "depth_units", "station")
_DEFAULTS = {"depth": np.nan, "error": np.nan, "depth_sign": 0}
_DEFAULTS |= {"is_flagged": False, "is_evaluated": False}


class Code(IntEnum):
    USED = 0
    EVALUATED_ONLY = 1
    FLAGGED = 2
    OUTLIER = 3
    MISSING = 4
    NO_SUCH_VARIABLE = 5
    OUTSIDE_THE_PERIOD = 6
    OUTSIDE_THE_GRID = 7
    MASKED = 8
    OUTSIDE_THE_LEVELS = 9
    BELOW_THE_BOTTOM = 10
    OTHER_VERTICAL_COORDINATE = 11

    @property
    def meaning(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Reading:
    """What settles a file. `names` are its columns' or variables', by what they hold."""

    names: Mapping[str, str] = field(default_factory=dict)
    good_flags: Collection[float] | None = None
    options: Any = None

    def is_bad(self, flags: Any, usual: Collection[float] = GOOD_FLAGS) -> Mask:
        """A flag that is missing says nothing, and text that is no number counts as bad."""
        codes, distinct = pd.factorize(np.ravel(flags))
        words = pd.Series(distinct).astype(str).str.strip()
        numbers = pd.to_numeric(words, errors="coerce")
        is_bad = ~numbers.isin(usual if self.good_flags is None else self.good_flags) & (
            words != ""
        )
        return np.append(is_bad, False)[codes].reshape(np.shape(flags))


def as_rows(columns: Mapping[str, Any], is_named: bool) -> pd.DataFrame:
    """`columns` has `time`, `x`, `y`, `variable` and `value`, and perhaps more.

    On the sphere x is the longitude. With `is_named`, the user chose the variables' names.
    """
    table = pd.DataFrame({**_DEFAULTS, **columns, "is_named": is_named}, copy=False)
    table["kind"] = table["kind"] if "kind" in table else table["variable"]
    for name in _TEXT:
        table[name] = _as_text(table[name] if name in table else pd.Series("", table.index))
    return table.astype({"depth_sign": np.int8}).reset_index(drop=True)


def _as_text(column: pd.Series) -> Any:
    codes, distinct = pd.factorize(column)
    words, kept = pd.factorize(np.array([*(str(each).strip() for each in distinct), ""], object))
    return pd.Categorical.from_codes(words[codes], pd.Index(kept)).remove_unused_categories()


def joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    if len(tables) == 1:
        return tables[0]
    table = pd.concat(tables, ignore_index=True)
    return table.assign(**{name: _as_text(table[name]) for name in _TEXT})


def vertical_columns(vertical: Vertical) -> dict[str, Any]:
    return {"depth_units": vertical.units, "depth_sign": vertical.sign}


def as_given(rows: pd.DataFrame) -> pd.DataFrame:
    """With the names that users know."""
    return rows.rename(columns={"x": "lon", "y": "lat"}) if rows["is_sphere"].iloc[0] else rows


def counted(codes: np.ndarray) -> str:
    counts = np.bincount(codes)
    others = (
        f"{count:,} {Code(code).meaning}" for code, count in enumerate(counts) if count and code
    )
    return f"{counts[0]:,} of {len(codes):,} observations were used" + (
        f"; {', '.join(others)}." if counts[1:].any() else "."
    )
