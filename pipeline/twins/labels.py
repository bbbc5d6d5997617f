"""Columns and names for the cells of a stored study."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from implicitda.filters.tuning.part import PARTS
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.twins.variables import RESERVED_NAMES, learnt_variables


def shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


@dataclass(frozen=True)
class Grid:
    """`columns` hold a value for each cell.

    `conditions` name the columns that set the problem: the gap and the swept model parameters.
    `options` name those of filter options that differ within one label.
    """

    columns: dict[str, list[Any]]
    conditions: list[str]
    options: list[str]
    series: list[str]

    @classmethod
    def of(cls, cells: Sequence[Mapping[str, Any]]) -> "Grid":
        columns = {
            "filter": [cell["label"] for cell in cells],
            "particles": [cell["particles"] for cell in cells],
            "gap": [cell["gap"] for cell in cells],
        }
        learnt = learnt_variables(cells)
        for key in cells[0]["swept"]:
            columns[_free_name(key, "model_", {**columns, **learnt})] = [
                cell["swept"][key] for cell in cells
            ]
        conditions = list(columns)[2:]

        parts = {key for cell in cells for key in cell["options"] if key in PARTS}
        options = [_flat(cell, parts) for cell in cells]
        if "bias" in learnt:  # it is not recorded where it is off
            options = [{"learn": False} | each for each in options]
        seen: dict[tuple[str, str], set[str]] = {}
        for cell, chosen in zip(cells, options, strict=True):
            for key, value in chosen.items():
                seen.setdefault((cell["label"], key), set()).add(canonical(value))
        varying = [
            pair for pair, values in seen.items() if len(values) > 1 and pair[1] != "particles"
        ]
        for key in dict.fromkeys(key for _, key in varying):
            values = [chosen.get(key) for chosen in options]
            columns[_free_name(key, "filter_", columns)] = values
        series = [
            cell["label"]
            + "".join(
                f" {key}={shown(chosen.get(key))}"
                for label, key in varying
                if label == cell["label"]
                and (chosen.get(key) is not None or key.partition(".")[0] not in parts)
            )
            for cell, chosen in zip(cells, options, strict=True)
        ]
        names = list(columns)[2 + len(conditions) :]
        return cls(
            columns | {"method": [cell["method"] for cell in cells]}, conditions, names, series
        )

    def condition(self, row: int) -> str:
        return " ".join(f"{key}={shown(self.columns[key][row])}" for key in self.conditions)

    def name(self, row: int) -> str:
        return (
            f"{self.series[row]} particles={self.columns['particles'][row]} {self.condition(row)}"
        )


def _flat(cell: Mapping[str, Any], parts: set[str]) -> dict[str, Any]:
    """Its options, with a key such as restart.threshold for each constant of a part."""
    found = {"revision": cell.get("revision", 1), **dict.fromkeys(sorted(parts)), **cell["options"]}
    for key in sorted(parts):
        if isinstance(constants := found[key], dict):
            found |= {key: True} | {f"{key}.{name}": each for name, each in constants.items()}
    return found


def _free_name(key: str, prefix: str, taken: Mapping[str, Any]) -> str:
    while key in taken or key in RESERVED_NAMES:
        key = prefix + key
    return key
