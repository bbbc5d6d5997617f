"""Moments of samples that may be empty."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.models.arrays import Array


def mean(values: NDArray[Any]) -> Any:
    """Over the first axis; NaN, without a warning, where there is nothing to average."""
    return values.mean(axis=0) if len(values) else np.full(values.shape[1:], np.nan)[()]


def variance(values: Array) -> Any:
    return values.var(axis=0, ddof=1) if len(values) > 1 else mean(values[:0])


def standard_error(values: Array) -> Any:
    return np.sqrt(variance(values) / max(len(values), 1))
