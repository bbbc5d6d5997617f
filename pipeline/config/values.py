"""Values in a config: when two are the same, and the grid that lists of them span."""

import json
from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import tomli_w

from implicitda.models.errors import require
from implicitda.pipeline.config.limits import MAX_CELLS


def canonical(value: Any) -> str:
    """Text that is the same for equal settings, such as 1 and 1.0."""
    numbers = json.loads(json.dumps(value), parse_float=_whole_if_possible)
    return json.dumps(numbers, sort_keys=True)


def _whole_if_possible(text: str) -> float:
    return int(float(text)) if float(text).is_integer() else float(text)


def combinations(lists: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Every choice of one value for each key. A value that is not a list is the only choice."""
    choices = {key: each if isinstance(each, list) else [each] for key, each in lists.items()}
    for key, values in choices.items():
        require(values, f"{key} is an empty list; give it at least one value")
    count = prod(map(len, choices.values()))
    require(count <= MAX_CELLS, f"the lists make {count:,} cells; the limit is {MAX_CELLS:,}")
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def as_toml(config: Mapping[str, Any]) -> str:
    return tomli_w.dumps(_without_none(config))


def _without_none(value: Any) -> Any:
    """TOML has no null; a key that is left out gets its default again."""
    if isinstance(value, dict):
        return {key: _without_none(each) for key, each in value.items() if each is not None}
    if isinstance(value, list):
        return [_without_none(each) for each in value if each is not None]
    return value
