"""What a kind of work has to show: its summary, its finding, and the parts of its report.

Figures are drawn only when they are asked for, since matplotlib is slow to import.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from implicitda.pipeline.report.style import Plate

Sections = Iterable[tuple[str, "Plate"]]
"""Figures, each with the title of its section."""


@dataclass(frozen=True)
class Outcome:
    """`summary` is for the file `name`, and `readable` is the same as text, under `title`.

    `notice` says how partial work falls short, and `causes` counts its failed runs.
    """

    summary: pd.DataFrame
    readable: pd.DataFrame
    finding: list[str]
    figures: Callable[[], Sections]
    notice: str = ""
    causes: Mapping[str, int] = field(default_factory=dict)
    more_tables: Callable[[], dict[str, pd.DataFrame]] = dict
    name: str = "summary.csv"
    title: str = "Means, with standard errors"
    files: Mapping[str, str | bytes | Callable[[Path], None]] = field(default_factory=dict)
    figures_in: str = "figures"


def with_error(value: float, error: float = np.nan) -> str:
    if np.isnan(value):
        return "none"
    return f"{value:.3g}" if np.isnan(error) else f"{value:.3g} ± {error:.2g}"
