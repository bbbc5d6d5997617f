"""How a config differs from the one that a folder recorded."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from implicitda.models.errors import InputError
from implicitda.pipeline.config.filter_spec import FilterSpec
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.plugins import Plugin
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.config.values import canonical

_DIFF_LINES = 30

Sources = dict[str, dict[str, str]]
"""By plugin and file: a text, or a digest."""


def changed_values(prefix: str, before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
    return [
        f"{prefix}{key}: {shorten(repr(value))} -> {shorten(repr(after.get(key)))}"
        for key, value in before.items()
        if canonical(value) != canonical(after.get(key))
    ]


def changes_from(
    before: Mapping[str, Any], now: Mapping[str, Any], model: ModelSpec, swept: Collection[str] = ()
) -> list[str]:
    """Between two configs: in the plain keys of `now`, and in its `model` but for what is swept."""
    plain = {key: before.get(key, each) for key, each in now.items()}
    fixed = {
        key: e for key, e in recorded_model(before["model"], model).items() if key not in swept
    }
    given = {"name": model.plugin.name, **model.parameters}
    return changed_values("", plain, now) + changed_values("model.", fixed, given)


def recorded_filter(stored: Mapping[str, Any], filter: FilterSpec) -> tuple[FilterSpec, list[str]]:
    """The one filter of a store as it was recorded, or else the change that prevents that."""
    options = dict(stored["config"]["filters"][0])
    identity = options.pop("name"), stored.get("revision", 1)
    is_same = identity == (filter.plugin.name, filter.history.revision)
    recorded = filter.as_recorded(options, stored.get("given")) if is_same else None
    return recorded or filter, ["the filter or its options"] * (recorded is None)


def recorded_model(stored: Mapping[str, Any], model: ModelSpec) -> dict[str, Any]:
    """A recorded `[model]` table, with what it left unsaid.

    A parameter that it lacks was left to its default, or came with a later release, whose default
    then changes nothing.
    """
    if stored["name"] != model.plugin.name:
        return dict(stored)
    return {**dict.fromkeys(model.parameters), **model.defaults(), **stored}


def sources_of(plugins: Iterable[Plugin]) -> Sources:
    return {each.name: each.sources for each in plugins if each.sources}


def with_sources(
    stored: Mapping[str, Any] | None, now: Sources, accept_edits: bool, other: str = ""
) -> dict[str, Any]:
    """The attributes that record code and data files. Refuses edits that are not accepted.

    A file that is on one side only is no edit: whatever imports it would have changed too.
    """
    before: Sources = stored["sources"] if stored else {}
    lines: list[str] = []
    for name in now.keys() & before.keys():
        for file in sorted(now[name].keys() & before[name].keys()):
            old, new = before[name][file].splitlines(), now[name][file].splitlines()
            names = f"{file} (stored)", f"{file} (now)"
            lines += difflib.unified_diff(old, new, *names, n=0, lineterm="")
    if not accept_edits:
        remedy = "pass --accept-edits if it changes no result, " + f"pass {other}, " * bool(other)
        refuse_changes(lines[:_DIFF_LINES], remedy)
    earlier = [*(stored or {}).get("earlier_sources", []), *[before] * bool(lines)]
    merged = {name: before.get(name, {}) | now.get(name, {}) for name in before | now}
    return {"sources": merged} | ({"earlier_sources": earlier} if earlier else {})


def refuse_changes(changes: list[str], remedy: str = "") -> None:
    if changes:
        raise InputError(
            "this folder holds a different study, whose results cannot be mixed with this one's. "
            f"Undo the change, {remedy}or choose another --out:\n  " + "\n  ".join(changes)
        )
