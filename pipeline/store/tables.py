"""Writing CSV in which users' text stays text."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from implicitda.pipeline.store.folder import write_file


def _as_text(value: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.copy(deep=False)
    for index in np.flatnonzero([each.kind not in "biufM" for each in table.dtypes]).tolist():
        safe.isetitem(index, table.iloc[:, index].map(_as_text).array)
    write_file(path, safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"))
