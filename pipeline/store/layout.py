"""The arrays of a store, and how they are chunked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.models.grid_geometry import GridGeometry
from implicitda.models.model import Model

FORMAT_VERSION = 2

Record = dict[str, Any]
"""One run's value for each array; those that are left out stay at their fill value."""


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    DIVERGED = 2
    FAILED = 3


def is_finished(status: NDArray[np.int8]) -> NDArray[np.bool_]:
    """Diverging is a result. Failing is not, and is tried again."""
    finished: NDArray[np.bool_] = (status == Status.DONE) | (status == Status.DIVERGED)
    return finished


@dataclass(frozen=True)
class Variable:
    dimensions: tuple[str, ...]
    meaning: str
    dtype: Any = np.float64

    @property
    def fill(self) -> Any:
        return "" if self.dtype is str else np.nan if self.dtype is np.float64 else 0

    @property
    def is_per_run(self) -> bool:
        return self.dimensions[1:2] in (("twin",), ("kept_twin",))


RUN_VARIABLES = {
    "status": Variable(("cell", "twin"), "0 pending, 1 done, 2 diverged, 3 failed", np.int8),
    "cause": Variable(("cell", "twin"), "why a run diverged or failed", str),
    "seconds": Variable(("cell", "twin"), "CPU seconds"),
}


@dataclass(frozen=True)
class Layout:
    """`coordinates` map a name to its dimension and values; `constants` to a variable's values.

    A run's chunk is one cell by `twins_per_chunk` twins, so each chunk has one writer.
    """

    twins_per_chunk: int
    coordinates: Mapping[str, tuple[str, NDArray[Any]]]
    variables: Mapping[str, Variable]
    constants: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(len(self.coordinates[name][1]) for name in variable.dimensions)

    def chunks(self, variable: Variable) -> tuple[int, ...]:
        growing = {"cell": 1 if variable.is_per_run else 256, "twin": self.twins_per_chunk}
        sizes = zip(variable.dimensions, self.shape(variable), strict=True)
        return tuple(growing.get(name, size) for name, size in sizes)

    def bytes_per_run(self, filled: Mapping[str, int]) -> int:
        """Before compression. `filled` says how much of a sparse dimension holds numbers."""
        return sum(
            8
            * prod(filled.get(name, len(self.coordinates[name][1])) for name in each.dimensions[2:])
            for each in self.variables.values()
            if each.dimensions[1:2] == ("twin",)
        )


def labels(values: Any) -> NDArray[Any]:
    return np.array(list(values), dtype=object)


def map_coordinates(model: Model) -> dict[str, NDArray[Any]]:
    """For a model whose positions are in a plane, or on a grid."""
    places = model.positions
    if places is None or (places.shape[1] != 2 and not isinstance(model.geometry, GridGeometry)):
        return {}
    return {"position_x": np.array(places[:, 0]), "position_y": np.array(places[:, 1])}
