"""The `[model]` and `[[filters]]` tables, checked and ready to build on any worker."""

import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import isfinite, prod
from pathlib import Path
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from implicitda.filters.base import Filter
from implicitda.filters.registry import FILTERS
from implicitda.models.errors import InputError, require, unknown
from implicitda.models.model import Model
from implicitda.models.registry import MODELS
from implicitda.pipeline.config.plugins import Plugin, find_plugin, user_code
from implicitda.pipeline.config.validation import explain, plain, validate, within

MAX_CELLS = 100_000
_SCALARS = (int, float, bool, str)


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


@dataclass(frozen=True, eq=False)
class ModelSpec:
    plugin: Plugin
    parameters: Mapping[str, Any]

    @classmethod
    def from_table(cls, table: Mapping[str, Any], folder: Path) -> "ModelSpec":
        require("name" in table, "the key 'name' is missing; add one, as in name = \"geomagnetic\"")
        plugin = find_plugin("model", table["name"], MODELS, folder)
        require(callable(plugin.load()), f"{plugin.name} must be a function that returns a Model")
        defaults = {
            name: each.default
            for name, each in cls(plugin, {})._signature().items()
            if _is_plain(each.default)
        }
        given = {key: value for key, value in table.items() if key != "name"}
        return cls(plugin, defaults).changed(given)

    def parameter_names(self) -> list[str]:
        return [name for name, each in self._signature().items() if each.kind != each.VAR_KEYWORD]

    def takes(self, key: str) -> bool:
        names = self.parameter_names()
        return key in names or len(names) < len(self._signature())

    def checked(self, key: str, value: Any) -> Any:
        """`value` as the builder's parameter `key` takes it."""
        require(self.takes(key), unknown("key", key, self.parameter_names()))
        value = plain(key, value)
        kind = self._signature()[key].annotation if key in self.parameter_names() else Any
        try:
            adapter = TypeAdapter(kind)
            converted = adapter.validate_python(value, strict=kind in _SCALARS)
        except PydanticUserError:
            return value  # arrays and the like are for the builder to judge
        except ValidationError as error:
            raise InputError(explain(error, key)) from None
        return converted if type(converted) in _SCALARS else value

    def changed(self, values: Mapping[str, Any]) -> "ModelSpec":
        return self.with_checked({key: self.checked(key, value) for key, value in values.items()})

    def with_checked(self, values: Mapping[str, Any]) -> "ModelSpec":
        return ModelSpec(self.plugin, {**self.parameters, **values})

    def build(self) -> Model:
        for name, each in self._signature().items():
            optional = each.default is not each.empty or each.kind == each.VAR_KEYWORD
            require(optional or name in self.parameters, f"the key {name!r} is missing; add it")
        with user_code(self.plugin.name):
            model = self.plugin.load()(**self.parameters)
        if not isinstance(model, Model):
            raise InputError(f"{self.plugin.name} returned {type(model).__name__}; return a Model")
        return model

    def _signature(self) -> dict[str, inspect.Parameter]:
        builder = self.plugin.load()
        try:
            signature = inspect.signature(builder, eval_str=True)
        except NameError:
            signature = inspect.signature(builder)
        return {
            name: each.replace(annotation=Any)
            if each.annotation is each.empty or isinstance(each.annotation, str)
            else each
            for name, each in signature.parameters.items()
            if each.kind != each.VAR_POSITIONAL
        }


def _is_plain(value: Any) -> bool:
    return isfinite(value) if type(value) is float else value is None or type(value) in _SCALARS


@dataclass(frozen=True, eq=False)
class FilterSpec:
    """`options` has every option; `settings` only those that differ from their defaults."""

    plugin: Plugin
    label: str
    options: Mapping[str, Any]
    settings: Mapping[str, Any]

    @classmethod
    def from_table(cls, table: Mapping[str, Any], folder: Path) -> list["FilterSpec"]:
        """A spec for each combination of the options that are lists."""
        require("name" in table, "the key 'name' is missing; add one, as in name = \"implicit\"")
        plugin = find_plugin("filter", table["name"], FILTERS, folder)
        kind = plugin.load()
        require(
            isinstance(kind, type) and issubclass(kind, Filter) and not inspect.isabstract(kind),
            f"{plugin.name} must be a subclass of Filter that defines every abstract method",
        )
        label = table.get("label", plugin.name.rpartition(":")[2])
        require(
            isinstance(label, str) and label.strip() and label.isprintable() and len(label) <= 100,
            "label must be one line of text, of at most 100 characters",
        )
        given = {
            key: plain(key, each) for key, each in table.items() if key not in ("name", "label")
        }
        with within(plugin.name):
            for key in given:
                require(
                    key in kind.model_fields, unknown("key", key, [*kind.model_fields, "label"])
                )
            filters = [validate(kind, options) for options in combinations(given)]
        return [
            cls(
                plugin,
                label,
                each.model_dump(mode="json"),
                each.model_dump(mode="json", exclude_defaults=True),
            )
            for each in filters
        ]

    def build(self) -> Filter:
        built: Filter = self.plugin.load()(**self.options)
        return built
